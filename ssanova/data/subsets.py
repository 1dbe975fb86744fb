"""Reading `subset=`."""

from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.data.frames import as_column, is_partitioned
from ssanova.errors import SSANOVAError, quoted


def read_subset(given: Any, frame: pd.DataFrame) -> Array:
    """Return which rows are wanted, from a mask, its column's name, or labels of the index."""
    if not isinstance(given, str) and np.ndim(given) == 1 and not is_partitioned(given):
        values = pd.Series(np.asarray(given, dtype=object)).dropna()
        if not values.isin([0, 1]).all() or (
            len(given) != len(frame) and values.infer_objects().dtype != bool
        ):
            if (absent := ~values.isin(frame.index)).any() or values.duplicated().any():
                raise SSANOVAError(
                    "subset= holds "
                    f"{quoted(values[absent if absent.any() else values.duplicated()], 3)}. Pass "
                    "True or False for each row, or distinct labels of the index."
                )
            return frame.index.isin(values)
    mask = as_column("subset", given, frame)
    known = mask.notna().to_numpy()
    if not mask[known].astype(object).isin([0, 1]).all():
        raise SSANOVAError(
            f"subset= holds {quoted(mask.unique(), 3)}. Pass True or False for each row."
        )
    result = np.zeros(len(frame), dtype=bool)
    result[known] = mask[known].astype(bool)
    if not result.any():
        raise SSANOVAError("subset= is true in no row. Check its condition.")
    return result


def partitioned_subset(given: Any, frame: Any) -> Any:
    mask = frame[given] if isinstance(given, str) and given in frame.columns else given
    if not is_partitioned(mask) or mask.dtype.kind != "b":
        raise SSANOVAError(
            "With a Dask frame, subset= must be a boolean column of it, or its name."
        )
    return frame[mask.fillna(False)]
