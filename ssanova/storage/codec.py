"""A model's records as JSON and arrays.

Only the records named here can be read back. Their tags and field names are the file format: a
change to one needs a new `VERSION` in `archive`, with a migration.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ssanova.arrays import Array
from ssanova.data.columns import ColumnType
from ssanova.data.profile import Profile, Spread
from ssanova.data.schema import Schema
from ssanova.data.source import Census, Tally
from ssanova.design.conditioning import Conditioning
from ssanova.design.design import Design, Term
from ssanova.design.products import Product
from ssanova.families.family import Family
from ssanova.families.links import Link
from ssanova.fitting.options import Options
from ssanova.formula.expression import Expression
from ssanova.formula.parser import Formula
from ssanova.formula.terms import Smooth, Variable
from ssanova.inference.fitted import Digest, Record
from ssanova.inference.goodness import Goodness
from ssanova.inference.posterior import Posterior
from ssanova.kernels.finite import Linear, Lookup, Nominal
from ssanova.kernels.spline import Spline
from ssanova.kernels.thin_plate import ThinPlate

_RECORDS: dict[str, Any] = {
    "census": Census,
    "column_type": ColumnType,
    "conditioning": Conditioning,
    "design": Design,
    "digest": Digest,
    "expression": Expression,
    "family": Family,
    "formula": Formula,
    "goodness": Goodness,
    "linear": Linear,
    "link": Link,
    "lookup": Lookup,
    "nominal": Nominal,
    "options": Options,
    "posterior": Posterior,
    "product": Product,
    "profile": Profile,
    "record": Record,
    "schema": Schema,
    "smooth": Smooth,
    "spline": Spline,
    "spread": Spread,
    "tally": Tally,
    "term": Term,
    "thin_plate": ThinPlate,
    "variable": Variable,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}


def encode(value: Any, arrays: list[Array]) -> Any:
    """Return a value as JSON, appending its arrays to `arrays`."""
    if type(value) in _TAGS:
        names = getattr(value, "_fields", None) or [
            field.name for field in dataclasses.fields(value)
        ]
        return {_TAGS[type(value)]: {name: encode(getattr(value, name), arrays) for name in names}}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {
            "pairs": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]
        }
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | bool | int | float):
        return value
    raise TypeError(f"{type(value).__name__} is not part of the format")


def decode(value: Any, array: Callable[[int], Array]) -> Any:
    """Undo `encode`; `array` reads an array by its number."""
    if isinstance(value, list):
        return tuple(decode(item, array) for item in value)
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return array(content)
    if tag == "float":
        return float(content)
    if tag == "pairs":
        return dict(decode(content, array))
    return _RECORDS[tag](**{name: decode(item, array) for name, item in content.items()})
