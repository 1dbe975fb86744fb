"""The study of claims, for effects in a population: its designs, and their claims.

Each truth is the average of the true risks over a million people.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import ssanova
from tests.studies.common import replicate
from tests.support import model

POLICY = {"now": {}, "then": {"a": 0, "bmi": lambda bmi: bmi.clip(upper=27)}}
PERSON = pd.DataFrame({"age": [45.0, 65.0], "bmi": 27.0, "a": [0, 1], "b": 1, "years": 1.0})
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
SURVEY = {"survey": ssanova.Survey("w", "layer", "g")}
NODES, SHARES = np.polynomial.hermite_e.hermegauss(15)


def people(size, groups, rng):
    """Any groups differ in age. Exposure follows age, and so do the sampling weights."""
    g = np.arange(size) * (groups or size) // size
    z = 0.5 * rng.standard_normal(g[-1] + 1)[g] + 0.866 * rng.standard_normal(size)
    data = pd.DataFrame({"age": 30 + 50 * ndtr(z), "bmi": rng.lognormal(3.27, 0.14, size), "g": g})
    a, b, region = rng.binomial(1, [expit(0.4 * z - 0.3), 0.45 + 0 * z, expit(z)])
    noise = 0.3 * rng.standard_normal((2, g[-1] + 1))[:, g] + 0.954 * rng.standard_normal((2, size))
    data = data.assign(a=a, b=b, region=region, layer=g // 2, w=np.exp(-0.3 * z.clip(-2, 2)))
    # These uniforms are alike within a group, which leaves each row's own model as it is.
    return data.assign(years=rng.uniform(0.5, 2, size), u=ndtr(noise[0]), v=ndtr(noise[1]))


def index(d, modified=0.0):
    age = (d["age"].to_numpy() - 55) / 15
    a, b = d["a"].to_numpy(), d["b"].to_numpy()
    curve = 0.8 * age - 0.12 * age**2 + 0.06 * (d["bmi"].to_numpy() - 26)
    return curve + a * (0.7 + modified * age) + 0.6 * b


def hazards(d):
    return np.exp(0.7 * index(d) - 4), np.exp(0.05 * (d["age"].to_numpy() - 55) - 3)


def incidence(d, time=5):
    own, other = hazards(d)
    return own / (own + other) * -np.expm1(-(own + other) * time)


def subdistribution(d, time=5):
    return 1 - (1 + 0.25 * np.expm1(-time / 5)) ** np.exp(0.7 * index(d) - 0.4)


def followed(d, time, is_own, rng, late):
    """Censor the times; if entry is `late`, keep only those who are free of events by then."""
    end, entry = rng.uniform(2, 12, len(d)), late * rng.uniform(-2, 2, len(d)).clip(0)
    d = d.assign(entry=entry, t=np.minimum(time, end), y=(time < end) * (2 - is_own))
    return d[d["t"] > entry]


def by_cause(d, rng, late=False):
    own, other = hazards(d)
    d = followed(d, -np.log(d["u"]) / (own + other), d["v"] < own / (own + other), rng, False)
    # Shifting the clock gives late entry, and leaves these constant hazards as they are.
    return d.assign(entry=(entry := late * rng.uniform(-3, 4, len(d)).clip(0)), t=d["t"] + entry)


def by_subdistribution(d, rng, late=False):
    is_own = d["u"] < subdistribution(d, np.inf)
    share = (1 - (1 - d["u"] * is_own) ** np.exp(0.4 - 0.7 * index(d))) / 0.25
    time = np.where(is_own, -5 * np.log1p(-share), -15 * np.log(d["v"]))
    return followed(d, time, is_own, rng, late)


@dataclass
class Design:
    """`mean` gives rows' true values, and `outcome` adds an outcome to them."""

    formula: str
    family: str
    size: int
    mean: Callable
    outcome: Callable
    groups: int = 0
    options: dict = field(default_factory=dict)
    when: dict = field(default_factory=dict)
    slope: float | None = None  # of a, if it is the same for all


def _by_row(family, size, mean, draw, terms="s(age) + bmi + a + b", slope=0.7, **more):
    outcome = lambda d, rng: d.assign(y=draw(mean(d), d, rng))  # noqa: E731
    return Design(f"y ~ {terms}", family, size, mean, outcome, slope=slope, **more)


def binary(size, modified=0.0, **more):
    mean = lambda d: expit(index(d, modified) - 1.8)  # noqa: E731
    return _by_row("binomial", size, mean, lambda mu, d, rng: 1 * (d["u"] < mu), **more)


def mixed(family, link, draw, size, groups, deviation):
    def mean(d):
        return SHARES @ link(index(d) - 1.8 + deviation * NODES[:, None]) / SHARES.sum()

    def outcome(d, rng):
        return d.assign(
            y=draw(link(index(d) - 1.8 + rng.normal(0, deviation, groups)[d["g"]]), rng)
        )

    return Design(
        "y ~ s(age) + bmi + a + b + (1|g)", family, size, mean, outcome, groups, slope=0.7
    )


def competing(size, family="cox", late=False, options=(), when=(("time", 5),), **more):
    mean, outcome = (
        (incidence, by_cause) if family == "cox" else (subdistribution, by_subdistribution)
    )
    formula = f"Surv({'entry, ' * late}t, y) ~ s(age) + bmi + a + b"
    more |= {"options": {"event": 1, **dict(options)}, "when": dict(when), "slope": 0.49}
    return Design(formula, family, size, mean, partial(outcome, late=late), **more)


MODIFIED = {"terms": "s(age)*a + bmi + b", "slope": None}
DESIGNS = {
    "a binary outcome": binary(2000),
    "the effect varies with age": binary(2000, 0.6, **MODIFIED),
    "the same, Gaussian": _by_row(
        "gaussian",
        500,
        lambda d: 5 + index(d, 0.6),
        lambda mu, d, rng: rng.normal(mu, 0.5),
        **MODIFIED,
    ),
    "counts": _by_row(
        "poisson",
        800,
        lambda d: d["years"].to_numpy() * np.exp(index(d) - 1),
        lambda mu, d, rng: rng.poisson(mu),
        options={"exposure": "years"},
    ),
    "40 clusters that differ in age": binary(2400, groups=40, options=CLUSTERED),
    "30 PSUs that differ in age": binary(3000, groups=30, options=SURVEY),
    "random intercepts, binary": mixed(
        "binomial", expit, lambda p, r: r.binomial(1, p), 2000, 100, 1
    ),
    "random intercepts, counts": mixed(
        "poisson", np.exp, lambda m, r: r.poisson(m), 1200, 100, 0.5
    ),
    "the same, 25 groups": mixed("poisson", np.exp, lambda m, r: r.poisson(m), 750, 25, 0.8),
    "competing risks": competing(2500),
    "the same, from a later age": competing(2500, late=True, when={"start": 3, "time": 8}),
    "the same, 40 clusters": competing(3000, groups=40, options=CLUSTERED),
    "the same, 30 PSUs": competing(3000, groups=30, options=SURVEY),
    "Fine and Gray": competing(2000, "fine_gray"),
    "the same, late entry": competing(2000, "fine_gray", late=True),
    "the same, in 40 clusters": competing(2400, "fine_gray", groups=40, options=CLUSTERED),
}


@cache
def truths(name):
    design, rng = DESIGNS[name], np.random.default_rng(0)
    rows = people(1_000_000, 0, rng)
    weights = rows["w"] if "survey" in design.options else rows["w"] ** 0
    if design.family == "fine_gray" and "entry" in design.formula:  # those who would enter
        weights = weights * rows.index.isin(design.outcome(rows, rng).index)

    def mean(part=1, **changes):
        return np.average(design.mean(rows.assign(**changes)), weights=weights * part)

    risks, then = np.array([mean(a=0), mean(a=1)]), mean(a=0, bmi=rows["bmi"].clip(upper=27))
    parts = [rows["region"] == k for k in (0, 1)]
    neither, one, other, both = (mean(a=a, b=b) for a in (0, 1) for b in (0, 1))
    excess = both - one - other + neither
    return {
        "mean": risks,
        "difference": risks[1] - risks[0],
        "by group": np.array([mean(part, a=1) - mean(part, a=0) for part in parts]),
        "fraction": 1 - then / mean(),
        "slope": (mean(bmi=rows["bmi"] + 0.01) - mean(bmi=rows["bmi"] - 0.01)) / 0.02,
        "RERI": excess / neither,
        "AP": excess / both,
        "S": (both - neither) / (one + other - 2 * neither),
        "one person": design.mean(PERSON),
        "subgroup": design.slope and np.exp(design.slope),
    }


def _intervals(design, made, options):
    results, when = made.fit(**options), design.when
    difference = partial(results.standardize, "a", [1], reference=0, measure="difference", **when)
    fraction = results.scenarios(POLICY, "then", measure="attributable_fraction", **when)
    found = {
        "mean": results.standardize("a", [0, 1], **when).conf_int(),
        "difference": difference().conf_int(),
        "by group": difference(by="region").conf_int(),
        "fraction": fraction.conf_int()[:1],
        "slope": results.average_slope("bmi", **when).conf_int(),
    }
    if design.family == "gaussian":  # its effects add by construction
        return found, {}
    additive = results.additive_interaction({"a": (0, 1), "b": (0, 1)}, **when)
    found |= {key: row.to_numpy()[None, 1:] for key, row in additive.iterrows()}
    if when:
        curves = results.cumulative_incidence(PERSON, [when["time"]], start=when.get("start"))
        found["one person"] = curves.conf_int()
    if design.slope is None:
        return found, {}
    table = ssanova.subgroups(made, "a", "region", **options).estimates.loc["region"]
    found["subgroup"] = table[["lower", "upper"]].to_numpy()
    tests = {"interaction": table["p_interaction"].iloc[0]}
    if when:
        tests["hazards"] = results.test_proportional_hazards().at["GLOBAL", "p"]
    return found, tests


def one_run(name, first_seed, seed):
    """Return the share of each claim's intervals that missed, and their width."""
    design, rng = DESIGNS[name], np.random.default_rng([first_seed + seed, sum(name.encode())])
    data = design.outcome(people(design.size, design.groups, rng), rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssanova.SSANOVAWarning)
        found, tests = _intervals(
            design, *model(design.formula, data, design.family, **design.options)
        )
    truth = truths(name)
    wrong = {
        key: np.mean((truth[key] < it[:, 0]) | (truth[key] > it[:, 1])) for key, it in found.items()
    }
    wrong |= {key: p < 0.05 for key, p in tests.items()} | {"warned": bool(caught)}
    return wrong, {key: np.ptp(it, axis=1).mean() for key, it in found.items()}


def tables(names, runs, first_seed):
    """A miss counts here even if the run warned."""
    wrong, sizes = {}, {}
    for name in names:
        truths(name)  # once, before the processes fork
        both = zip(*replicate(partial(one_run, name, first_seed), runs), strict=True)
        own, widths = (pd.DataFrame(item).astype(float) for item in both)
        wrong[name], sizes[name] = 100 * own.mean(), widths.median()
    return [pd.DataFrame(item.values(), list(item)) for item in (wrong, sizes) if item]
