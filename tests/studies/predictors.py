"""Claims of models with several linear predictors: python -m tests.studies.predictors [DESIGN ...]

As in `claims`, `x` has a curve, `z` does nothing, `w` has a line and `a` is binary.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtri, softmax

import ssanova
from tests.studies.claims import interval, judged
from tests.studies.common import command, replicate
from tests.studies.designs import EXPOSURES, predictors
from tests.support import fit

TERMS, SLOPE = "s(x) + s(z) + s(w) + a", 0.4


def people(exposure, size, rng, design=None, each=25):
    """Return rows, in any groups that share their predictors, and the options that allow for it."""
    count, group = size // each, np.arange(size) // each
    shared = 0.5 * bool(design)
    normals = shared * rng.standard_normal((3, count))[:, group] if design else 0
    data = predictors(
        exposure, normals + np.sqrt(1 - shared**2) * rng.standard_normal((3, size)), rng
    )
    options = {
        "clusters": {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
        "survey": {"survey": ssanova.Survey("weight", "stratum", "g")},
    }.get(design, {})
    data = data.assign(g=group, stratum=group // 4, weight=rng.lognormal(0, 0.5, size))
    return data, options


def shared_noise(data, correlation, rng):
    """Standard normals that are alike within groups, and so keep each row's own distribution."""
    group = data["g"].to_numpy()
    common = rng.standard_normal(group.max() + 1)[group]
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * rng.standard_normal(len(data))


def fitted(data, terms, family, options, imputations, rng):
    """With `imputations`, a fifth of z is missing, and is drawn again given x and w."""
    if not imputations:
        return fit(f"y ~ {terms}", data, family, **options)
    lost, fits = data.index % 5 == 0, []
    x = np.column_stack([np.ones(len(data)), data["x"].rank(pct=True), np.log(data["w"])])
    for _ in range(imputations):
        rows = rng.choice(np.flatnonzero(~lost), (~lost).sum())
        mean = x @ np.linalg.lstsq(x[rows], np.log(data["z"])[rows], rcond=None)[0]
        drawn = np.exp(mean + np.std((np.log(data["z"]) - mean)[rows]) * rng.normal(size=len(x)))
        fits.append(fit(f"y ~ {terms}", data.assign(z=data["z"].mask(lost, drawn)), family))
    return ssanova.pool(fits)


def of_terms(results, data, curve, name="a", **level):
    rejected, x = results.anova()[["p", "p_nonlinear"]] < 0.05, data["x"]
    found = {"term": (rejected.at["s(z)", "p"], rejected.at["s(x)", "p"])}
    found["non-linearity"] = rejected.at["s(w)", "p_nonlinear"], rejected.at["s(x)", "p_nonlinear"]
    found["coefficient"] = interval(*results.conf_int().loc[name], SLOPE)
    for key, shares in (("ratio", [0.1, 0.9]), ("band", np.linspace(0.01, 0.99, 30))):
        values = np.quantile(x, shares)
        estimate = results.effect_curve("x", x.median(), values=values, **level)
        found[key] = judged(estimate, curve(values) - curve(x.median()), key == "band")
    return found


def graded(
    rng, exposure="mild bend", size=1000, cuts=(0, 1.2, 2.4), design=None, each=25, pooled=0
):
    curve, cuts = EXPOSURES[exposure][1], np.array(cuts)

    def eta(rows):
        return (curve(rows["x"]) + 0.5 * (rows["w"] - 1) + SLOPE * rows["a"]).to_numpy()

    data, options = people(exposure, size, rng, design, each)
    is_mixed = design == "mixed"
    noise = stats.logistic.ppf(stats.norm.cdf(shared_noise(data, 0.15 * bool(options), rng)))
    noise = noise + is_mixed * shared_noise(data, 1, rng)
    data["y"] = np.digitize(eta(data) + noise, cuts)
    terms = TERMS + " + (1|g)" * is_mixed
    results = fitted(data, terms, "ordinal", options, pooled, rng)
    found, tests = of_terms(results, data, curve), results.test_proportional_odds()["p"] < 0.05
    others, ends = people(exposure, 50_000, rng)[0], np.quantile(data["x"], [0.1, 0.9])
    between = is_mixed * rng.standard_normal(len(others))
    truth = [expit(eta(others.assign(x=x)) + between - cuts[-1]).mean() for x in ends]
    found["standardised"] = judged(results.standardize("x", ends, level=len(cuts)), np.array(truth))
    # For power, the exposure has a larger effect on all the thresholds but the lowest.
    is_above = data["y"] > 0
    higher = np.digitize(eta(data) + 0.7 * np.tanh(curve(data["x"])) + noise, cuts[1:]) + 1
    other = fit(f"y ~ {terms}", data.assign(y=is_above * higher), "ordinal", **options)
    power = other.test_proportional_odds()["p"] < 0.05
    found["odds of s(x)"], found["odds of a"] = (tests["s(x)"], power["s(x)"]), (tests["a"], np.nan)
    found["odds of all"] = tests["GLOBAL"], power["GLOBAL"]
    return found


def types(rng, exposure="mild bend", size=1200, baselines=(0, -0.5, -1), design=None):
    curve, shares = EXPOSURES[exposure][1], np.array([0, 1, -0.5, 0.3])[: len(baselines), None]

    def chances(rows):
        effects = (curve(rows["x"]) + 0.5 * (rows["w"] - 1) + SLOPE * rows["a"]).to_numpy()
        return softmax(np.array(baselines)[:, None] + shares * effects, axis=0)

    data, options = people(exposure, size, rng, design)
    drawn = stats.norm.cdf(shared_noise(data, 0.15 * bool(design), rng))
    data["y"] = (drawn > chances(data).cumsum(axis=0)).sum(axis=0)
    results = fit(f"y ~ {TERMS}", data, "multinomial", **options)
    found = of_terms(results, data, curve, "1: a", level=1)
    others, ends = people(exposure, 50_000, rng)[0], np.quantile(data["x"], [0.1, 0.9])
    truth = np.transpose([chances(others.assign(x=x)).mean(axis=1) for x in ends]).ravel()
    found["standardised"] = judged(results.standardize("x", ends), truth)
    tests = fit("y ~ s(x)*s(w) + a", data, "multinomial", **options).anova()
    return found | {"interaction": (tests.at["s(x):s(w)", "p"] < 0.05, np.nan)}


def quantile(family, mean, spread, z):
    """`spread` is the log of the dispersion; for LMS, that of S squared, and L is -1."""
    if family == "gaussian":
        return mean + np.exp(spread / 2) * z
    if family == "gamma":
        return stats.gamma.ppf(stats.norm.cdf(z), np.exp(-spread), scale=np.exp(mean + spread))
    return np.exp(mean) / (1 - np.exp(spread / 2) * z)


def spread(rng, family="gaussian", exposure="mild bend", size=500, design=None):
    curve, level = EXPOSURES[exposure][1], {"gaussian": 0, "gamma": -1.5, "lms": -4.6}[family]

    def at(rows, z):
        mean = curve(rows["x"]) + 0.5 * (rows["w"] - 1) + SLOPE * rows["a"]
        log = level + np.tanh(curve(rows["x"])) + SLOPE * rows["a"]
        return np.asarray(quantile(family, mean, log, z))

    data, options = people(exposure, size, rng, design)
    data["y"] = at(data, shared_noise(data, 0.15 * bool(design), rng))
    options |= {"skewness": "~ s(x)"} if family == "lms" else {}
    results = fit(f"y ~ {TERMS}", data, family, dispersion="~ s(x) + s(z) + a", **options)
    found, rejected = of_terms(results, data, curve), results.anova()["p"] < 0.05
    found["dispersion's term"] = rejected["dispersion: s(z)"], rejected["dispersion: s(x)"]
    truth = SLOPE / (1 + (family == "lms"))
    found["dispersion's coefficient"] = interval(*results.conf_int().loc["dispersion: a"], truth)
    if family == "lms":
        found["skewness's term"] = rejected["skewness: s(x)"], np.nan
    new = data[:40]
    truth = np.hstack([at(new, z) for z in ndtri([0.03, 0.97])])
    found["centile"] = judged(results.get_centiles(new, [3, 97]), truth)
    return found | {"observation": new_rows(results, data, at(data, rng.standard_normal(size)))}


def new_rows(results, rows, y):
    lower, upper = results.get_prediction(rows).conf_int(obs=True).T
    return np.mean((y < lower) | (y > upper)), np.median(upper - lower)


def two_groups(rng, sizes=(8, 24)):
    """Welch's problem: the smaller group has three times the deviation."""
    data = pd.DataFrame({"a": np.repeat([1.0, 0.0], sizes), "w": rng.normal(size=sum(sizes))})
    y, new = (
        SLOPE * data["a"] + data["w"] + (1 + 2 * data["a"]) * rng.normal(size=len(data))
        for _ in "ab"
    )
    results = fit("y ~ a + w", data.assign(y=y), dispersion="~ a")
    return {
        "coefficient": interval(*results.conf_int().loc["a"], SLOPE),
        "dispersion's coefficient": interval(*results.conf_int().loc["dispersion: a"], np.log(9)),
        "observation": new_rows(results, data, new),
    }


DESIGNS = {
    "ordinal": graded,
    "ordinal, skewed and sparse": partial(
        graded, exposure="skewed J", size=400, cuts=(-1, 0, 1, 2, 3.2)
    ),
    "ordinal, five visits": partial(graded, exposure="U", design="mixed", each=5),
    "ordinal, 40 clusters": partial(graded, design="clusters"),
    "ordinal survey": partial(graded, exposure="plateau", size=2000, design="survey"),
    "ordinal, imputed": partial(graded, size=600, pooled=5),
    "multinomial": types,
    "multinomial, skewed and rare": partial(
        types, exposure="log-normal", size=800, baselines=(0, -0.5, -1, -2.5)
    ),
    "multinomial survey": partial(types, exposure="U", size=2000, design="survey"),
    "dispersion": spread,
    "dispersion, 100 rows": partial(spread, size=100),
    "dispersion, 8 rows against 24": two_groups,
    "dispersion, 40 clusters": partial(spread, size=1000, design="clusters"),
    "gamma dispersion": partial(spread, family="gamma", exposure="log-normal"),
    "lms": partial(spread, family="lms", exposure="plateau", size=1000),
    "lms survey": partial(spread, family="lms", exposure="plateau", size=2000, design="survey"),
}


def one_run(name, first_seed, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssanova.SSANOVAWarning)
        found = DESIGNS[name](np.random.default_rng([first_seed + seed, sum(name.encode())]))
    return found | {"warned": (bool(caught), np.nan)}


def main(runs, folder, names=(), first_seed=100_000):
    """Per cent wrong where 5 is claimed, whether or not it warned; then the power, or the width."""
    rows = {}
    for name in names or DESIGNS:
        found = replicate(partial(one_run, name, first_seed), runs)
        rows[name] = {key: np.mean([item[key] for item in found], axis=0) for key in found[0]}
    both = (
        pd.DataFrame({n: {k: v[side] for k, v in own.items()} for n, own in rows.items()}).T
        for side in (0, 1)
    )
    wrong, sizes = both
    return [(100 * wrong).round(1), sizes.dropna(axis=1, how="all")]


if __name__ == "__main__":
    command(main, 200, DESIGNS)
