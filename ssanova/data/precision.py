"""Numbers as they were typed, before a file's format rounded them."""

import numpy as np
import pandas as pd

from ssanova.arrays import Array

_SAS_ZERO = 16.0**-65  # what pandas makes of a zero in a SAS transport file


def as_written(series: pd.Series) -> Array:
    """Return numbers as doubles. A single-precision 5.7 becomes 5.7, and not 5.6999998."""
    if isinstance(series.dtype, np.dtype):
        values = series.values.astype(float)
    else:
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if series.dtype.kind != "f":
        return values
    values[values == _SAS_ZERO] = 0.0
    stored = getattr(series.dtype, "numpy_dtype", getattr(series.dtype, "subtype", series.dtype))
    if stored.itemsize >= 8:
        return values
    rows = np.flatnonzero(np.isfinite(values) & (values != np.round(values)))
    sure = np.finfo(stored).precision
    for digits in range(sure, sure + 3):
        x = values[rows]
        scale = 10.0 ** np.maximum(digits - 1 - np.floor(np.log10(np.abs(x))), 0)
        decimal = np.round(x * scale) / scale
        same = decimal.astype(stored) == x
        values[rows[same]], rows = decimal[same], rows[~same]
    return values
