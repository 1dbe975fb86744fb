"""Answering the keywords of R and statsmodels with our own."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from ssanova.errors import SSANOVAError, nearest

C = TypeVar("C", bound=type)
_SPELLINGS = {
    "weights weight": "Write freq_weights= for repeated rows, var_weights= for precisions or "
    "numbers of trials, or survey=Survey(weights) for sampling or inverse-probability weights, "
    "when you make the model.",
    "newdata new_data": "Write data=.",
    "type linear": "Write which='mean' or which='linear'; for terms call get_component(), and for "
    "survival curves survival().",
    "se_fit interval": "Call get_prediction(), and its se or conf_int().",
    "level conf_level": "Write alpha=, which is one minus the coverage.",
    "na_action": "Write missing='drop' or missing='raise'.",
    "link": "Pass a statsmodels family, as in sm.families.Binomial(sm.families.links.Probit()).",
    "design": "Write survey=ssanova.Survey(...).",
    "random re_formula groups": "Write (1|g) in the formula, or call fit(cov_type='cluster', "
    "cov_kwds={'groups': column}).",
    "cluster id robust": "Call fit(cov_type='HC0'), or fit(cov_type='cluster', "
    "cov_kwds={'groups': column}).",
    "re_form exclude": "Leave the grouping's column out of the data.",
    "strata status entry": "Write Surv(start, stop, event) ~ ... + strata(g) in the formula.",
    "method": "Pass it to fit(); for tied times write ties=.",
    "correlation rho AR_start cov_struct": "Add the term ar1(time), or ar1(time|series).",
    "eliminate": "Add the term strata(g).",
    "sigma_formula dispformula dformula": "Write dispersion='~ s(x)'.",
    "nu_formula": "Write skewness='~ s(x)', with family='lms'.",
    "sp": "Write fit(lambdas=).",
    "gamma": "Write fit('gcv', alpha=).",
    "maxiter tol disp control select discrete nthreads": "Leave it out: the fit needs no tuning.",
    "ref": "Write reference=.",
}
_ADVICE = {name: advice for names, advice in _SPELLINGS.items() for name in names.split()}


class _UnknownArgumentError(SSANOVAError, TypeError):
    pass


def _answering(function: Callable[..., Any], title: str) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters

    @wraps(function)
    def method(*positional: Any, **named: Any) -> Any:
        if "exog" in named and "data" in parameters and "data" not in named:
            named["data"] = named.pop("exog")
        for name in (name for name in named if name not in parameters):
            advice = _ADVICE.get(name.replace(".", "_")) or nearest(name, list(parameters)[1:], 0.8)
            raise _UnknownArgumentError(f"{title}() has no argument {name}=. {advice}")
        return function(*positional, **named)

    return method


def answers_habits(kind: C) -> C:
    """Let a class's methods take `exog` for `data`, and say how other keywords are spelt here."""
    for name, item in list(vars(kind).items()):
        if inspect.isfunction(item) and (name == "__init__" or not name.startswith("_")):
            setattr(kind, name, _answering(item, kind.__name__ if name == "__init__" else name))
    return kind
