"""Families from their names and from statsmodels' objects, which serve as specifications only."""

from typing import Any

from ssanova.errors import SSANOVAError, nearest
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.likelihoods.links import Link
from ssanova.seams import subclasses

KINDS: dict[str, type[Likelihood]] = {
    kind.distribution: kind
    for kind in subclasses(Likelihood, "ssanova.likelihoods", "ssanova.outcomes")
    if "distribution" in vars(kind)
}
NAMED: dict[str, Likelihood] = {
    name: kind(**fields) for kind in KINDS.values() for name, fields in kind.names.items()
}

_ELSEWHERE = dict.fromkeys(NAMED, "") | {
    "gaussian": "normal linear ols",
    "binomial": "logistic logit bernoulli binary",
    "negative_binomial": "nb negbin nbinom nbinom2 negativebinomial",
    "cox": "cox_ph coxph survival phreg",
    "fine_gray": "finegray fine_and_gray crr subdistribution",
    "conditional_logistic": "clogit",
    "ordinal": "ocat polr ordered ologit cumulative proportional_odds",
    "multinomial": "multinom mnlogit mlogit nominal categorical",
    "lms": "bccg bccgo",
}


def _from_statsmodels(thing: object) -> str:
    """Return the exact class name: several of statsmodels' links subclass an unrelated one."""
    kind = type(thing)
    return kind.__name__ if kind.__module__.startswith("statsmodels.") else ""


def _link(link: Any) -> Link:
    name = _from_statsmodels(link).lower()
    if name in ("logit", "probit", "cloglog", "loglog", "cauchy", "log", "logc"):
        return Link(name)
    if name in ("negativebinomial", "nbinom"):
        return Link("nbinom", float(link.alpha))
    if name and hasattr(link, "power") and link.power:
        return Link("power", float(link.power))
    raise SSANOVAError(
        f"The link {type(link).__name__} is not supported. Use statsmodels' Identity, Log, Logit, "
        "Probit, CLogLog, LogLog, LogC, Cauchy, Sqrt, InversePower, InverseSquared or Power."
    )


def resolve_family(family: Any) -> Likelihood:
    """Return the family for a name or a statsmodels family object."""
    if isinstance(family, str):
        key = family.strip().lower().replace(" ", "_").replace("-", "_").replace(".", "_")
        if key not in NAMED:
            word = key.removesuffix("()")
            ours = [name for name, others in _ELSEWHERE.items() if word in (name, *others.split())]
            advice = f"Write {ours[0]!r}." if ours else nearest(family, NAMED, 0.75)
            raise SSANOVAError(f"There is no family {family!r}. {advice}")
        return NAMED[key]
    kinds = {kind.statsmodels: kind for kind in KINDS.values() if kind.statsmodels}
    if (kind := kinds.get(_from_statsmodels(family))) is None:
        raise SSANOVAError(
            f"family={family!r} is neither a name nor a statsmodels family object. "
            "Write, for example, family='binomial' or family=sm.families.Binomial()."
        )
    return kind(_link(family.link), kind.shape_of(family))
