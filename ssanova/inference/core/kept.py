"""What a likelihood works out from the rows for itself, and keeps in a saved model."""

from collections.abc import Callable, Mapping

from ssanova.likelihoods.likelihood import Likelihood
from ssanova.seams import seam


@seam
def findings(family: Likelihood) -> Mapping[str, Callable[..., object]]:
    """Return, by name, the functions of a fit whose results are kept."""
    return {}


@seam
def kept_agrees(family: Likelihood, kept: Mapping[str, object], size: int) -> bool:
    """Whether what was read from a file is whole, and fits a model of `size` coefficients."""
    return not kept
