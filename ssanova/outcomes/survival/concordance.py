"""Harrell's concordance within strata, with late entry and weights, in n log n time."""

import numpy as np

from ssanova.arrays import Array, run_starts
from ssanova.data.table import Table
from ssanova.outcomes.survival.cox import Cox, Partial

_ROUNDING = 1e-14  # equal rows differ by this much in eta, by their places in a matrix product


def _later(labels: Array, order: Array, events: Array, weight: Array) -> float:
    """Sum over events the weight with the same label and a greater `order`; both are sorted."""
    total = np.cumsum(weight)
    same = np.append(labels[1:] == labels[:-1], False)
    ends = (
        np.flatnonzero(~runs) for runs in (same, same & np.append(order[1:] == order[:-1], False))
    )
    whole, own = (np.repeat(total[end], np.diff(end, prepend=-1)) for end in ends)
    return float(events @ (whole - own))


def _inversions(rank: Array, events: Array, weight: Array) -> float:
    """Sum over events the weight of later rows of lower rank, one binary digit at a time."""
    total = 0.0
    for digit in reversed(range(int(rank.max()).bit_length())):
        high, starts = (rank >> digit) & 1, run_starts(rank >> (digit + 1))
        below, asking = np.cumsum(weight * (1 - high)), events * high
        total += (
            np.add.reduceat(asking, starts) @ below[np.append(starts[1:], 0) - 1] - asking @ below
        )
        order = np.argsort(high.astype(bool), kind="stable")
        rank, events, weight = rank.take(order), events.take(order), weight.take(order)
    return total


def concordance(table: Table, eta: Array, family: Partial) -> float:
    """Return the share of comparable pairs whose event has the higher eta; a tie counts half."""
    rows, (member, count) = table.follow_up, family.sets(table.follow_up)
    weight = table.freq * table.weight * (member < count)
    time = 2 * (rows.exit if isinstance(family, Cox) else member) + (table.y == 0)
    events = weight * table.y
    order = np.argsort(eta)
    order = order[np.argsort(member[order], kind="stable")]
    rank = np.empty(len(eta), dtype=np.int64)
    rises = np.diff(eta[order]) > _ROUNDING * np.abs(eta).max()
    rank[order] = np.cumsum(np.append(False, rises | (np.diff(member[order]) > 0)))
    if rows.entry is not None:  # a late entrant is taken back from the risk sets before its entry
        late = rows.entry < len(family.timeline)
        member, rank = (np.append(item, item[late]) for item in (member, rank))
        time = np.append(time, 2 * rows.entry[late] + 1)
        events, weight = np.append(events, 0 * weight[late]), np.append(weight, -weight[late])
    order = np.argsort(time * (rank.max() + 1) + rank)
    member, time, rank, events, weight = (
        item[order] for item in (member, time, rank, events, weight)
    )
    order = np.argsort(rank, kind="stable")
    tied = _later(rank[order], time[order], events[order], weight[order])
    # Ranks rise from set to set, so only their order within one is needed.
    pairs = _later(member, time, events, weight)
    return (_inversions(rank, events, weight) + tied / 2) / pairs if pairs > 0 else np.nan
