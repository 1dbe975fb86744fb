"""Finding the caller's own functions, and answering for those that cannot be called."""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from ssanova.errors import SSANOVAError
from ssanova.formula.functions import BUILT_IN, LEARNING, is_built_in
from ssanova.formula.terms import LAG_ADVICE, SYNTAX

# NumPy's row-wise functions need no import, which a worker process would lack.
_MODULES = {"np": np, "numpy": np}

_HABITS = {
    "pspline lo loess smooth.spline sm tp ps pb fp mfp": "Write s(x), whose smoothness is chosen.",
    "nsk naturalSpline bSpline mSpline": "Write ns(x, 4) or bs(x, 4); or s(x).",
    "pol polym": "Write poly(x, 2).",
    "lsp lspline": "Write bs(x, degree=1, knots=c(20, 40)).",
    "cut2 ntile qcut": "Write cut(x, quantile(x)).",
    "tt tvc": "For an effect that varies with time write x + s(time):x.",
    "cluster": "Leave it out, and call fit(cov_type='cluster', cov_kwds={'groups': column}).",
    "frailty frailty.gaussian frailty.gamma Error re random": "Write (1|g).",
    "lag Lag dplyr.lag shift L onebasis": f"{LAG_ADVICE} For one lag alone, make it a column.",
    "strat": "Write strata(g).",
    "ordered as.ordered scored": "Make the column an ordered pandas.Categorical, and write s(g).",
    "catg as.character": "Write C(g).",
    "as.integer as.double": "Write as.numeric(x).",
    "paste paste0": "Write interaction(a, b).",
}
_OURS = ("offset", "strata", "C", "factor", "relevel", "cbind", "Surv")
_ADVICE = {name: advice for names, advice in _HABITS.items() for name in names.split()}
# A caller's own function of one of these names comes before ours.
_LATER = ("cut", "interaction", "seq", "quantile")


def _advice(name: str) -> str:
    if name in (*_OURS, *SYNTAX):
        return "It cannot stand inside another call."
    if name.endswith(".isin"):
        return f"Write I({name.removesuffix('.isin')} %in% c('a', 'b'))."
    close = get_close_matches(name, [*BUILT_IN, *LEARNING], 1, 0.82)
    return _ADVICE.get(name) or (
        f"If it is your own, pass it as functions={{{name!r}: ...}}; or compute it as a column "
        "first." + "".join(f" Did you mean {item!r}?" for item in close)
    )


def find_functions(names: Iterable[str], scope: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """Look up, in the caller's scope, each function that is not built in."""
    found = {}
    for name in names:
        if is_built_in(name) and not (name in _LATER and callable(scope.get(name))):
            continue
        head, *attributes = name.split(".")
        item = scope.get(head, _MODULES.get(head))
        for attribute in attributes:
            item = None if attribute.startswith("_") else getattr(item, attribute, None)
        item = scope.get(name, item)
        if head not in scope and name not in scope and not isinstance(item, np.ufunc):
            item = None
        if not callable(item) or name in _OURS or (name in SYNTAX and SYNTAX[name].reserved):
            raise SSANOVAError(f"The formula cannot call {name}() here. {_advice(name)}")
        found[name] = item
    return found
