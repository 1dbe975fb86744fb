"""Simulated studies with a known truth, for the study of claims."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import ssanova
from tests.studies.common import draw
from tests.studies.skewed import observed
from tests.support import fit

MEANS = {"binomial": expit, "gaussian": lambda eta: eta}
MEANS["cox"] = lambda eta: -np.expm1(-np.exp(eta))  # the risk by time 1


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
    imputations: list = field(default_factory=list)
    confounders: str = ""
    kink: float | None = None

    def fit(self, terms):
        formula = {"cox": "Surv(time, y) ~ {}", "conditional_logistic": "y ~ {} + strata(g)"}
        formula = formula.get(self.family, "y ~ {}").format(terms + self.confounders)
        fits = [
            fit(formula, one, self.family, **self.options)
            for one in self.imputations or [self.data]
        ]
        return ssanova.pool(fits) if self.imputations else fits[0]

    def standardised(self, values, others):
        """Return the population's means, for which many `others` of this design stand."""
        mean, rest = MEANS.get(self.family, np.exp), np.concatenate([item.rest for item in others])
        weights = np.concatenate([item.data.get("weight", item.rest**0) for item in others])
        return np.array([np.average(mean(self.curve(x) + rest), weights=weights) for x in values])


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
    "threshold": (lambda z: 10 * ndtr(z), lambda x: 0.3 * np.maximum(x - 7, 0), None),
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


def confounded_curve(size, family, frequency, rng):
    """x follows the wave that c has."""
    data = predictors("mild bend", rng.standard_normal((3, size)), rng)
    data["c"] = rng.uniform(0, 10, size)
    wave = np.sin(frequency * data["c"].to_numpy() / 10)
    data["x"] = 27 + 4.5 * wave + 0.6 * (data["x"] - 27)
    found = study("mild bend", data, family, 0.4 * wave - 0.5, lambda eta: draw(eta, family, rng))
    return replace(found, confounders=" + s(c)")


def threshold(rng):
    return replace(independent("threshold", 4000, "gaussian", 0, rng), kink=7)


def followed_up(data, eta, noise):
    """Add Weibull times, drawn from standard normal noise, to the data; return the events."""
    data["time"] = np.minimum((-np.log(ndtr(noise)) * np.exp(-eta)) ** (1 / 1.5), 1.5)
    return data["time"] < 1.5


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
        if family == "cox":
            return followed_up(data, eta, noise)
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


def time_to_event(exposure, size, baseline, rng):
    data = predictors(exposure, rng.standard_normal((3, size)), rng)

    def outcome(eta):
        death, lost = (rng.exponential(np.exp(-eta))) ** (1 / 1.5), rng.uniform(0.3, 2, size)
        data["time"] = np.minimum(death, lost)
        return death < lost

    return study(exposure, data, "cox", baseline, outcome)


def matched(exposure, sets, rng):
    """Sets of five, with one or more cases, that share a level of risk and a part of x."""
    g = np.repeat(np.arange(sets), 5)
    level = rng.standard_normal(sets)[g]
    normals = rng.standard_normal((3, len(g)))
    normals[0] = 0.5 * level + np.sqrt(0.75) * normals[0]
    data = predictors(exposure, normals, rng).assign(g=g)
    return study(
        exposure, data, "conditional_logistic", -1, lambda eta: draw(eta + level, "binomial", rng)
    )


def survey(exposure, family, rng):
    """NHANES's layout: 31 PSUs in 14 strata, each with its own population of 1,200.

    People are sampled by their outcome and by w, so the weights are informative.
    """
    stratum = np.repeat(np.arange(14), [3] * 3 + [2] * 11)
    g = np.repeat(np.arange(31), 1200)
    normals = 0.2 * rng.standard_normal((3, 31))[:, g] + 0.98 * rng.standard_normal((3, len(g)))
    data = predictors(exposure, normals, rng).assign(psu=g, stratum=stratum[g])
    noise = 0.15 * rng.standard_normal(31)[g] + 0.9887 * rng.standard_normal(len(g))

    def outcome(eta):
        if family == "cox":
            return followed_up(data, eta, noise)
        return eta + noise if family == "gaussian" else ndtr(noise) < expit(eta)

    found = study(
        exposure, data, family, -1.5, outcome, survey=ssanova.Survey("weight", "stratum", "psu")
    )
    high = data["y"] > data["y"].mean()
    chance = 0.05 * np.exp(
        0.7 * high + 0.3 * normals[2].clip(-2, 2) + rng.normal(0, 0.3, len(g)).clip(-1, 1)
    )
    sampled = rng.uniform(size=len(g)) < chance
    return replace(found, data=data.assign(weight=1 / chance)[sampled], rest=found.rest[sampled])


def imputed(exposure, share, rng, count=10):
    """A share of z is missing, more often where y is high; and of a, where w is."""
    found = independent(exposure, 500, "gaussian", 0, rng)
    data, size = found.data, len(found.data)
    absent = rng.uniform(size=(2, size)) < 2 * share * data[["w", "y"]].rank(pct=True).to_numpy().T
    x, knots = data["x"].to_numpy(), np.quantile(data["x"], [0.1, 0.3, 0.5, 0.7, 0.9])
    given = np.column_stack(
        [x**0, x, data["w"], np.log(data["w"]), np.log(x + 0.1), np.maximum(x[:, None] - knots, 0)]
    )

    def regression(columns, y, known):
        """Draw coefficients and a residual standard deviation from their posterior."""
        q, r = np.linalg.qr(columns[known])
        deviation = np.linalg.norm(y[known] - q @ (q.T @ y[known])) / np.sqrt(
            rng.chisquare(known.sum() - len(r))
        )
        return np.linalg.solve(
            r, q.T @ y[known] + deviation * rng.standard_normal(len(r))
        ), deviation

    y, a, z = (data[name].to_numpy() for name in "yaz")
    for _ in range(count):
        beta, deviation = regression(np.column_stack([a, given]), y, ~absent[0])
        odds = beta[0] * (y - given @ beta[1:] - beta[0] / 2) / deviation**2 + np.log(0.4 / 0.6)
        beta, deviation = regression(np.column_stack([y, given]), np.log(z), ~absent[1])
        drawn = np.exp(np.column_stack([y, given]) @ beta + rng.normal(0, deviation, size))
        columns = {
            "a": np.where(absent[0], rng.binomial(1, expit(odds)), a),
            "z": np.where(absent[1], drawn, z),
        }
        found.imputations.append(data.assign(**columns))
    return found


DESIGNS = {
    "mild bend": partial(independent, "mild bend", 1000, "binomial", -1),
    "U shape": partial(independent, "U", 1000, "binomial", -1),
    "log-normal": partial(independent, "log-normal", 1000, "binomial", -1),
    "skewed J": partial(independent, "skewed J", 2000, "binomial", -1),
    "heaped": partial(independent, "heaped", 500, "gaussian", 0),
    "zero-inflated": partial(independent, "zero-inflated", 800, "poisson", -0.5),
    "confounded": partial(confounded, 600, "binomial", 9),
    "confounded curve": partial(confounded_curve, 1000, "binomial", 9),
    "plateau, 150 rows": partial(independent, "plateau", 150, "gaussian", 0),
    "two dozen rows": partial(independent, "mild bend", 24, "gaussian", 0),
    "threshold": threshold,
    "rare events": partial(independent, "mild bend", 2500, "binomial", -4.2),
    "40 clusters": partial(clustered, "mild bend", [25] * 40, "binomial", 0.3),
    "unequal variances": partial(unequal_variances, "U", 0.2, {}),
    "the same, HC1": partial(unequal_variances, "U", 0.2, {"cov_type": "HC1"}),
    "overdispersed": partial(overdispersed, "U", "poisson", 0.2),
    "the same, NB": partial(overdispersed, "U", "negative_binomial", 0.5),
    "binned, 20,000": partial(independent, "log-normal", 20_000, "binomial", -2),
    "Cox": partial(time_to_event, "U", 800, -1),
    "Cox, log-normal": partial(time_to_event, "log-normal", 1500, -2),
    "matched sets": partial(matched, "mild bend", 250),
    "survey": partial(survey, "U", "binomial"),
    "imputed": partial(imputed, "U", 0.3),
}
# These played no part in tuning.
HELD_BACK = {
    "receptor": partial(independent, "receptor", 1500, "binomial", -0.5),
    "BMI": partial(independent, "BMI", 1500, "poisson", -1.5),
    "confounded counts": partial(confounded, 400, "poisson", 6),
    "confounded curve, Gaussian": partial(confounded_curve, 300, "gaussian", 14),
    "25 unequal clusters": partial(
        clustered, "log-normal", np.geomspace(8, 120, 25).astype(int), "gaussian", 0.6
    ),
    "survey, Cox": partial(survey, "log-normal", "cox"),
}
