"""Rows in a Dask frame. Only sums and a small sample ever reach the client."""

from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ssanova.arrays import Array, union
from ssanova.data.cleaning import Request, complete_rows, label_columns, learn, no_rows, read_frame
from ssanova.data.columns import ColumnType, codes_of, read_column
from ssanova.data.frames import column_names, get_column, labelled
from ssanova.data.levels import distinct_labels
from ssanova.data.outcome import MOST_GRADES
from ssanova.data.sampling import OVERVIEW_ROWS, landmarks, spaced_rows
from ssanova.data.schema import WEIGHTS, Schema
from ssanova.data.source import (
    BLOCK_ROWS,
    MemorySource,
    SampleInfo,
    Source,
    check_outcome,
    totals_of,
    weightless_note,
)
from ssanova.data.table import Table
from ssanova.data.text import is_number
from ssanova.data.variables import Types, columns_of, compute
from ssanova.errors import SSANOVAError
from ssanova.formula.formula import Formula
from ssanova.formula.functions import LEARNING, Calls
from ssanova.formula.times import kind_of
from ssanova.parallel import add_up, one_blas_thread

T = TypeVar("T")
# Round numbers that bound memory: the partitions' sums that one task adds, and the distinct numbers
# that a partition sends for deciding what a column of text holds.
_FAN_IN = 8
_MOST_NUMBERS = 5000


@dataclass(frozen=True, eq=False)
class _Sampled:
    sample: pd.DataFrame
    stands_for: Array
    dropped: int
    weightless: int
    missing: dict[str, int]


def _tally_labels(frame: pd.DataFrame) -> dict[str, tuple[pd.Series, Array]]:
    """Return each column's distinct values and their counts; of numbers, only the first many."""
    found = {}
    for name in column_names(frame):
        series = get_column(frame, name)
        codes, values = distinct_labels(series, name)
        codes, rows, counts = np.unique(codes, return_index=True, return_counts=True)
        measured = [
            code >= 0 and (is_number(values[code]) or kind_of(values[code])) for code in codes
        ]
        kept = ~np.array(measured, dtype=bool) | (np.arange(len(codes)) < _MOST_NUMBERS)
        found[name] = series.iloc[rows[kept]], counts[kept]
    return found


def _text_types(frame: Any, formula: Formula) -> tuple[dict[str, ColumnType], frozenset[str]]:
    """Type the columns that are not plain numbers by the values in all the partitions.

    Also return those that have one declared order of levels throughout.
    """
    import dask

    names = set(columns_of(formula.expressions))
    text = [
        key
        for key, dtype in frame.dtypes.items()
        if str(key) in names and dtype.kind not in "iufMm"
    ]
    task = dask.delayed(_tally_labels)
    parts: Any = dask.compute(*map(task, frame[text].to_delayed())) if text else ()
    types, declared, labels = {}, set(), label_columns(formula)
    for name in map(str, text):
        pieces = [part[name][0] for part in parts if len(part[name][0])] or [parts[0][name][0]]
        # Unordered dtypes are equal whatever the order of their categories.
        orders = {tuple(getattr(piece.dtype, "categories", ())) for piece in pieces}
        if len(orders) == 1 and isinstance(pieces[0].dtype, pd.CategoricalDtype):
            declared.add(name)
        elif any(getattr(piece.dtype, "ordered", False) for piece in pieces):
            raise SSANOVAError(
                f"The partitions give {name!r} different ordered levels. Give it one dtype."
            )
        values = pd.concat(pieces if name in declared else [item.astype(object) for item in pieces])
        counts = np.concatenate([part[name][1] for part in parts])
        as_labels = name in labels or (name not in declared and any(orders))
        column, kind = read_column(values, name, as_labels, counts)
        types[name] = replace(kind, levels=tuple(getattr(column, "categories", ())))
    return types, frozenset(declared)


def _survey(frame: pd.DataFrame, request: Request, types: Types, count: int) -> _Sampled:
    """Sample a partition's complete rows, with its extremes and one row of every level."""
    rows = complete_rows(request, read_frame(request, frame, types))
    keep, _, dropped, missing = rows.usable
    kept, formula, reading = np.flatnonzero(keep), request.formula, rows.reading
    weightless = len(frame) - len(kept) - dropped
    if not len(kept):
        return _Sampled(frame.iloc[:0], np.zeros(0), dropped, weightless, missing)
    computing = (reading.columns, reading.types, Calls(request.functions))
    values = {
        item.name: codes_of(compute(item.expression, *computing, item.categorical))
        for item in (*formula.variables, *formula.outcome)
    }
    forced = [landmarks(values, formula, len(kept), tail=8)]
    for item in formula.outcome:  # whose numbers may be grades
        firsts = np.unique(values[item.name], return_index=True)[1]
        forced.append(firsts[: MOST_GRADES + 1])
    for column in reading.columns.values():
        if isinstance(column, pd.Categorical):
            forced.append(np.unique(column.codes, return_index=True)[1])
    picked, stands_for = spaced_rows(len(kept), count, union(*forced))
    return _Sampled(frame.iloc[kept[picked]].copy(), stands_for, dropped, weightless, missing)


def _partition_sum(
    frame: pd.DataFrame, schema: Schema, function: Callable[[Table], T], block_rows: int
) -> T | None:
    table = schema.encode(frame, outcome=True, roles=WEIGHTS).table
    if not len(table):
        return None
    # Dask keeps a task's arguments for a while, and with them whatever the function caches.
    function = deepcopy(function)
    with one_blas_thread():
        return add_up(function(table[span]) for span in table.spans(block_rows))


def _add_parts(*parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]
    return add_up(present) if present else None


def _partition_rows(
    frame: pd.DataFrame,
    schema: Schema,
    function: Callable[[Table], Array],
    name: Any,
    block_rows: int,
) -> pd.Series:
    table, kept, _ = schema.encode(frame, outcome=True, roles=WEIGHTS)
    parts = [np.zeros(0)]
    if len(table):
        with one_blas_thread():
            parts = [function(table[span]) for span in table.spans(block_rows)]
    return labelled(np.concatenate(parts), frame.index[kept], name)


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
    frame: Any, function: Callable[..., pd.Series], label: Any, /, **arguments: Any
) -> Any:
    """Map a function that returns a series of floats over the partitions."""
    meta = labelled(np.zeros(0), frame._meta.index, label)
    return frame.map_partitions(_Opaque(function, **arguments), meta=meta)


class PartitionedSource(Source):
    """Rows that stay on Dask's workers."""

    def __init__(self, request: Request, frame: Any) -> None:
        import dask

        _check_supported(request)
        wanted = {*columns_of(request.formula.expressions), *request.arguments.values()}
        self.frame = frame[[label for label in frame.columns if str(label) in wanted]]
        for name in wanted:
            get_column(frame._meta, name)  # refuses one that is absent or repeated
        self.parts = self.frame.to_delayed()
        types, declared = _text_types(self.frame, request.formula)
        count = max(OVERVIEW_ROWS // len(self.parts), 50)
        survey = _Opaque(_survey, request=request, types=types, count=count)
        surveys = dask.compute(*(dask.delayed(survey, name="survey")(part) for part in self.parts))
        missing: Counter[str] = Counter()
        for part in surveys:
            missing.update(part.missing)
        samples = [part.sample for part in surveys if len(part.sample)]
        if not samples:
            raise no_rows(missing)
        reading = read_frame(request, pd.concat(samples, ignore_index=True), types)
        rows = complete_rows(request, replace(reading, declared=declared))
        self.schema, table, notes = learn(request, rows)
        notes += weightless_note(sum(part.weightless for part in surveys))
        self.overview = replace(
            table, freq=table.freq * np.concatenate([part.stands_for for part in surveys])
        )
        dropped = sum(part.dropped for part in surveys)
        self.info = SampleInfo(self.sum(totals_of), dropped, dict(missing), tuple(notes), True)
        check_outcome(request.family, self)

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

    def per_row(self, function: Callable[[Table], Array], name: Any, block_rows: int) -> Any:
        rows = partial(_partition_rows, name=name, block_rows=block_rows)
        return lazy_series(self.frame, rows, name, schema=self.schema, function=function)

    def in_memory(self, purpose: str) -> MemorySource:
        raise SSANOVAError(
            f"{purpose} needs the rows in memory, and this model's are in a Dask frame. "
            "Use a pandas frame of them, or of a sample."
        )


def _check_supported(request: Request) -> None:
    for name, given in request.arguments.items():
        if not isinstance(given, str):
            raise SSANOVAError(
                f"With a Dask frame, {name}= must be the name of a column. Assign it to one."
            )
    for smooth in (item for item in request.formula.smooths if item.row_keys):
        raise SSANOVAError(f"{smooth.name} reads other rows, so it needs a pandas frame. Pass one.")
    for name in request.formula.functions:
        if name in LEARNING:
            raise SSANOVAError(
                f"With a Dask frame, a formula cannot use {name}(). Compute it as a column first."
            )
