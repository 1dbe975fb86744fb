"""Simulated studies with a known truth, for the study of claims."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from tests.studies.common import draw
from tests.studies.skewed import observed
from tests.support import fit

MEANS = {"binomial": expit, "gaussian": lambda eta: eta}


@dataclass
class Study:
    """Rows whose linear predictor is `curve(x)` plus `rest`, which holds `slope` times `a`."""

    data: pd.DataFrame
    family: str
    curve: Callable
    rest: np.ndarray
    slope: float
    lowest: float | None = None
    options: dict = field(default_factory=dict)
    standardizing: dict = field(default_factory=dict)

    def fit(self, terms):
        return fit(f"y ~ {terms}", self.data, self.family, **self.options)

    def standardised(self, values):
        mean = MEANS.get(self.family, np.exp)
        return np.array([mean(self.curve(value) + self.rest).mean() for value in values])


def quantile_of(name, column):
    return lambda z: np.quantile(observed(name, column), ndtr(z), method="nearest")


# Each exposure is a function of a standard normal, and has a curve, with its lowest point if any.
EXPOSURES = {
    "mild bend": (lambda z: 27 + 4 * z, lambda x: 0.05 * (x - 27) + 0.005 * (x - 27) ** 2, None),
    "U": (lambda z: 27 + 4 * z, lambda x: 0.9 * np.sqrt(1 + ((x - 25) / 4) ** 2) - 1.3, 25),
    "log-normal": (np.exp, lambda x: 0.6 * np.log(x + 0.1), None),
    "skewed J": (
        lambda z: np.exp(0.8 * z),
        lambda x: 0.9 * np.sqrt(1 + (np.log(x / 0.6) / 0.8) ** 2) - 1.3,
        0.6,
    ),
    "heaped": (
        lambda z: 5 * np.round(np.exp(1.3 + 0.6 * z)),
        lambda x: 1.3 * (1 - np.exp(-x / 25)) - 0.7,
        None,
    ),
    "zero-inflated": (
        lambda z: np.maximum(np.exp(z) - 0.8, 0),
        lambda x: 0.5 * np.log1p(x) - 0.2,
        None,
    ),
    "receptor": (quantile_of("rotterdam", "pgr"), lambda x: 0.8 - 0.25 * np.log(x + 10), None),
    "BMI": (quantile_of("nhanes", "bmi"), lambda x: 9 * np.log(x / 25) ** 2 / (x / 25) ** 2, 25),
    "plateau": (lambda z: 10 * ndtr(z), lambda x: 0.5 * np.tanh((x - 4) / 2), None),
}


def predictors(exposure, normals, rng):
    """Return x, z, w and a from three rows of normals, which are given a correlation of 0.3."""
    zx, zz, zw = np.linalg.cholesky(0.3 + 0.7 * np.eye(3)) @ normals
    columns = {"x": EXPOSURES[exposure][0](zx), "z": np.exp(0.7 * zz), "w": np.exp(0.4 * zw)}
    return pd.DataFrame(columns | {"a": rng.binomial(1, 0.4, len(zx)).astype(float)})


def study(exposure, data, family, baseline, outcome, **options):
    _, curve, lowest = EXPOSURES[exposure]
    rest = (baseline + 0.5 * (data["w"] - 1) + 0.4 * data["a"]).to_numpy()
    data["y"] = outcome(curve(data["x"].to_numpy()) + rest)
    return Study(data, family, curve, rest, 0.4, lowest, options)


def independent(exposure, size, family, baseline, rng):
    data = predictors(exposure, rng.standard_normal((3, size)), rng)
    return study(exposure, data, family, baseline, lambda eta: draw(eta, family, rng))


def confounded(size, family, frequency, rng):
    """`a` follows the wave that x has."""
    data = predictors("plateau", rng.standard_normal((3, size)), rng)

    def curve(x):
        return 0.5 * np.sin(frequency * x / 10)

    data["a"] = 2 * curve(data["x"]) + rng.normal(0, 0.5, size)
    rest = (0.5 * (data["w"] - 1) - 0.5).to_numpy()
    data["y"] = draw(curve(data["x"].to_numpy()) + rest, family, rng)
    return Study(data, family, curve, rest, 0.0)


def clustered(exposure, sizes, family, shared, rng):
    """z and a are constant in a cluster, and x and w have this `shared` part of their variance."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    shares = np.array([[shared], [1], [shared]])
    normals = np.sqrt(shares) * rng.standard_normal((3, len(sizes)))[:, g]
    normals += np.sqrt(1 - shares) * rng.standard_normal((3, len(g)))
    data = predictors(exposure, normals, rng).assign(g=g, z=np.exp(0.7 * normals[1]))
    data["a"] = (np.arange(len(sizes)) % 5 < 2)[g].astype(float)
    # A Gaussian copula leaves the marginal model as it is.
    noise = 0.55 * rng.standard_normal(len(sizes))[g] + 0.835 * rng.standard_normal(len(g))

    def outcome(eta):
        return eta + noise if family == "gaussian" else (ndtr(noise) < expit(eta)).astype(float)

    return study(
        exposure, data, family, -0.5, outcome, cov_type="cluster", cov_kwds={"groups": "g"}
    )


def unequal_variances(exposure, power, options, rng):
    normals = rng.standard_normal((3, 800))
    data, deviation = predictors(exposure, normals, rng), np.exp(power * normals[0].clip(-2, 2))
    return study(exposure, data, "gaussian", 0, lambda eta: rng.normal(eta, deviation), **options)


def overdispersed(exposure, family, alpha, rng):
    data = predictors(exposure, rng.standard_normal((3, 800)), rng)
    frailty = rng.gamma(1 / alpha, alpha, len(data))
    return study(exposure, data, family, 0, lambda eta: rng.poisson(np.exp(eta) * frailty))


DESIGNS = {
    "mild bend": partial(independent, "mild bend", 1000, "binomial", -1),
    "U shape": partial(independent, "U", 1000, "binomial", -1),
    "log-normal": partial(independent, "log-normal", 1000, "binomial", -1),
    "skewed J": partial(independent, "skewed J", 2000, "binomial", -1),
    "heaped": partial(independent, "heaped", 500, "gaussian", 0),
    "zero-inflated": partial(independent, "zero-inflated", 800, "poisson", -0.5),
    "confounded": partial(confounded, 600, "binomial", 9),
    "rare events": partial(independent, "mild bend", 2500, "binomial", -4.2),
    "40 clusters": partial(clustered, "mild bend", [25] * 40, "binomial", 0.3),
    "unequal variances": partial(unequal_variances, "U", 0.2, {}),
    "the same, HC1": partial(unequal_variances, "U", 0.2, {"cov_type": "HC1"}),
    "overdispersed": partial(overdispersed, "U", "poisson", 0.2),
    "the same, NB": partial(overdispersed, "U", "negative_binomial", 0.5),
    "binned, 20,000": partial(independent, "log-normal", 20_000, "binomial", -2),
}
# These played no part in tuning.
HELD_BACK = {
    "receptor": partial(independent, "receptor", 1500, "binomial", -0.5),
    "BMI": partial(independent, "BMI", 1500, "poisson", -1.5),
    "plateau, 150 rows": partial(independent, "plateau", 150, "gaussian", 0),
    "confounded counts": partial(confounded, 400, "poisson", 6),
    "25 unequal clusters": partial(
        clustered, "log-normal", np.geomspace(8, 120, 25).astype(int), "gaussian", 0.6
    ),
}
