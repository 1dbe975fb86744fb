"""The kinds of table that a user may pass."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssanova.errors import SSANOVAError, nearest


def is_partitioned(data: object) -> bool:
    """Whether this is a Dask collection, without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "map_partitions")


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame that shares the user's data, for reading only."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_partitioned(data):
        raise SSANOVAError("This needs rows in memory, not a Dask frame. Pass data.compute().")
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[data.name or 0])
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            data = data.to_dict(as_series=False)
    is_records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if (
        isinstance(data, Mapping)
        or is_records
        or getattr(getattr(data, "dtype", None), "names", None)
    ):
        one_row = isinstance(data, Mapping) and all(map(pd.api.types.is_scalar, data.values()))
        try:
            return pd.DataFrame([data] if one_row else data)
        except (ValueError, TypeError) as error:
            raise SSANOVAError(
                f"The data are not a table ({error}). Give columns of one length."
            ) from error
    raise SSANOVAError(
        f"The data must be a data frame or a dict of columns, not {type(data).__name__}. "
        "Read a file with pandas first, and give an array column names with pandas.DataFrame."
    )


def column_names(frame: Any) -> list[str]:
    return [str(label) for label in frame.columns.tolist()]


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    labels = [label for label in frame.columns.tolist() if str(label) == name]
    if not labels:
        raise SSANOVAError(
            f"The data have no column {name!r}. {nearest(name, column_names(frame))}"
        )
    if len(labels) > 1:
        raise SSANOVAError(
            f"The data have {len(labels)} columns named {name!r}. Rename all but one."
        )
    return frame[labels[0]]


def as_column(name: str, values: Any, frame: pd.DataFrame) -> pd.Series:
    """Return an argument such as `offset`: a column's name, one number, or a value for each row."""
    if isinstance(values, str):
        return get_column(frame, values)
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if not (values.index.is_unique and frame.index.isin(values.index).all()):
            raise SSANOVAError(
                f"The index of {name}= does not match the data's. Pass a column name, or an array "
                "in the order of the rows."
            )
        return values.reindex(frame.index)
    if np.ndim(values) == 0:
        values = np.full(len(frame), values)
    if np.shape(values) != (len(frame),):
        raise SSANOVAError(
            f"{name}= has shape {np.shape(values)}, but the data have {len(frame)} rows. "
            "Pass one value for each row, or a column name."
        )
    return pd.Series(values)
