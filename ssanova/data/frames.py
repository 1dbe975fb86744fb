"""The kinds of table that a user may pass."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, nearest

_POLARS_TIMES = ("Date", "Datetime", "Duration")


def is_partitioned(data: object) -> bool:
    """Whether this is a Dask collection, without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "map_partitions")


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def snapshot(data: Any) -> Any:
    """Return a table that later changes to the user's own will not reach."""
    if is_partitioned(data):
        return data.copy()
    if _library(data) == "polars" and hasattr(data, "get_column"):
        return data.clone()
    frame = as_frame(data)
    return frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3)  # 3 copies on writing


def as_frame(data: Any, wanted: Collection[str] | None = None) -> pd.DataFrame:
    """Return a pandas frame that shares the user's data, for reading only.

    Columns that are not `wanted` may be left empty.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if is_partitioned(data):
        raise SSANOVAError("This needs rows in memory, not a Dask frame. Pass data.compute().")
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[data.name or 0])
    if _library(data) == "polars" and hasattr(data, "collect"):
        raise SSANOVAError("The data are a polars LazyFrame. Pass data.collect().")
    if _library(data) == "polars" and hasattr(data, "get_column"):
        blank = np.broadcast_to(np.nan, len(data))
        columns = {
            name: _from_polars(data.get_column(name)) if wanted is None or name in wanted else blank
            for name in data.columns
        }
        return pd.DataFrame(columns, pd.RangeIndex(len(data)), copy=False)
    if hasattr(data, "to_pandas"):
        return _from_arrow(data) if _library(data) == "pyarrow" else as_frame(data.to_pandas())
    is_records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    is_structured = getattr(getattr(data, "dtype", None), "names", None)
    if isinstance(data, Mapping) or is_records or is_structured:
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


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow. Only an Enum declares an order: a Categorical's is an accident."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, list(column.dtype.categories), True))
    if kind in ("Int128", "UInt128") or not (column.dtype.is_numeric() or kind in _POLARS_TIMES):
        return pd.Series(
            column.to_list(), dtype=bool if kind == "Boolean" and not column.has_nulls() else object
        )
    series = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def _from_arrow(table: Any) -> pd.DataFrame:
    """Convert, keeping a dictionary's order only if Arrow or pandas declared it."""
    frame = as_frame(table.to_pandas())
    written = (getattr(getattr(table, "schema", None), "pandas_metadata", None) or {}).get(
        "columns", ()
    )
    declared = {item["name"] for item in written if item["pandas_type"] == "categorical"}
    accidental = [
        name
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered and name not in declared
    ]
    return frame.astype(dict.fromkeys(accidental, object))


def column_names(frame: Any) -> list[str]:
    return [str(label) for label in frame.columns]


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
    series = frame[labels[0]]
    if getattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered", False):
        return series.array.__arrow_array__().to_pandas().set_axis(series.index)
    return series


def as_column(name: str, values: Any, frame: pd.DataFrame) -> pd.Series:
    """Return an argument such as `offset`: a column's name, one number, or a value for each row."""
    if isinstance(values, str):
        return get_column(frame, values)
    if is_partitioned(values):
        raise SSANOVAError(f"{name}= is a Dask series. Assign it to a column, and pass its name.")
    if _library(values) == "polars" and hasattr(values, "dtype"):
        values = _from_polars(values).array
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


def labelled(values: Array, index: pd.Index, name: str | pd.Index) -> Any:
    """Return a value for each row as a Series; or if `name` has several, as a DataFrame."""
    if isinstance(name, pd.Index):
        return pd.DataFrame(values.reshape(len(index), len(name)), index, name)
    return pd.Series(values, index, name=name)
