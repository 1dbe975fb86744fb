"""Example data sets."""

import tomllib
from pathlib import Path
from textwrap import fill

import pandas as pd

from ssanova.errors import SSANOVAError, nearest

__all__ = ["describe", "load"]

# A wheel holds the files inside the package, and a checkout holds them beside it.
_INSIDE = Path(__file__).parent / "_datasets"
_FOLDER = _INSIDE if _INSIDE.is_dir() else Path(__file__).parent.parent / "datasets"


def _entries(name: str | None) -> dict[str, dict[str, str]]:
    entries = tomllib.loads((_FOLDER / "sources.toml").read_text(encoding="utf-8"))
    if name is not None and name not in list(entries):
        raise SSANOVAError(f"There is no data set {name!r}. {nearest(name, entries)}")
    return entries if name is None else {name: entries[name]}


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        "wesdr", "nhefs", "colocan", "lakes", "ozone", "sleepstudy", "rotterdam", "mgus2",
        "chicago", "dutch_boys", "nhanes" or "beaver_dam_simulated".

    Returns
    -------
    DataFrame
    """
    (name,) = _entries(str(name))
    return pd.read_csv(_FOLDER / f"{name}.csv")


def describe(name: str | None = None) -> str:
    """Describe a data set, with its columns and the credit due for it.

    Parameters
    ----------
    name : str, optional
        By default, all of them.

    Returns
    -------
    str
    """
    paragraphs = []
    for key, entry in _entries(name).items():
        lines = [f"{field.capitalize()}: {' '.join(text.split())}" for field, text in entry.items()]
        filled = (fill(line, 88, initial_indent="  ", subsequent_indent="    ") for line in lines)
        paragraphs.append("\n".join([key, *filled]))
    return "\n\n".join(paragraphs)
