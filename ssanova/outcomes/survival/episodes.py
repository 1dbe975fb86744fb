"""Telling the people of a start-stop outcome from the rows that continue their follow-up."""

import numpy as np

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.errors import warn

# The share of rows that must continue another, beyond chance, for a warning. With fewer, counting
# each as a person hardly changes the population.
_CONTINUED = 0.1


def _continuations(source: Source) -> tuple[Array | None, bool]:
    """Mark the rows that continue another, if all late ones do; and say whether many seem to."""
    table = source.overview
    rows, censored = table.follow_up, table.y == 0
    if rows.start is None or not (late := rows.start > rows.start.min()).any():
        return None, False
    times, codes = np.unique(np.append(rows.start, rows.stop), return_inverse=True)
    start, stop = codes.reshape(2, -1)
    starting, stopping = (
        np.bincount(at[own], minlength=len(times)) for at, own in ((start, late), (stop, censored))
    )
    if (starting <= stopping).all() and not source.info.sampled:
        return late, True
    # Rounded times coincide by chance, so each sign is set against one that only chance can give.
    following = np.sum(start[1:] == stop[:-1]) - np.sum(start[:-1] == stop[1:])
    matching = np.minimum(starting, stopping).sum() - _a_step_apart(times, starting, stopping)
    return None, max(abs(following), matching) > _CONTINUED * len(table)


def is_split(source: Source) -> bool:
    return _continuations(source)[1]


def first_rows(source: Source) -> Array | None:
    """Mark each person's first row, if follow-up is split and everyone entered together.

    If it is split and people cannot be told apart, warn.
    """
    late, many = _continuations(source)
    if late is not None:
        warn(
            f"{late.sum():,} rows start where another stops, and an average counts each row as "
            f"a person. So it has averaged over the {(~late).sum():,} first rows alone. To choose "
            "the people, pass them as data=."
        )
        return ~late
    if many:
        warn(
            "Many rows start where another stops, and an average counts each row as a person. "
            "If people have several rows, pass their first ones as data=."
        )
    return None


def _a_step_apart(times: Array, starting: Array, stopping: Array) -> float:
    """Count the starts that a stop would match if it were one step of rounding earlier or later."""
    gaps = np.diff(times)
    adjacent = gaps < 1.5 * gaps.min()
    pairs = np.minimum(starting[1:], stopping[:-1]) + np.minimum(starting[:-1], stopping[1:])
    return float(pairs @ adjacent / 2)
