"""Random models on awkward data: python -m tests.studies.stress"""

import time
import traceback
import warnings
from functools import partial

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
DESIGNS = ["mixed"] * 3 + ["Cox"] * 2 + ["matched", "survey", "cluster", "weighted"]
DESIGNS += ["mixed Cox", "survey Cox", "cluster Cox"]
EFFECTS = ("(1|id)", "(t|id)", "(1|id) + (1|site)", "(1|site/id)", "s(C(id))")
SEVERAL = ["ordinal"] * 3 + ["multinomial", "lms"] * 2 + ["gaussian", "gamma", "inverse_gaussian"]
FIRST_SEED = 5_000_000  # the solver was tuned on lower ones
FIRST_OF_SEVERAL = 2_000_000  # lower seeds have one linear predictor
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


def predictors(rng):
    """Return awkward variables, and an eta."""
    size = int(np.exp(rng.uniform(np.log(20), np.log(5000))))
    z = rng.standard_normal((3, size))
    share = rng.choice([0, 0.6, 0.999])
    z[1] = share * z[0] + np.sqrt(1 - share**2) * z[1]
    data = pd.DataFrame({name: awkward(values, rng) for name, values in zip("abc", z, strict=True)})
    data["t"] = rng.uniform(0, 48, size)
    data["g"] = rng.choice(list("uvw"), size, p=[0.5, 0.35, 0.15])
    data["o"] = pd.Categorical(rng.integers(0, 5, size), ordered=True)
    eta = rng.uniform(0, 1.5) * np.sin(rng.uniform(0.5, 3) * z[0]) + 0.4 * np.tanh(z[0] * z[1])
    return data, eta + 0.3 * (data["g"] == "v").to_numpy()


def case(seed):
    """Return the arguments of a model of independent rows, and its method."""
    rng = np.random.default_rng(seed)
    data, eta = predictors(rng)
    name = rng.choice(list(FAMILIES))
    data["y"] = outcome(name, eta, rng)
    family, methods = FAMILIES[name]
    return (f"y ~ {rng.choice(FORMULAS)}", data, family), str(rng.choice(methods))


def design_case(seed):
    """Return the same for a study with groups, follow-up or weights, and then its options."""
    rng = np.random.default_rng(seed)
    (data, eta), kind = predictors(rng), rng.choice(DESIGNS)
    size, terms, name = len(data), rng.choice(FORMULAS), rng.choice(list(FAMILIES))
    count = int(np.exp(rng.uniform(np.log(6), np.log(size / 3))))
    unit = rng.choice(count, size, p=rng.dirichlet(np.full(count, rng.choice([1, 100]))))
    data = data.assign(id=unit, site=rng.integers(0, 8, size), w=rng.lognormal(0, 0.8, size))
    eta = eta + rng.choice([0, 0.3, 1]) * rng.standard_normal(count)[unit]
    data["y"], family = outcome(name, eta, rng), FAMILIES[name][0]
    model, fit, left = {}, {}, "y"
    if "Cox" in kind:
        death, lost = rng.exponential(np.exp(-eta)), rng.uniform(0, rng.choice([0.2, 3]), size)
        stop = np.minimum(death, lost)
        stop = np.ceil(20 * stop) if rng.integers(2) else stop
        data = data.assign(stop=stop, start=stop * rng.uniform(0, 0.9, size), y=death < lost)
        family, left = "cox", rng.choice(["Surv(stop, y)", "Surv(start, stop, y)"])
        terms += rng.choice(["", "", " + strata(site)"])
    if kind == "matched":
        sets = np.arange(size) // rng.integers(2, 7)
        ranks = pd.Series(eta + rng.gumbel(size=size)).groupby(sets).rank(ascending=False)
        data, family = data.assign(id=sets, y=ranks == 1), "conditional_logistic"
        terms += " + strata(id)"
    elif "mixed" in kind:
        terms += " + " + rng.choice(EFFECTS[: 1 if "Cox" in kind else None])
    elif "survey" in kind:
        data["stratum"] = np.unique(unit, return_inverse=True)[1] % max(len(set(unit)) // 3, 1)
        model["survey"] = ssanova.Survey("w", "stratum", "id")
    elif "cluster" in kind:
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    elif kind == "weighted":
        model["var_weights"], fit["cov_type"] = "w", "HC1"
    return (f"{left} ~ {terms}", data, family), rng.choice(["auto"] * 4 + ["reml"]), model, fit


def predictors_case(seed):
    """Return the same for a graded outcome, or for one whose spread is modelled."""
    rng = np.random.default_rng(seed)
    (data, eta), family = predictors(rng), rng.choice(SEVERAL)
    size, model, fit = len(data), {}, {}
    terms = rng.choice([text for text in FORMULAS if family == "ordinal" or "s(g)" not in text])
    data = data.assign(id=rng.integers(0, max(size // 8, 6), size), w=rng.lognormal(0, 0.8, size))
    if family == "ordinal":
        cuts = np.sort(rng.normal(0, 1.5, rng.integers(1, 8)))
        data["y"] = np.digitize(eta + rng.logistic(size=size), cuts)
    elif family == "multinomial":
        slopes, levels = rng.normal(size=(2, count := rng.integers(2, 6), 1))
        data["y"] = np.argmax(slopes * eta + levels + rng.gumbel(size=(count, size)), axis=0)
    else:
        data["y"] = outcome(family, eta, rng) if family != "lms" else rng.gamma(12, np.exp(eta / 2))
        model["dispersion"] = "~ " + rng.choice(["1", "g", "s(a)", "s(a)", "s(a) + s(c) + g"])
        model |= {"skewness": "~ " + rng.choice(["1", "s(a)"])} if family == "lms" else {}
    design = rng.choice(["", "", "", "cluster", "survey", "mixed"])
    if design == "cluster":
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    elif design == "survey":
        model["survey"] = ssanova.Survey("w", psu="id")
    terms += " + (1|id)" * (design == "mixed" and family == "ordinal")
    return (f"y ~ {terms}", data, str(family)), rng.choice(["auto"] * 4 + ["reml"]), model, fit


def verdict(arguments, method, model=None, fit=None, seconds=None):
    """Fit a model, and name the outcome. The time of the fit is appended to `seconds`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ssanova.SSANOVAWarning)
        start = time.process_time()
        results = ssanova.SSANOVA(*arguments, **model or {}).fit(str(method), **fit or {})
        if seconds is not None:
            seconds.append(time.process_time() - start)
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


def any_case(seed):
    if seed >= FIRST_OF_SEVERAL and seed % 5 == 0:
        return predictors_case(seed)
    return design_case(seed) if seed % 2 else case(seed)


def one_run(seed):
    (arguments, method, *options), detail, seconds = any_case(seed), "", []
    try:
        result = verdict(arguments, method, *options, seconds=seconds)
    except ssanova.SSANOVAError as error:
        result, detail = "no fit" if "No valid fit" in str(error) else "refused", str(error)
    except Exception:
        result, detail = "crashed", traceback.format_exc()
    family = arguments[2] if isinstance(arguments[2], str) else type(arguments[2].link).__name__
    return result, arguments[0], family, method, len(arguments[1]), (*seconds, np.nan)[0], detail


def _from(first, seed):
    return one_run(first + seed)


def run(runs, first=FIRST_SEED):
    columns = ["outcome", "formula", "family", "method", "n", "seconds", "detail"]
    rows = replicate(partial(_from, first), runs)
    return pd.DataFrame(rows, range(first, first + runs), columns)


def default_seconds(seed):
    (arguments, _, *options), seconds = any_case(seed), []
    verdict(arguments, "auto", *options, seconds=seconds)
    return seconds[0]


def tables(table):
    default = table["method"] == "auto"
    expected = table["outcome"].isin(["converged", "separated", "refused"])
    times = table[default].assign(times_median=lambda own: own["seconds"] / own["seconds"].median())
    failed = table[~expected].drop(columns="detail")
    warned = failed.loc[(failed["outcome"] == "warned") & (failed["method"] != "auto"), "seconds"]
    return [
        pd.crosstab(table["outcome"], default.map({True: "default", False: "named"})),
        failed.assign(times_default=warned / [default_seconds(seed) for seed in warned.index]),
        times.nlargest(5, "seconds").drop(columns="detail"),
    ]


def main(runs, folder):
    """Count the outcomes; list the fits that did not converge, and the slowest default ones."""
    return tables(run(runs))


if __name__ == "__main__":
    command(main, 10_000)
