"""Simulate a cohort shaped like the Beaver Dam women. Run this to write the CSV file."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

# Lin et al. (2000), Table 3: the minimum, the seven octiles and the maximum.
QUANTILES = {
    "sys": [71, 108, 116, 123, 129, 137, 145, 157, 221],
    "chol": [102, 191, 210, 225, 237, 251, 266, 290, 503],
    "bmi": [15, 22.5, 24.3, 25.9, 27.5, 29.5, 31.6, 35.2, 68.4],
    "age": [43, 48, 52, 58, 62, 67, 71, 77, 86],
}
CORRELATION = [[1, 0.15, 0.25, 0.4], [0.15, 1, 0.05, 0.2], [0.25, 0.05, 1, 0], [0.4, 0.2, 0, 1]]


def true_logit(data: pd.DataFrame) -> pd.Series:
    """Return the log odds, with `horm` and `drin` as 0 or 1."""
    a, c = (data["sys"] - 130) / 22, (data["chol"] - 238) / 50
    linear = 0.045 * (data["age"] - 62) + 0.01 * (data["bmi"] - 28)
    factors = -0.5 * data["horm"] + 0.3 * data["drin"]
    bump = 0.45 * a * np.exp(-(a**2 + (c - 0.5) ** 2) / 1.5)
    return -2.1 + linear + factors + 0.35 * np.sin(1.3 * a) - 0.6 * np.tanh(c) + bump


def simulate(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw an unrounded cohort, with `horm` and `drin` as 0 or 1."""
    normals = np.linalg.cholesky(CORRELATION) @ rng.standard_normal((4, size))
    scores = [-3.6, *ndtri(np.arange(1, 8) / 8), 3.6]
    pairs = zip(QUANTILES.items(), normals, strict=True)
    data = pd.DataFrame({name: np.interp(z, scores, values) for (name, values), z in pairs})
    data["horm"], data["drin"] = rng.binomial(1, 0.15, size), rng.binomial(1, 0.08, size)
    data.insert(0, "y", rng.binomial(1, expit(true_logit(data))))
    return data


def shipped() -> pd.DataFrame:
    """Return the data set: 2,585 rows, rounded and labelled."""
    data = simulate(2585, np.random.default_rng(2000))
    data = data.round({"sys": 0, "chol": 0, "bmi": 1, "age": 0})
    labels = {name: np.where(data[name], "yes", "no") for name in ("horm", "drin")}
    return data.astype({"sys": int, "chol": int, "age": int}).assign(**labels)


if __name__ == "__main__":
    shipped().to_csv(Path(__file__).with_suffix(".csv"), index=False)
