"""Several models side by side, and one model in several subgroups."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssanova.errors import SSANOVAError
from ssanova.inference.core.interface import Inference
from ssanova.inference.estimands.views import each_level, one_level
from ssanova.inference.hypotheses import comparison
from ssanova.model import SSANOVA
from ssanova.results import SSANOVAResults, pool

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ssanova.report.forest import Forest
    from ssanova.report.markup import Grid


class Table:
    """A table of estimates, as returned by `ssanova.table` and `ssanova.subgroups`.

    Attributes
    ----------
    estimates : DataFrame
        The numbers, by model and value: ``estimate``, ``lower`` and ``upper``. For subgroups they
        are by column and level, with ``rows``, ``events`` and ``p_interaction`` too.
    """

    def __init__(self, grid: Grid, estimates: pd.DataFrame, forest: Forest) -> None:
        self._grid, self.estimates, self._forest = grid, estimates, forest

    def as_frame(self) -> pd.DataFrame:
        """Return the table as it is printed, with a column of text for each model."""
        (corner, *names), rows = self._grid.headers or [], self._grid.rows
        return pd.DataFrame(
            [row[1:] for row in rows], pd.Index([row[0] for row in rows], name=corner), names
        )

    def as_text(self) -> str:
        """Return the table as plain text."""
        return self._grid.as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self._grid.as_html()

    def as_latex(self) -> str:
        """Return the table as LaTeX, for the booktabs package."""
        return self._grid.as_latex_tabular()

    def as_csv(self) -> str:
        """Return the table as comma-separated values."""
        return self._grid.as_csv()

    def to_docx(self, path: str | PathLike[str]) -> None:
        """Write the table to a Word file. This needs the ``word`` extra.

        Parameters
        ----------
        path : str or Path
        """
        self._grid.write_word(path)

    def plot(self, *, ax: Any = None, fig: Any = None) -> Figure:
        """Draw a forest plot: each estimate and its interval, beside the table's text.

        Parameters
        ----------
        ax, fig : matplotlib Axes or Figure, optional
            Where to draw. The text goes on either side of the Axes.

        Returns
        -------
        Figure
        """
        return self._forest.plot(ax, fig)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Comparison(pd.DataFrame):
    """The DataFrame that `compare` returns, whose LaTeX has its formulas escaped."""

    @property
    def _constructor(self) -> type[Comparison]:
        return Comparison

    def to_latex(self, *args: Any, escape: bool | None = None, **options: Any) -> Any:
        """Return pandas' LaTeX, with the text of the rows escaped unless `escape` is given."""
        from ssanova.report.escaping import latex_text

        def escaped(value: Any) -> Any:
            return latex_text(value) if isinstance(value, str) else value

        frame = pd.DataFrame(self)
        if escape is None:
            texts = (name for name, dtype in frame.dtypes.items() if dtype.kind == "O")
            frame = frame.rename(index=escaped)
            for name in texts:
                frame[name] = frame[name].map(escaped)
        return frame.to_latex(*args, escape=bool(escape), **options)


def _fits(results: Iterable[Any], purpose: str) -> list[Inference]:
    items = list(results)
    if not items or not all(isinstance(item, SSANOVAResults) for item in items):
        raise SSANOVAError(f"{purpose} takes fitted models. Call fit() on each first.")
    return [item._fitted for item in items]


def table(
    models: Any,
    variable: str,
    values: Any = None,
    reference: Any = None,
    *,
    alpha: float = 0.05,
    level: Any = None,
    per: Any = None,
) -> Table:
    """Tabulate an exposure's ratios, or differences, with a column for each model.

    Parameters
    ----------
    models : dict, list or SSANOVAResults
        By the name of each column, as in ``{"Crude": crude, "Adjusted": adjusted}``.
    variable : str
    values : array_like, optional
        By default every level, or the 5th, 25th, 75th and 95th percentiles, rounded. A variable
        that is linear in every model is shown per unit.
    reference : optional
        By default the first level, or the median, rounded.
    alpha : float
        One minus the coverage.
    level : optional
        Of a multinomial outcome: one level against the first, or a pair of levels. By default
        there is a column for each level.
    per : number or "IQR", optional
        The step over which to give the effect of a variable that is linear.

    Returns
    -------
    Table
    """
    from ssanova.report.estimates_table import estimates_table

    if not isinstance(models, Mapping):
        listed = models if isinstance(models, Iterable) else [models]
        models = {f"Model {number}": item for number, item in enumerate(listed, 1)}
    fits = dict(zip(map(str, models), _fits(models.values(), "table()"), strict=True))
    fits = {
        name if label is None else f"{name}: {label}": own
        for name, fitted in fits.items()
        for label, own in each_level(fitted, "linear", level).items()
    }
    return Table(*estimates_table(fits, variable, values, reference, per, alpha))


def subgroups(
    model: SSANOVA,
    variable: str,
    by: str | Iterable[str],
    *,
    value: Any = None,
    reference: Any = None,
    alpha: float = 0.05,
    level: Any = None,
    **options: Any,
) -> Table:
    """Tabulate an exposure's ratio, or difference, within each level of some columns.

    For each column the model is fitted again, with that column and its interaction with the
    exposure. The other terms are shared by the levels.

    Parameters
    ----------
    model : SSANOVA
        A model that has not been fitted; or a list of them, one for each imputed data set.
    variable : str
    by : str or list of str
        Columns of the model's data, which need not be in its formula.
    value, reference : optional
        The two values of the exposure to compare. By default they are its two levels; one unit
        apart, if it is linear; or else the quartiles, rounded.
    alpha : float
        One minus the coverage.
    level : optional
        Of a multinomial outcome: one level against the first, or a pair of levels.
    **options
        For `SSANOVA.fit`.

    Returns
    -------
    Table
    """
    from ssanova.report.subgroups import subgroups_table

    models = list(model) if isinstance(model, list | tuple) else [model]
    if not models or not all(isinstance(item, SSANOVA) for item in models):
        raise SSANOVAError(
            "subgroups() fits the model again for each column, so it takes SSANOVA(formula, data) "
            "itself. Leave out .fit()."
        )

    def fit(terms: str) -> Inference:
        found = [(item._extended(terms) if terms else item).fit(**options) for item in models]
        fitted = (pool(found) if found[1:] else found[0])._fitted
        return one_level(fitted, "linear", level, "subgroups()")

    columns = list(by) if pd.api.types.is_list_like(by) else [by]
    return Table(*subgroups_table(fit, variable, columns, value, reference, alpha))


def compare(*results: SSANOVAResults) -> pd.DataFrame:
    """Compare models, and test each against the one before if either is nested in the other.

    Parameters
    ----------
    *results : SSANOVAResults

    Returns
    -------
    DataFrame
        By model: ``formula``, ``nobs``, ``edf`` and ``aic``; and the terms that were ``tested``,
        the kind of ``test``, and its ``p``. Where there is no test, ``test`` says why. Its
        ``to_latex()`` escapes the text.
    """
    return Comparison(comparison.compare(_fits(results, "compare()")))
