"""R's `cut` and `interaction`, which make factors."""

from typing import Any

import numpy as np
import pandas as pd

from ssanova.formula.values import real


def cut(x: Any, breaks: Any, labels: Any = None, **named: Any) -> pd.Categorical:
    """Values outside the breaks are missing. Breaks from quantile() take in both their ends."""
    right = bool(named.pop("right", True))
    closed = named.pop("include.lowest", named.pop("include_lowest", None))
    closed = isinstance(breaks, tuple) if closed is None else bool(closed)
    x, breaks = real(x), np.sort(np.atleast_1d(real(breaks)))
    if named or len(breaks) < 2 or not (np.diff(breaks) > 0).all():
        raise ValueError("write it with distinct breaks, as in cut(x, c(0, 5, 10), right=TRUE)")
    codes = np.searchsorted(breaks, x, "left" if right else "right") - 1
    codes[(codes >= len(breaks) - 1) | np.isnan(x)] = -1
    ends = [[*("(]" if right else "[)")] for _ in breaks[1:]]
    if closed:
        end = 0 if right else -1
        codes[x == breaks[end]], ends[end][end] = end % len(ends), "[]"[end]
    if labels is None:
        digits = next(k for k in range(4, 18) if len({f"{b:.{k}g}" for b in breaks}) == len(breaks))
        texts = [f"{float(f'{value:.{digits}g}'):.15g}".replace("inf", "Inf") for value in breaks]
        labels = [
            f"{a}{low},{high}{b}" for (a, b), low, high in zip(ends, texts, texts[1:], strict=False)
        ]
    if np.shape(labels) != (len(ends),):
        raise ValueError(f"{len(breaks)} breaks need {len(ends)} labels")
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def interaction(*columns: Any, sep: str = ".") -> pd.Categorical:
    """Each combination that occurs is a level; the first factor varies fastest."""
    factors = [pd.Categorical(column) for column in columns][::-1]
    codes = np.array([factor.codes for factor in factors])
    known = np.asarray((codes >= 0).all(axis=0))
    cells, member = np.unique(codes[:, known], axis=1, return_inverse=True)
    result = np.full(len(known), -1)
    result[known] = member.ravel()
    words = [
        [
            f"{level:.15g}" if isinstance(level, float) else str(level)
            for level in factor.categories[own]
        ]
        for factor, own in zip(factors, cells, strict=True)
    ]
    return pd.Categorical.from_codes(
        result, [sep.join(cell) for cell in zip(*words[::-1], strict=True)]
    )
