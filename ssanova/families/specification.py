"""Families from their names and from statsmodels' objects, which serve as specifications only."""

from __future__ import annotations

from typing import Any

from ssanova.errors import SSANOVAError, check_positive, nearest
from ssanova.families.family import POWERS, Family
from ssanova.families.links import IDENTITY, LOG, LOGIT, Link

NAMED = {
    "gaussian": Family("gaussian", IDENTITY),
    "binomial": Family("binomial", LOGIT),
    "poisson": Family("poisson", LOG, 1.0),
    "gamma": Family("gamma", LOG, 2.0),
    "inverse_gaussian": Family("inverse_gaussian", LOG, 3.0),
    "negative_binomial": Family("negative_binomial", LOG, 0.5, estimate_shape=True),
    "quasibinomial": Family("binomial", LOGIT, quasi=True),
    "quasipoisson": Family("poisson", LOG, 1.0, quasi=True),
}
CLASS_NAMES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
    "negative_binomial": "NegativeBinomial",
    "tweedie": "Tweedie",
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


def resolve_family(family: Any) -> Family:
    """Return the family for a name or a statsmodels family object."""
    if isinstance(family, str):
        key = family.strip().lower().replace(" ", "_").replace("-", "_").replace(".", "_")
        if key not in NAMED:
            raise SSANOVAError(f"There is no family {family!r}. {nearest(family, NAMED)}")
        return NAMED[key]
    kinds = {name: key for key, name in CLASS_NAMES.items()}
    distribution = kinds.get(_from_statsmodels(family))
    if distribution is None:
        raise SSANOVAError(
            f"family={family!r} is neither a name nor a statsmodels family object. "
            "Write, for example, family='binomial' or family=sm.families.Binomial()."
        )
    shape = POWERS.get(distribution, 0.0)
    if distribution == "negative_binomial":
        check_positive("alpha", family.alpha)
        shape = float(family.alpha)
    if distribution == "tweedie":
        shape = float(family.var_power)
        if not 1 < shape < 2:
            raise SSANOVAError(
                f"Tweedie(var_power={shape:g}) needs a power between 1 and 2. For 1, 2 or 3 use "
                "family='quasipoisson', 'gamma' or 'inverse_gaussian'."
            )
    return Family(distribution, _link(family.link), shape)
