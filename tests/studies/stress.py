"""Random models on awkward data: python -m tests.studies.stress"""

import time
import traceback
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import ssanova
from tests.studies.common import command, replicate

FORMULAS = (
    "s(a)",
    "s(a) + s(b) + c",
    "s(a)*s(b)",
    "s(a)*s(b) + s(c) + g",
    "s(a, b) + c",
    "s(a, order=1) + b",
    "s(a, order=3) + g",
    "s(t, period=24) + s(a)",
    "s(a) + s(g)",
    "s(a)*s(o)",
    "s(a)*g",
    "g + s(a):g",
    "s(a)*c",
    "ridge(a, b, c) + g",
    "s(a)*s(g)",
    "a*g + b",
)
GENERAL = ["auto"] * 4 + ["reml", "gcv", "ubr", "kfold", "bayes", "bayes"]
COUNTS = [*GENERAL, "gacv", "gacv2", "acv", "rangacv"]
LINKS = sm.families.links
FAMILIES = {
    "gaussian": ("gaussian", [*GENERAL, "press"]),
    "binomial": ("binomial", COUNTS),
    "rare binomial": ("binomial", COUNTS),
    "probit": (sm.families.Binomial(LINKS.Probit()), GENERAL),
    "cloglog": (sm.families.Binomial(LINKS.CLogLog()), GENERAL),
    "poisson": ("poisson", COUNTS),
    "quasipoisson": ("quasipoisson", GENERAL),
    "quasibinomial": ("quasibinomial", GENERAL),
    "negative_binomial": ("negative_binomial", GENERAL),
    "gamma": ("gamma", GENERAL),
    "inverse_gaussian": ("inverse_gaussian", GENERAL),
}


def awkward(z, rng):
    kind = rng.choice(["plain", "plain", "skewed", "tied", "outlier", "shifted"])
    x = {"skewed": np.exp(1.5 * z), "tied": np.round(1.5 * z), "shifted": 1e6 + z}.get(
        kind, z.copy()
    )
    if kind == "outlier":
        x[0] = 10.0 ** rng.uniform(1, 4)
    return x


def outcome(name, eta, rng):
    if name == "gaussian":
        return eta + 10 ** rng.uniform(-1.5, 0.5) * rng.standard_t(5, len(eta))
    if name in ("poisson", "quasipoisson", "negative_binomial"):
        mean = np.exp(eta + rng.uniform(-2, 3))
        return rng.poisson(mean if name == "poisson" else mean * rng.gamma(3, 1 / 3, len(eta)))
    if name in ("gamma", "inverse_gaussian"):
        return rng.gamma(3, np.exp(eta) / 3) if name == "gamma" else rng.wald(np.exp(eta / 2), 4)
    return rng.binomial(1, expit(eta - 3.5 * (name == "rare binomial")))


def case(seed):
    """Return a model's arguments and its method."""
    rng = np.random.default_rng(seed)
    size = int(np.exp(rng.uniform(np.log(20), np.log(5000))))
    z = rng.standard_normal((3, size))
    share = rng.choice([0, 0.6, 0.999])
    z[1] = share * z[0] + np.sqrt(1 - share**2) * z[1]
    data = pd.DataFrame({name: awkward(values, rng) for name, values in zip("abc", z, strict=True)})
    data["t"] = rng.uniform(0, 48, size)
    data["g"] = rng.choice(list("uvw"), size, p=[0.5, 0.35, 0.15])
    data["o"] = pd.Categorical(rng.integers(0, 5, size), ordered=True)
    eta = rng.uniform(0, 1.5) * np.sin(rng.uniform(0.5, 3) * z[0]) + 0.4 * np.tanh(z[0] * z[1])
    name = rng.choice(list(FAMILIES))
    data["y"] = outcome(name, eta + 0.3 * (data["g"] == "v").to_numpy(), rng)
    family, methods = FAMILIES[name]
    return (f"y ~ {rng.choice(FORMULAS)}", data, family), str(rng.choice(methods))


def verdict(arguments, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ssanova.SSANOVAWarning)
        results = ssanova.SSANOVA(*arguments).fit(method)
        link = results.get_prediction(which="linear")
        numbers = [
            results.params,
            results.bse,
            results.edf,
            link.predicted,
            link.se,
            [results.deviance],
        ]
        p = results.anova()["p"]
        text = results.summary().as_text()
    said = " ".join(str(warning.message) for warning in caught)
    if not np.isfinite(np.concatenate(numbers)).all() or (results.converged and p.isna().any()):
        return "NaN"
    if "Separation" in said:
        return "separated"
    if results.converged:
        return "converged"
    return (
        "warned"
        if "did not converge" in said and "did not converge" in " ".join(text.split())
        else "silent"
    )


def one_run(seed):
    (arguments, method), detail, start = case(seed), "", time.perf_counter()
    try:
        result = verdict(arguments, method)
    except ssanova.SSANOVAError as error:
        result, detail = "no fit" if "No valid fit" in str(error) else "refused", str(error)
    except Exception:
        result, detail = "crashed", traceback.format_exc()
    family = arguments[2] if isinstance(arguments[2], str) else type(arguments[2].link).__name__
    seconds = time.perf_counter() - start
    return result, arguments[0], family, method, len(arguments[1]), seconds, detail


def main(runs, folder):
    """Count the outcomes, and list the models that were fitted and did not converge."""
    columns = ["outcome", "formula", "family", "method", "n", "seconds", "detail"]
    table = pd.DataFrame(replicate(one_run, runs), columns=columns)
    expected = table["outcome"].isin(["converged", "separated", "refused"])
    return [table["outcome"].value_counts(), table[~expected].drop(columns="detail")]


if __name__ == "__main__":
    command(main, 2000)
