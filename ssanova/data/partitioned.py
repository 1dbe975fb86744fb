"""Rows in a Dask frame. Only sums and a small sample ever reach the client."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ssanova.arrays import Array, union
from ssanova.data.cleaning import Request, learn, no_rows, read_complete
from ssanova.data.columns import codes_of, read_column
from ssanova.data.sampling import landmarks, spaced_rows
from ssanova.data.schema import WEIGHTS, Schema, columns_of, compute
from ssanova.data.source import BLOCK_ROWS, Census, MemorySource, Source, tally, weightless_note
from ssanova.data.table import Table
from ssanova.errors import SSANOVAError
from ssanova.formula.functions import LEARNING, Calls
from ssanova.parallel import add_up, one_blas_thread

T = TypeVar("T")
_OVERVIEW_ROWS = 60_000
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class _Survey:
    sample: pd.DataFrame
    stands_for: Array
    dropped: int
    weightless: int
    missing: dict[str, int]


def _survey(frame: pd.DataFrame, request: Request, count: int) -> _Survey:
    """Sample a partition's complete rows, with its extremes and one row of every level."""
    rows = read_complete(request, frame)
    kept, formula = np.flatnonzero(rows.keep), request.formula
    weightless = len(frame) - len(kept) - rows.dropped
    if not len(kept):
        return _Survey(frame.iloc[:0], np.zeros(0), rows.dropped, weightless, rows.missing)
    values = {}
    for variable in (*formula.variables, *formula.outcome):
        result = compute(
            variable.expression, rows.columns, Calls(request.functions), variable.categorical
        )
        values[variable.name] = codes_of(result)
    forced = [landmarks(values, formula, len(kept), tail=8)]
    for column in rows.columns.values():
        if isinstance(column, pd.Categorical):
            forced.append(np.unique(column.codes, return_index=True)[1])
    picked, stands_for = spaced_rows(len(kept), count, union(*forced))
    return _Survey(
        frame.iloc[kept[picked]].copy(), stands_for, rows.dropped, weightless, rows.missing
    )


def _joined(samples: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate, keeping a column categorical although each partition has its own categories."""
    frame = pd.concat(samples, ignore_index=True)
    for name, dtype in samples[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and not isinstance(
            frame[name].dtype, pd.CategoricalDtype
        ):
            if dtype.ordered:
                raise SSANOVAError(
                    f"The partitions give {name!r} different ordered levels. Give it one dtype."
                )
            frame[name] = read_column(frame[name], str(name), True)[0]
    return frame


def _used(frame: pd.DataFrame, schema: Schema) -> tuple[Table, Array]:
    """Return a partition's rows that the fit uses, and their positions."""
    kept = np.arange(len(frame))
    for role in WEIGHTS:
        if name := schema.arguments.get(role):
            kept = kept[read_column(frame[name].iloc[kept], name)[0] != 0]
    table, complete = schema.encode(
        frame if len(kept) == len(frame) else frame.iloc[kept], outcome=True, roles=WEIGHTS
    )
    kept = kept[complete]
    if len(table) and not table.weight.all():
        return table[table.weight > 0], kept[table.weight > 0]
    return table, kept


def _partition_sum(
    frame: pd.DataFrame, schema: Schema, function: Callable[[Table], T], block_rows: int
) -> T | None:
    table = _used(frame, schema)[0]
    if not len(table):
        return None
    # Dask keeps a task's arguments for a while, and with them whatever the function caches.
    function = deepcopy(function)
    with one_blas_thread():
        return add_up(function(table[span]) for span in table.spans(block_rows))


def _add_parts(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return add_up(present) if present else None


def _partition_rows(
    frame: pd.DataFrame,
    schema: Schema,
    function: Callable[[Table], Array],
    name: str,
    block_rows: int,
) -> pd.Series:
    table, kept = _used(frame, schema)
    parts = [np.zeros(0)]
    if len(table):
        with one_blas_thread():
            parts = [function(table[span]) for span in table.spans(block_rows)]
    return pd.Series(np.concatenate(parts), frame.index[kept], name=name)


class _Opaque:
    """Hides a function's arguments from Dask, which would search and hash them."""

    def __init__(self, function: Callable[..., Any], /, **arguments: Any) -> None:
        from uuid import uuid4

        self.call, self.token = partial(function, **arguments), uuid4().hex

    def __call__(self, frame: pd.DataFrame) -> Any:
        return self.call(frame)

    def __dask_tokenize__(self) -> str:
        return self.token


def lazy_series(
    frame: Any, function: Callable[..., pd.Series], label: str, /, **arguments: Any
) -> Any:
    """Map a function that returns a series of floats over the partitions."""
    meta = pd.Series([], frame._meta.index, dtype=float, name=label)
    return frame.map_partitions(_Opaque(function, **arguments), meta=meta)


class PartitionedSource(Source):
    """Rows that stay on Dask's workers."""

    def __init__(self, request: Request, frame: Any) -> None:
        import dask

        _check_supported(request)
        wanted = {*columns_of(request.formula.expressions), *request.arguments.values()}
        self.frame = frame[[label for label in frame.columns if str(label) in wanted]]
        self.parts = self.frame.to_delayed()
        survey = _Opaque(_survey, request=request, count=max(_OVERVIEW_ROWS // len(self.parts), 50))
        surveys = dask.compute(*(dask.delayed(survey, name="survey")(part) for part in self.parts))
        missing: Counter[str] = Counter()
        for part in surveys:
            missing.update(part.missing)
        samples = [part.sample for part in surveys if len(part.sample)]
        if not samples:
            raise no_rows(missing)
        sample = _joined(samples)
        self.schema, table, notes = learn(request, sample, read_complete(request, sample))
        notes += weightless_note(sum(part.weightless for part in surveys))
        self.overview = replace(
            table, freq=table.freq * np.concatenate([part.stands_for for part in surveys])
        )
        self.census = Census(
            self.sum(tally),
            sum(part.dropped for part in surveys),
            dict(missing),
            tuple(notes),
            True,
        )
        self.check_outcome()

    def sum(self, function: Callable[[Table], T], block_rows: int = BLOCK_ROWS) -> T:
        import dask

        task = _Opaque(_partition_sum, schema=self.schema, function=function, block_rows=block_rows)
        parts = list(map(dask.delayed(task, name=f"sums-{task.token}"), self.parts))
        while len(parts) > 1:
            parts = [
                dask.delayed(_add_parts)(*parts[i : i + _FAN_IN])
                for i in range(0, len(parts), _FAN_IN)
            ]
        return parts[0].compute()

    def per_row(self, function: Callable[[Table], Array], name: str, block_rows: int) -> Any:
        rows = partial(_partition_rows, name=name, block_rows=block_rows)
        return lazy_series(self.frame, rows, name, schema=self.schema, function=function)

    def in_memory(self, purpose: str) -> MemorySource:
        raise _needs_memory(purpose)


def _needs_memory(purpose: str) -> SSANOVAError:
    return SSANOVAError(
        f"{purpose} needs the rows in memory, and this model's are in a Dask frame. "
        "Use a pandas frame of them, or of a sample."
    )


def _check_supported(request: Request) -> None:
    for name, given in request.arguments.items():
        if not isinstance(given, str):
            raise SSANOVAError(
                f"With a Dask frame, {name}= must be the name of a column. Assign it to one."
            )
    if request.groups is not None:
        raise _needs_memory("Grouping rows")
    for name in request.formula.functions:
        if name in LEARNING:
            raise SSANOVAError(
                f"With a Dask frame, a formula cannot use {name}(). Compute it as a column first."
            )
