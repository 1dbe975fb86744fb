"""How a likelihood changes what the layers above it do, without their naming it.

A function marked `@seam` takes a likelihood first, and does what suits one whose rows are
independent. A likelihood that needs something else registers its own version, in its own folder,
with ``@function.register``.
"""

import pkgutil
from collections.abc import Callable
from functools import singledispatch
from importlib import import_module
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

seam = singledispatch
SAVED: dict[str, tuple[type, str]] = {}


def saved(tag: str, fields: str) -> Callable[[T], T]:
    """Add a class to the saved format, as a row of the table in `storage.codec` does."""

    def register(kind: T) -> T:
        SAVED[tag] = kind, fields
        return kind

    return register


def subclasses(base: type, *packages: str) -> list[Any]:
    """Import every module of some packages, and return the subclasses that they define."""
    for package in packages:
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            import_module(module.name)
    children: list[type] = base.__subclasses__()
    return [kind for child in children for kind in (child, *subclasses(child))]
