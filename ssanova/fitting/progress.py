"""A progress bar that appears only when a fit is slow."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from ssanova.errors import SSANOVAError
from ssanova.linalg.rows import Block, Rows

T = TypeVar("T")
_DELAY_SECONDS = 2.0  # about when a person starts to wonder


def _watched() -> bool:
    """Whether a person can see a bar: on a terminal, or in a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts passes over the rows, or the steps of some other `task`."""

    def __init__(
        self, setting: bool | str, task: str = "Fitting", unit: str = " passes", total: Any = None
    ) -> None:
        if setting not in ("auto", True, False):
            raise SSANOVAError(
                f"progress={setting!r} is not available. Choose from 'auto', True and False."
            )
        self.due: float | None = time.monotonic() + _DELAY_SECONDS * (setting == "auto")
        if not setting or (setting == "auto" and not _watched()):
            self.due = None
        self.passes, self.labels = 0, {"desc": task, "unit": unit, "total": total}
        self.bar: Any = None

    def tick(self) -> None:
        self.passes += 1
        if self.bar is not None:
            self.bar.update()
        elif self.due is not None and time.monotonic() >= self.due:
            from tqdm import tqdm

            self.bar = tqdm(initial=self.passes, leave=False, **self.labels)

    def counting(self, rows: Rows) -> Rows:
        return rows if self.due is None else _CountedRows(rows, self)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = self.due = None


@dataclass(frozen=True, eq=False)
class _CountedRows:
    rows: Rows
    progress: Progress

    def sum(self, function: Callable[[Block], T]) -> T:
        result = self.rows.sum(function)
        self.progress.tick()
        return result
