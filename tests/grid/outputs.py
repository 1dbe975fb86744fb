"""The columns of the grid: each public method, as labelled numbers, and where it has none.

A name's first word is the public name that it covers.
"""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ssanova

TIMED = ("cox", "fine_gray")


class Request:
    """A fit, with rows and values to ask it about, in its study's units."""

    def __init__(self, results, study):
        self.results, self.study, self.unit = results, study, study.stretch
        rows = study.base.iloc[5:288:24].drop(columns="day")
        self.new = rows.assign(x=self.x(np.linspace(0.15, 0.85, 12)), t=rows["t"] * self.unit)
        self.lagged = "dose" if study.has("lagged") else "z"
        self.z = "2: z" if study.has("multinomial") else "z"
        self.time = {"time": 4 * self.unit} if study.has(*TIMED) else {}

    def x(self, values):
        return np.multiply(values, self.unit)

    def by_person(self, values):
        return values.groupby(level=0).agg(self.study.combine)

    def standardized(self, measure, per=1, **arguments):
        arguments = {"data": self.new, **self.time, **arguments}
        return pair(self.results.standardize("z", [1], measure=measure, **arguments), per)


def pair(estimate, per=1):
    return pd.DataFrame({"value": estimate.predicted / per, "se": estimate.se / per})


def drawn(figure, request):
    return np.concatenate([line.get_ydata() for ax in figure.axes for line in ax.lines] or [[]])


def contours(figure, request):
    return figure.axes[0].collections[0].levels


def report(r):
    with tempfile.TemporaryDirectory() as folder:
        r.results.report(path := Path(folder) / "report.html")
        return len(re.findall("<table", path.read_text(encoding="utf-8")))


def evaluation(r):
    found = r.results.evaluate(r.study.data)
    measures = {"loss": found.log_loss, "concordance": found.concordance or 0}
    return pd.concat([pd.Series(measures), found.calibration["observed"]])


def skill(r):
    return r.results.evaluate(r.study.data, groups="group", **r.time).summary_frame()


def validation(r):
    return r.results.validate(
        2, groups="rater" if r.study.has("serial") else None, **r.time
    ).summary_frame()


def calibration(r):
    return r.results.evaluate(r.study.data).calibration[["lower", "upper"]]


def header(r):
    """The summary's totals, which must count what they say that they count."""
    facts = r.results.summary().header["value"]
    facts = facts[facts.index.isin(["Events", "Person-time", "NB alpha"])]
    numbers = facts.str.extract(r"([0-9][0-9,.]*)")[0].str.replace(",", "").astype(float)
    powers = (facts.index == "Person-time") * 1 + facts.str.contains("in the population")
    return numbers / r.unit**powers


def attribute(name):
    return lambda r: getattr(r.results, name)


def by_row(name):
    return lambda r: r.by_person(getattr(r.results, name))


def curve(r, **level):
    return r.results.effect_curve("x", r.x(0.5), values=r.x(np.linspace(0.1, 0.9, 9)), **level)


def additive(r):
    exposures = {"z": (-0.5, 1), "x": r.x([0.5, 0.1])}
    return r.results.additive_interaction(
        exposures, data=r.new.assign(g="b"), **r.time, **r.study.level
    )


def coefficients(r):
    return pd.DataFrame({"value": r.results.params, "se": r.results.bse})


COEFFICIENTS = {
    "params": coefficients,
    **{name: attribute(name) for name in ("bse", "tvalues", "pvalues", "fmi")},
    "conf_int": lambda r: r.results.conf_int(),
    "cov_params": lambda r: r.results.cov_params().loc[r.z, r.z],
    "debiased": lambda r: r.results.debiased().rename(columns={"coef": "value"})[["value", "se"]],
    "t_test": lambda r: r.results.t_test(f"{r.z} = 0.1").tvalue,
    "wald_test": lambda r: r.results.wald_test(f"{r.z} = 0.1", use_f=False).statistic,
    "anova": lambda r: r.results.anova()["p"],
    "anova of curvature": lambda r: r.results.anova().at["s(x)", "p_nonlinear"],
    "test_proportional_hazards": lambda r: r.results.test_proportional_hazards()["p"],
    "test_proportional_odds": lambda r: r.results.test_proportional_odds()["p"],
    "variance_components": attribute("variance_components"),
    "random_effects": lambda r: r.results.random_effects.get("rater", ()),
    "edf": attribute("edf"),
    "df_model": attribute("df_model"),
    "nb_alpha": lambda r: r.results.nb_alpha or (),
    "converged": lambda r: r.results.converged or np.nan,
}
COMPARISONS = {
    "contrast": lambda r: pair(r.results.contrast(r.new[1:], r.new[:1])),
    "derivative": lambda r: pair(r.results.derivative("x", r.new), 1 / r.unit),
    "effect_curve": lambda r: pair(curve(r)),
    "effect_curve debiased": lambda r: pair(
        r.results.effect_curve("z", 0, values=[1], debiased=True)
    ),
    "ratio_curve": lambda r: pair(r.results.ratio_curve("g", "b", values=["a", "c"])),
    "lag_curve": lambda r: pair(r.results.lag_curve(r.lagged, 0.9, 0.5)),
    "table": lambda r: ssanova.table(r.results, "x", r.x([0.2, 0.8]), r.x(0.5)).estimates.values,
    "standardize a ratio": lambda r: r.standardized("ratio", reference=0, data=r.new.assign(g="b")),
    "standardize a rate": lambda r: r.standardized("rate"),
    "standardize the rmst": lambda r: r.standardized("rmst", r.unit),
    "survival": lambda r: pair(r.results.survival(r.new[:3], np.array([2, 5]) * r.unit)),
    "survival at the events": lambda r: pair(r.results.survival(r.new[:1]))[20::40],
    "cumulative_hazard": lambda r: pair(r.results.cumulative_hazard(r.new[:2], [3 * r.unit])),
    "standardize": lambda r: r.standardized("mean"),
    "standardize a difference": lambda r: r.standardized("difference", reference=0),
    "standardize the sample": lambda r: r.standardized("mean", data=None, population="fixed"),
    "scenarios as sampled": lambda r: pair(
        r.results.scenarios({"capped": {"z": lambda z: z.clip(upper=1)}}, by="site", **r.time)
    ),
    "average_slope": lambda r: pair(r.results.average_slope("x", data=r.new, **r.time), 1 / r.unit),
    "additive_interaction": additive,
    "cumulative_incidence": lambda r: pair(r.results.cumulative_incidence(r.new[:2], [4 * r.unit])),
    "causes": lambda r: [own.params["z"] for own in r.results.causes.values()],
}
# These depend on how the rows are spread, since they are centred on them, or rank them.
CENTRED = {
    "predict": lambda r: r.results.predict(r.new),
    "get_prediction": lambda r: pair(r.results.get_prediction(r.new)),
    "get_component": lambda r: pair(r.results.get_component("s(x)", r.new)),
    "project": lambda r: r.results.project("s(x) + g"),
    "concurvity": lambda r: r.results.concurvity(),
    "evaluate": evaluation,
    "concordance": attribute("concordance"),
    "resid_martingale": by_row("resid_martingale"),
    "resid_response": by_row("resid_response"),
}
BY_ROW = {name: by_row(name) for name in ("fittedvalues", "resid_pearson", "resid_deviance")}
BY_ROW["get_prediction of an observation"] = lambda r: r.results.get_prediction(r.new).conf_int(
    obs=True
)
LIKELIHOOD = {
    **{name: attribute(name) for name in ("deviance", "null_deviance", "llf", "aic", "bic")},
    "compare": lambda r: ssanova.compare(r.results, r.results)["aic"],
    "summary": header,
}
SIZES = {
    **{name: attribute(name) for name in ("nobs", "df_resid", "pearson_chi2", "scale", "score")},
    "lambdas": lambda r: np.log(r.results.lambdas),
    "evaluate with intervals": calibration,
    "evaluate by its measures": lambda r: skill(r)[["value", "se"]],
    "centiles": lambda r: r.results.centiles(r.new, [10, 50]),
    "get_centiles": lambda r: pair(r.results.get_centiles(r.new, [10, 50])),
    "zscores": lambda r: r.results.zscores(r.new),
    "df_design": lambda r: r.results.df_design or (),
}
# Draws depend on the signs of the features, so two fits of one model agree only in distribution.
RANDOM = {
    "sample": lambda r: r.results.sample(5, r.new, "linear"),
    "effect_curve at once": lambda r: curve(r).conf_int(simultaneous=True),
    "effect_curve at its minimum": lambda r: curve(r, **r.study.level).minimum()[:3],
}
TEXT = {
    "model": lambda r: len(r.results.model.exog_names),
    "method": lambda r: len(r.results.method),
    "cov_type": lambda r: len(r.results.cov_type),
    "mle_retvals": lambda r: r.results.mle_retvals["iterations"],
    "with_labels": lambda r: r.results.with_labels({"x": "Dose"}).params,
}
PICTURES = {
    "plot": lambda r: drawn(r.results.plot("s(x)"), r),
    "plot with residuals": lambda r: drawn(r.results.plot("s(x)", residuals=True), r),
    "plot_proportional_hazards": lambda r: drawn(r.results.plot_proportional_hazards(), r),
    "plot_sections": lambda r: drawn(r.results.plot_sections("x"), r),
    "plot_surface": lambda r: contours(r.results.plot_surface("x", "z", **r.study.level), r),
    "plot_criterion": lambda r: len(drawn(r.results.plot_criterion(), r)),
    "plot_diagnostics": lambda r: drawn(r.results.plot_diagnostics(), r),
    "plot_centiles": lambda r: drawn(r.results.plot_centiles("x", 50), r),
    "plot_worms": lambda r: drawn(r.results.plot_worms("x", 1, r.study.data), r),
    "report": report,
    "validate": validation,
    "subgroups": lambda r: r.study.subgroups().estimates[["estimate", "lower", "upper"]],
}
NUMBERS = COEFFICIENTS | COMPARISONS | CENTRED | BY_ROW | LIKELIHOOD | SIZES
OUTPUTS = NUMBERS | RANDOM | TEXT | PICTURES

PARTIAL = (*TIMED, "conditional_logistic")
LEVELS, SPREAD = ("ordinal", "multinomial"), ("lms", "dispersed")
CENTILES = ["centiles", "get_centiles", "zscores", "plot_centiles", "plot_worms"]
SURVEYS = ("survey", "replicates")
QUASI = ("quasibinomial", "quasipoisson")
STANDARDIZED = [
    name for name in OUTPUTS if name.startswith(("standardize", "scenarios", "average"))
]
REFITTED = ["validate", "project", "plot with residuals", "plot_proportional_hazards"]
JUDGED = [name for name in OUTPUTS if name.startswith(("evaluate", "validate"))]
NEED_ROWS = [*BY_ROW.keys() - {"get_prediction of an observation"}, "standardize the sample"]
NEED_ROWS += ["resid_martingale", "resid_response", "plot_criterion", "plot_diagnostics"]
NEED_ROWS += ["scenarios as sampled"]


def refusal(name, study):
    """Return the remedy that a cell's refusal names, or None if it has an answer."""
    has = study.has
    table = [
        (STANDARDIZED, has("conditional_logistic"), "Use ratio_curve"),
        (["standardize the rmst"], not has(*TIMED), "Choose from 'mean'"),
        (["standardize a rate"], has(*TIMED), "Choose from 'mean'"),
        (["standardize a rate"], "exposure" not in study.options, "Use measure='mean'"),
        (["test_proportional_odds"], not has("ordinal"), "family='ordinal'"),
        (CENTILES, not has("gaussian", "gamma", "inverse_gaussian", "lms"), "or 'lms'"),
        (["get_centiles"], not has(*SPREAD), "dispersion='~ 1'"),
        (["lag_curve"], not has("lagged"), "Write lagged"),
        (["ratio_curve"], has("gaussian"), "Use effect_curve"),
        (
            [
                "survival",
                "survival at the events",
                "cumulative_hazard",
                "cumulative_incidence",
                "test_proportional_hazards",
                "plot_proportional_hazards",
            ],
            not has(*TIMED),
            "family='cox'",
        ),
        (
            ["survival", "survival at the events", "standardize the rmst"],
            has("fine_gray"),
            "family='cox'",
        ),
        (
            ["get_prediction of an observation"],
            has("binomial", "tweedie", *QUASI, *PARTIAL, *LEVELS)
            or (has("serial") and has("poisson")),
            "without obs=True",
        ),
        (JUDGED, has("pooled"), "each of those that you pooled"),
        (REFITTED, has("loaded"), "Fit it again"),
        (["validate"], has("conditional_poisson"), "Use evaluate"),
        (["effect_curve debiased"], has("loaded"), "Fit it again"),
        (NEED_ROWS, has("loaded"), r"predict\(data\)|as data="),
    ]
    return next((remedy for names, applies, remedy in table if name in names and applies), None)


def is_blank(name, study):
    """Whether a cell is NaN, because the model has no such quantity."""
    has = study.has
    table = [
        (["llf", "aic", "bic", "compare"], has("pooled", "serial", *QUASI, *SURVEYS)),
        (["concordance"], not has(*PARTIAL)),
        (["pearson_chi2"], has(*PARTIAL)),
    ]
    return any(name in names and applies for names, applies in table)
