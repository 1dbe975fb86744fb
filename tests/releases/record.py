"""A user's program, and what a release made of it: python -m tests.releases.record

Run it once, at a release, to add that release's folder. Never remake an old one.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import statsmodels.api as sm

import ssanova
import ssanova.sklearn
from tests.support import fit, mixed_data

FOLDER = Path(__file__).parent
PROBIT = sm.families.Binomial(sm.families.links.Probit())
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
REML = {"method": "reml"}
# Every method is named, so none of these fits may move.
MODELS = {
    "gacv": ("binary ~ s(x)*s(z) + g", "binomial", {"method": "gacv"}),
    "reml": ("y ~ s(x)*g + s(w, period=1) + log(t)", "gaussian", {"method": "reml", "use_t": True}),
    "gcv": ("y ~ s(x, z) + C(g, Sum)", "gaussian", {"method": "gcv", "alpha": 1.4}),
    "ubr": ("count ~ s(x) + s(o) + z", "poisson", {"method": "ubr", "exposure": "t"}),
    "bayes": ("cbind(events, others) ~ s(x) + s(z)", "binomial", {"method": "bayes"}),
    "press": ("y ~ s(x) + ridge(z, w)", "gaussian", {"method": "press", "var_weights": "t"}),
    "kfold": ("positive ~ s(x) + z", "gamma", {"method": "kfold", **CLUSTER}),
    "rangacv": ("binary ~ s(x) + z", "binomial", {"method": "rangacv", "basis": "cluster"}),
    "shape": ("spread ~ g + s(x):g", "negative_binomial", {"method": "reml", "freq_weights": "f"}),
    "fixed": ("binary ~ s(x)*z", PROBIT, {"lambdas": {"s(x)": 1e-4, "s(x):z": 1e-2}}),
    "glm": ("binary ~ scale(x)*h + I(z > 0.5)", "poisson", {"cov_type": "HC0"}),
    "cox": ("Surv(t, binary) ~ s(x) + z + strata(h)", "cox", REML),
    "late": ("Surv(I(t*w), t, binary) ~ s(x) + g", "cox", REML | CLUSTER),
    "matched": ("binary ~ s(x) + z + strata(I(id %% 10))", "conditional_logistic", REML),
    "slopes": ("y ~ s(x) + z + (w|id)", "gaussian", REML),
    "intercepts": ("count ~ s(x) + z + (1|id)", "poisson", REML),
    "survey": ("binary ~ s(x) + g", "binomial", REML | {"survey": ssanova.Survey("t", None, "id")}),
    "bases": ("y ~ s(x, penalty='local') + ns(z, 3)", "gaussian", REML),
    "competing": ("Surv(t, status) ~ s(x) + z", "cox", REML | {"event": 1}),
    "fine_gray": ("Surv(t, status) ~ s(x) + z", "fine_gray", REML | {"event": 1}),
    "serial": ("y ~ s(x) + z + ar1(day)", "gaussian", REML),
    "lagged": ("count ~ s(x) + lagged(s(z), 3, day)", "poisson", REML),
    "sets": ("count ~ s(x) + z + strata(id)", "poisson", REML),
    "ordinal": ("grade ~ s(x) + z", "ordinal", REML),
    "multinomial": ("grade ~ s(x) + z", "multinomial", REML),
    "dispersion": ("y ~ s(x) + z", "gaussian", REML | {"dispersion": "~ s(w)"}),
    "lms": ("positive ~ s(x) + z", "lms", REML | {"dispersion": "~ w", "skewness": "~ 1"}),
}
# The default may improve, so these are held only to opening as they were saved.
DEFAULTS = {
    "default": ("binary ~ s(x)*s(positive) + s(C(id))", "binomial", {}),
    "grades": ("grade ~ s(x) + z + (1|id)", "ordinal", {}),
    "frailties": ("Surv(t, binary) ~ s(x) + (1|id)", "cox", {}),
}


def rows():
    data = mixed_data()
    status, grade = data["binary"] * (1 + (data["h"] == "v")), data["events"].clip(upper=2)
    return data.assign(status=status, grade=grade, day=data.index)


def imputed(seed):
    data = mixed_data()
    data.loc[:19, "z"] = np.random.default_rng(seed).uniform(size=20)
    return data


def fitted(name):
    if name == "pooled":
        return ssanova.pool([fit("y ~ s(x) + z", imputed(seed)) for seed in range(3)])
    formula, family, options = (MODELS | DEFAULTS)[name]
    return fit(formula, rows(), family, **options)


def estimates_of(results):
    new, formula = rows()[::25], results.model.formula
    if "lagged" in formula:  # these rows have no history
        return {name: results.ratio_curve(name, 0.5, values=[0.2, 0.8]) for name in "xz"}
    estimates = {
        "link": results.get_prediction(new, "linear"),
        "mean": results.get_prediction(new),
        "slope": results.derivative("x", new),
        "contrast": results.contrast(new[1:], new[:1]),
    }
    if "status" in formula:
        estimates["incidence"] = results.cumulative_incidence(new[:2], [1, 1.5])
    elif formula.startswith("Surv"):
        estimates["survival"] = results.survival(new[:2], [1, 1.5])
    elif "strata" not in formula:
        estimates["standardised"] = results.standardize("x", [0.2], measure="difference", data=new)
    if "dispersion: Intercept" in results.params:
        estimates["centiles"] = results.get_centiles(new, [3, 97])
    return estimates


def outputs(results):
    """Estimates with their standard errors, and other numbers."""
    estimates = estimates_of(results)
    pairs = {name: (item.predicted, item.se) for name, item in estimates.items()}
    pairs["params"] = (results.params, results.bse)
    numbers = {
        "edf": [results.edf.sum()],
        "fit": [results.deviance, results.null_deviance, results.score, results.scale],
        "p": results.anova()["p"],
    }
    return {
        "names": [list(item.index) for item in (results.params, results.edf, results.lambdas)],
        "estimates": {name: np.array(pair).tolist() for name, pair in pairs.items()},
        "numbers": {name: list(map(float, values)) for name, values in numbers.items()},
    }


def public_objects():
    """Yield each public object and member, with its dotted name."""
    for module in (ssanova, ssanova.datasets, ssanova.sklearn):
        for short in set(module.__all__) - {"__version__", "datasets"}:
            name, item = f"{module.__name__}.{short}", getattr(module, short)
            yield name, item
            if inspect.isclass(item) and not issubclass(item, Exception):
                own = [kind for kind in item.__mro__ if kind.__module__.startswith("ssanova")]
                for key in {key for kind in own for key in vars(kind) if key[0] != "_"}:
                    if not key.endswith("_request"):  # scikit-learn adds these
                        yield f"{name}.{key}", getattr(item, key)


def signatures():
    """The name, kind and default of each argument of everything that users call."""
    constructors = ("SSANOVA", "SSANOVAClassifier", "SSANOVARegressor")
    return {
        name: [
            [item.name, item.kind.name, repr(item.default)]
            for item in inspect.signature(value).parameters.values()
        ]
        if inspect.isroutine(value) or name.endswith(constructors)
        else []
        for name, value in sorted(public_objects())
    }


if __name__ == "__main__":
    folder = FOLDER / ssanova.__version__
    folder.mkdir()
    record = {}
    for key in (*MODELS, *DEFAULTS, "pooled"):
        found = fitted(key)
        found.save(folder / f"{key}.ssanova")
        record[key] = outputs(found)
    (folder / "outputs.json").write_text(json.dumps(record))
    (folder / "signatures.json").write_text(json.dumps(signatures()))
