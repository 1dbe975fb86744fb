"""The kinds of term, a file for each. They are found by scanning this folder."""

from __future__ import annotations

import importlib
import pkgutil

from ssanova.data.schema import Schema
from ssanova.design.smooths import Kind
from ssanova.formula.terms import SYNTAX, Smooth

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def kind_of(smooth: Smooth, schema: Schema) -> Kind:
    """Return what a call means, given the types of its variables."""
    kinds = (item(smooth, schema) for item in SYNTAX[smooth.kind] if issubclass(item, Kind))
    return next(kind for kind in kinds if kind.applies)
