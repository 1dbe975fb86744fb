"""The rows of the grid: each kind of model, and the study that it is fitted to."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import ssanova
from tests.support import model

SIZE, GROUPS = 288, 24


def people():
    """Groups of three matched sets of four, with an outcome for every family."""
    rng, row = np.random.default_rng(1), np.arange(SIZE)
    x, z, g = rng.uniform(size=SIZE), rng.normal(size=SIZE), rng.choice(list("abc"), SIZE)
    group, rater, years = row // 12, row % 23, rng.uniform(0.5, 2, SIZE)
    eta = 0.9 * np.cos(6 * x) + 0.4 * z + 0.3 * (g == "b") + rng.normal(0, 0.5, 23)[rater]
    death, counts = 1 + rng.exponential(4 * np.exp(-eta)), rng.poisson(years * np.exp(eta))
    columns = {"x": x, "z": z, "g": g, "years": years, "group": group, "set": row // 4}
    columns |= {"person": row, "rater": rater, "site": row % 2, "layer": group // 4, "start": 0.0}
    columns |= {
        "w": rng.uniform(1000, 3000, GROUPS)[group],
        "repeats": 1 + row // 4 % 3,
        "one": 1.0,
    }
    columns |= {
        "y": 3 + eta + rng.normal(0, 0.6, SIZE),
        "binary": rng.binomial(1, expit(1.5 * eta)),
    }
    columns |= {"count": counts, "spread": rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, SIZE))}
    columns |= {"positive": rng.gamma(8, np.exp(eta / 2) / 8), "amount": rng.gamma(counts, 1.0)}
    columns |= {"t": np.minimum(death, 6), "died": 1 * (death < 6)}
    columns["status"] = columns["died"] * (1 + (rng.uniform(size=SIZE) < expit(z - 1)))
    columns |= {"dose": rng.uniform(size=SIZE), "day": row}
    columns["grade"] = np.digitize(1.5 * eta + rng.logistic(size=SIZE), [-0.7, 0.9])
    columns |= {f"r{k}": columns["w"] * (group % 12 != k) * 12 / 11 for k in range(12)}
    return pd.DataFrame(columns)


FAMILIES = {
    "gaussian": ("y", {}),
    "binomial": ("binary", {}),
    "quasibinomial": ("binary", {}),
    "poisson": ("count", {"exposure": "years"}),
    "quasipoisson": ("count", {"exposure": "years"}),
    "negative_binomial": ("spread", {}),
    "gamma": ("positive", {}),
    "inverse_gaussian": ("positive", {}),
    "tweedie": ("amount", {"family": sm.families.Tweedie(var_power=1.5)}),
    # Efron's rule depends on whether tied events are one person's, so repeats would change it.
    "cox": ("Surv(t, died)", {"terms": ("strata(site)",), "ties": "breslow"}),
    "fine_gray": ("Surv(t, status)", {"terms": ("strata(site)",), "ties": "breslow", "event": 1}),
    "conditional_logistic": ("binary", {"terms": ("strata(set)",)}),
    "conditional_poisson": (
        "count",
        {"family": "poisson", "exposure": "years", "terms": ("strata(group)",)},
    ),
    "ordinal": ("grade", {}),
    "multinomial": ("grade", {}),
    "lms": ("positive", {"dispersion": "~ z"}),
}
REPLICATES = ssanova.Survey("w", replicates=[f"r{k}" for k in range(12)], replicate_type="jk1")
DESIGNS = {
    "robust": {"cov_type": "HC0"},
    "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": "group"}},
    "survey": {"survey": ssanova.Survey("w", "layer", "group")},
    "replicates": {"survey": REPLICATES},
    "mixed": {"terms": ("(1|rater)",)},
    "pooled": {},
    "serial": {"terms": ("ar1(person|rater)",)},
    "lagged": {"terms": ("lagged(s(dose), 2, day)",)},
    "competing": {"outcome": "Surv(t, status)", "event": 1},
    "dispersed": {"dispersion": "~ s(x)"},
}
# A family, and then its designs.
KINDS = [
    *FAMILIES,
    "gaussian robust",
    "gaussian mixed",
    "gaussian mixed pooled",
    "gaussian replicates",
    "binomial robust pooled",
    "binomial clustered",
    "binomial survey",
    "binomial survey pooled",
    "binomial mixed",
    "poisson clustered",
    "negative_binomial pooled",
    "cox robust",
    "cox clustered",
    "cox survey",
    "cox replicates",
    "cox mixed",
    "cox pooled",
    "cox clustered pooled",
    "cox competing",
    "cox competing robust",
    "cox competing clustered",
    "cox competing replicates",
    "cox competing mixed",
    "cox competing pooled",
    "fine_gray clustered pooled",
    "fine_gray survey",
    "fine_gray mixed",
    "conditional_logistic clustered",
    "conditional_logistic survey",
    "conditional_logistic mixed",
    "conditional_logistic pooled",
    "conditional_poisson clustered pooled",
    "conditional_poisson survey",
    "gaussian serial mixed",
    "poisson serial lagged pooled",
    "conditional_logistic lagged survey",
    "cox competing lagged clustered",
    "ordinal mixed",
    "ordinal clustered pooled",
    "multinomial robust",
    "multinomial lagged replicates",
    "gaussian dispersed lagged robust pooled",
    "gamma dispersed clustered",
    "lms survey",
]
# Kinds that cannot be fitted, with the remedy that their refusal names.
UNFITTED = {
    "gaussian mixed robust": "use one",
    "binomial mixed clustered": "use one",
    "binomial mixed survey": "groups as psu=",
    "binomial mixed replicates": "groups as psu=",
    "binomial survey clustered": "Leave out cov_type",
    "binomial survey robust": "Leave out cov_type",
    "conditional_logistic robust": "sets as groups",
    "gaussian serial robust": "use one",
    "gaussian serial clustered": "use one",
    "gaussian serial survey": "use one",
    "negative_binomial serial": "use family='quasipoisson'",
    "conditional_poisson serial": "in place of any strata",
    "conditional_logistic serial": "cov_type='cluster'",
    "cox serial": "cov_type='cluster'",
    "ordinal serial": "cov_type='cluster'",
    "multinomial mixed": "cov_type='cluster'",
    "lms mixed": "cov_type='cluster'",
    "gaussian dispersed mixed": "cov_type='cluster'",
    "gaussian dispersed serial": "cov_type='cluster'",
    "quasipoisson dispersed": "cov_type='HC1'",
    "ordinal dispersed": "cov_type='HC1'",
    "cox dispersed": "cov_type='HC1'",
}


@dataclass(frozen=True)
class Study:
    """A kind of model and its data. Requests are put in the units that `stretch` gives the data.

    `change` is applied to each imputation, and `combine` adds up the values of a person's rows.
    """

    kind: str
    outcome: str
    terms: tuple
    options: dict
    change: object = pd.DataFrame.copy
    imputations: tuple = (0, 1, 2)
    stretch: float = 1.0
    combine: str = "mean"
    base: pd.DataFrame = field(default_factory=people)

    @classmethod
    def of(cls, kind):
        family, *designs = kind.split()
        outcome, options = FAMILIES[family]
        parts = [{"family": family} | options, *(DESIGNS[name] for name in designs)]
        terms = ("s(x)", "z", "g", *(term for part in parts for term in part.get("terms", ())))
        merged = {key: value for part in parts for key, value in part.items() if key != "terms"}
        return cls(kind, merged.pop("outcome", outcome), terms, merged)

    def has(self, *traits):
        return bool(set(traits) & set(self.kind.split()))

    def but(self, **options):
        """Return the study with other options; None takes one away."""
        merged = {
            key: value for key, value in (self.options | options).items() if value is not None
        }
        return replace(self, options=merged)

    @property
    def level(self):
        """The argument for what is asked of one level at a time."""
        return {"level": 2} if self.has("ordinal", "multinomial") else {}

    @property
    def data(self):
        return self.change(self.base)

    def _models(self):
        """Return a model of each imputation, or of the data, and the arguments of their fits."""
        seeds = self.imputations * self.has("pooled")
        frames = [self.change(imputed(self.base, seed)) for seed in seeds] or [self.data]
        formula = f"{self.outcome} ~ {' + '.join(self.terms)}"
        models, options = zip(*(model(formula, it, **self.options) for it in frames), strict=True)
        return models, options[0]

    def fitted(self):
        models, options = self._models()
        fits = [item.fit(**options) for item in models]
        return ssanova.pool(fits) if self.has("pooled") else fits[0]

    def subgroups(self):
        models, options = self._models()
        return ssanova.subgroups(models, "z", "g", **options, **self.level)


def imputed(data, seed):
    rng, known = np.random.default_rng(seed), data["person"] % 5 > 0
    drawn = {"x": rng.uniform(0.1, 0.9, SIZE), "z": rng.normal(size=SIZE)}
    drawn["t"] = np.where(data["died"], np.floor(data["t"]) + rng.uniform(size=SIZE), 6)
    return data.assign(**{name: data[name].where(known, drawn[name]) for name in drawn})
