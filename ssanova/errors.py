"""The package's refusals and warnings."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any


class SSANOVAError(ValueError):
    """A refusal: the message names what is wrong and what to do about it."""


class SSANOVAWarning(UserWarning):
    """A result was returned, but needs care before it is used."""


# The process's own filters are shared by all its threads, so they are never touched.
_heard: ContextVar[set[str] | None] = ContextVar("heard", default=None)
_muted: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def muted() -> AbstractContextManager[None]:
    """Hold back our warnings, in this thread alone."""
    return _setting(_muted, True)


def unrepeated() -> AbstractContextManager[None]:
    """Hold back each warning that differs from an earlier one only in its numbers."""
    return _setting(_heard, set())


def warn(message: str) -> None:
    """Issue an `SSANOVAWarning` that points at the caller's own line."""
    heard, gist = _heard.get(), re.sub(r"-?\b[0-9][0-9.,e+-]*", "", message)
    if _muted.get() or (heard is not None and gist in heard):
        return
    if heard is not None:
        heard.add(gist)
    frame: Any = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("ssanova", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SSANOVAWarning, stacklevel=level)


def quoted(values: Iterable[object], most: int = 6) -> str:
    """List the first few values for a message."""
    items = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def joined(items: Sequence[str]) -> str:
    """List some phrases as a sentence would."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def nearest(name: object, known: Iterable[object], likeness: float = 0.6) -> str:
    """Suggest the closest spellings of a name, or else list the known ones."""
    names = [str(item) for item in known]
    if any(str(name) in re.split(r"[;\t|]|,(?! )", item) for item in names):
        return (
            "It is part of one long name, so the file was read with the wrong separator: set sep=."
        )
    folded = {item.casefold().strip(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, 3, likeness)
    if close:
        return f"Did you mean {' or '.join(repr(folded[item]) for item in close)}?"
    return f"Choose from {quoted(names, 12)}." if names else "There are none."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an argument that is not one of its choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise SSANOVAError(f"{name}={value!r} is not available. Choose from {quoted(choices, 20)}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse an argument that is not a whole number, or is too small."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SSANOVAError(f"{name}={value!r} must be a whole number of at least {least}.")


def check_positive(name: str, value: Any, below: float = float("inf")) -> None:
    """Refuse an argument that is not a number strictly between 0 and `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        limit = "a positive, finite number" if below == float("inf") else f"between 0 and {below:g}"
        raise SSANOVAError(f"{name}={value!r} must be {limit}.")
