"""The kinds of term, a file for each. They are found by scanning this folder."""

from ssanova.data.schema import Schema
from ssanova.design.smooths import Kind
from ssanova.formula.terms import Smooth
from ssanova.seams import subclasses

KINDS: list[type[Kind]] = subclasses(Kind, __name__)


def kind_of(smooth: Smooth, schema: Schema) -> Kind:
    """Return what a call means, given the types of its variables."""
    kinds = (kind(smooth, schema) for kind in KINDS if smooth.kind in kind.functions)
    return next(kind for kind in kinds if kind.applies)
