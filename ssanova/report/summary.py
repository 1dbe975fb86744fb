"""The summary of a fit."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib import summary

from ssanova.arrays import Array
from ssanova.data.cleaning import describe_missing
from ssanova.data.titles import as_written
from ssanova.design.design import Term
from ssanova.design.kinds import kind_of
from ssanova.errors import joined
from ssanova.inference.core.degrees import hotelling, tail
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import count, ratio_name, varies_with_time, words_of
from ssanova.inference.fits import tables
from ssanova.inference.groups.effects import group_counts
from ssanova.report.escaping import csv_text, html_text, latex_text, printable
from ssanova.report.markup import WIDTH, Grid

_MANY_DF = 999  # beyond which t is as good as normal, and the column stays narrow
_MOST_DECIMALS = 13  # about all that a double holds of a ratio near 1
_TOO_OFTEN = 0.075  # for a 5% test to reject: the upper end of Bradley's (1978) liberal criterion
_SCORE_TESTS = (
    "A score statistic is referred to a weighted sum of chi-squares; edf is the curve's "
    "complexity, and not that test's degrees of freedom."
)


def number(value: float, decimals: int = 4) -> str:
    """Write a number with at least two significant digits; NaN is blank."""
    if np.isnan(value):
        return ""
    size = abs(value)
    if size == 0 or 10.0 ** (1 - decimals) <= size < 1e6:
        return f"{value:.{decimals if size < 100 else 1}f}"
    return f"{value:.2e}"


def _extra_decimals(value: float, decimals: int) -> int:
    """Return what it takes to write two digits of a small number without an exponent."""
    return (
        max(1 - int(np.floor(np.log10(abs(value)))) - decimals, 0) if 1e-4 <= abs(value) < 1 else 0
    )


def ratio_texts(values: Sequence[float], least: int) -> list[str]:
    """Write a ratio and its limits, with decimals enough to tell them apart."""
    width = float(values[2]) - float(values[1])
    needed = int(np.ceil(-np.log10(width))) + 1 if 0 < width < 1 else least
    decimals = int(np.clip(needed, least, _MOST_DECIMALS))
    return [number(value, decimals + _extra_decimals(value, decimals)) for value in values]


def p_cell(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _degrees(df: float) -> str:
    return f"{df:.1f}" if df < _MANY_DF else f">{_MANY_DF}"


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def header(fitted: Inference) -> dict[str, str]:
    """Return the facts at the head of a summary."""
    schema, record, family = fitted.schema, fitted.record, fitted.family
    totals, options, words = record.info.totals, record.options, words_of(family, fitted)
    variance = options.variance
    facts = {(part.predictor or "formula").capitalize(): part.text for part in schema.formula.parts}
    facts["Family"] = family.name.replace("_", " ")
    facts |= words.link_facts()
    for role, column in schema.arguments.items():
        name = variance.weights_label if role == "freq_weights" else role.replace("_", " ")
        facts[name.capitalize()] = column or "an array"
    facts |= variance.facts(record.info) | fitted.facts() | words.outcome_facts()
    facts["Rows used"] = count(totals.rows) + f" (for {count(totals.nobs)})" * (
        totals.nobs != totals.rows
    )
    facts["Rows dropped"] = count(record.info.dropped)
    if counts := group_counts(fitted):
        facts["Groups"] = ", ".join(f"{name} {size:,}" for name, size in counts.items())
    if not np.isnan(record.icc):
        facts["ICC"] = f"{record.icc:.3f}"
    if len(record.rho) or counts:
        is_chosen = not options.procedure.averages
        is_chosen &= not schema.formula.correlation
        score = f" = {record.criterion:.6g}" * (is_chosen and not fitted.fits[0].posterior.is_mixed)
        inflated = f" (alpha {options.alpha:g})" * (options.alpha != 1)
        facts["Criterion"] = options.procedure.label + score + inflated
    if local := tables.local_splines(fitted):
        facts["Local penalty"] = ", ".join(local)
    facts["Converged"] = "yes" if record.converged else "NO"
    facts["Covariance"] = variance.label(record.groups)
    facts["Total edf"] = f"{sum(v for k, v in record.edf.items() if k not in family.absorbed):.2f}"
    if (family.has_scale or options.scale) and variance.counts_people:
        facts["Scale"] = f"{record.scale:.5g}"
    facts |= words.fit_facts()
    if not np.isnan(llf := fitted.goodness.llf):
        facts["Log likelihood"] = f"{llf:,.2f}"
        facts["AIC"] = f"{fitted.information_criteria[0]:,.2f}"
    return facts


def _few_clusters(fitted: Inference, name: str) -> str | None:
    """Say so if a joint test has too many coefficients for the clusters."""
    size, record = int(np.sum(fitted.parameter_terms == name)), fitted.record
    if size < 2 or (df := fitted.df.units) is None or fitted.term(name).smooths:
        return None
    factor = hotelling(size, df)
    if fitted.df.joint is not None:
        text = f"{name} has no test: it has {size} coefficients, and the clusters give {df:g} df."
        return text + " Merge its levels." if np.isnan(factor) else None
    if tail(special.chdtri(size, 0.05), size, df, factor) < _TOO_OFTEN:
        return None
    return (
        f"Warning: the p of {name} is too small, because {record.groups} clusters are few for a "
        f"joint test of {size} coefficients. Merge its levels, or consider (1|group)."
    )


def _term_notes(fitted: Inference) -> Iterator[str]:
    """Explain the terms that are easily misread."""
    schema = fitted.schema
    for smooth in dict.fromkeys(schema.formula.all_smooths.values()):
        yield from kind_of(smooth, schema).notes()
    for name, (_, p, _) in fitted.term_tests.items():
        if few := _few_clusters(fitted, name):
            yield few
        elif np.isnan(p) and fitted.record.converged:
            name = as_written(name, schema.formula)
            yield f"{name} has no test: the other terms leave no information about it."
    for term in fitted.design.fitted_terms:
        if factors := separate_levels(fitted, term):
            yield (
                f"{term.name} has a curve for each level of {' and '.join(factors)}. Its p tests "
                "whether all are flat; whether they differ is in the title of ratio_curve(by=), "
                f"or write {'*'.join(term.smooths + term.by)}."
            )


def _bias_notes(fitted: Inference) -> Iterator[str]:
    names, values = fitted.parameter_names, fitted.parameters[0]
    for j in fitted.biased:
        shift, se = fitted.debiased(j)
        if np.isinf(se):
            yield (
                f"{names[j]} is a function of a smooth term's variable, so its coefficient rests "
                "on the smoothing alone, and debiased() cannot estimate it."
            )
            continue
        yield (
            f"{names[j]} follows a smooth term, so smoothing may bias that curve and its own "
            f"coefficient of {values[j]:.3g}. debiased() gives {values[j] + shift:.3g} (std err "
            f"{se:.3g}): if it is the exposure, report that."
        )
    if columns := fitted.biased_curves:
        method = "ratio_curve" if ratio_name(fitted) else "effect_curve"
        each = "each of " * (len(columns) > 1)
        yield (
            f"The curve of {each}{joined(columns)} may be biased, because that variable follows "
            f"another smooth term. For an exposure, report its debiased curve, as in "
            f"{method}({columns[0]!r}, debiased=True)."
        )


def separate_levels(fitted: Inference, term: Term) -> list[str]:
    """Return the factors whose every level has a whole curve in a term, and not a deviation."""
    present = {frozenset(other.smooths + other.by) for other in fitted.design.terms}
    return [
        name
        for name in term.by
        if not varies_with_time(fitted, term)
        if term.smooths and fitted.schema.variables[name].kind == "factor"
        if frozenset(term.smooths + term.by) - {name} not in present
    ]


def notes(fitted: Inference) -> list[str]:
    record = fitted.record
    lines = [f"Warning: {text}" for text in record.warnings] + list(record.notes)
    if record.info.missing:
        lines.append(f"Missing values: {describe_missing(record.info.missing)}.")
    lines += [*_bias_notes(fitted), *_term_notes(fitted), *words_of(fitted.family, fitted).notes()]
    lines += [
        f"{item.grouping}: {item.parameter} is at its boundary of {item.at(0):.0f}. The fit is "
        "valid: the data do not call for that parameter."
        for item in record.components
        if record.converged and item.at_boundary and item.grouping != "Residual"
    ]
    if correlation := fitted.schema.formula.correlation:
        lines.append(correlation.sentence(fitted.schema))
    chosen = np.isnan(record.fixed)
    if not chosen.all():
        held = compress(fitted.design.penalised, ~chosen)
        names = [as_written(product.name, fitted.schema.formula) for product in held]
        lines.append(f"Lambda was fixed, not chosen, for {', '.join(names)}.")
    return lines


def _parametric_grid(
    fitted: Inference, names: Array, frame: Mapping[str, Array], alpha: float, predictor: str
) -> Grid:
    letter = "z" if fitted.df.intervals is None and "df" not in frame else "t"
    columns = {"coef": map(number, frame["coef"]), "std err": map(number, frame["se"])}
    if "df" in frame:
        columns["df"] = map(_degrees, frame["df"])
    if "fmi" in frame:
        columns["fmi"] = map("{:.2f}".format, frame["fmi"])
    columns[letter] = map("{:.2f}".format, frame["statistic"])
    columns[f"P>|{letter}|"] = map(p_cell, frame["p"])
    if ratio := None if predictor else ratio_name(fitted):
        ratios = (frame[name] for name in ("ratio", "ratio_lower", "ratio_upper"))
        ends = [ratio_texts(row, 3) for row in zip(*ratios, strict=True)]
    else:
        ends = [list(map(number, row)) for row in zip(frame["lower"], frame["upper"], strict=True)]
    rows = [[*cells, *end] for *cells, end in zip(names, *columns.values(), ends, strict=True)]
    title = f"Terms of the {predictor}" if predictor else "Parametric terms"
    return Grid(rows, [title, *columns, *filter(None, [ratio]), *_limits(alpha)])


def _term_grid(fitted: Inference, tests: list[Any], kind: str, named: bool) -> Grid:
    """Tabulate the terms that have one kind of test, given their rows of `anova`."""
    title, size, statistic, footer = {
        "score": ("Smooth terms", "edf", "score statistic", _SCORE_TESTS),
        "Wald": ("Joint tests", "df", "Wald chi-square", ""),
        "ratio": ("Smooths of groups", "edf", "likelihood ratio", ""),
    }[kind]
    if len(fitted.fits) > 1 and kind != "Wald":
        statistic = "D2 statistic"
        footer = "Each fit's score test is pooled by D2; edf is not its df."
    nonlinear = kind == "score" or any(not np.isnan(row[-1]) for row in tests)
    rows = [
        [
            fitted.schema.title(str(name)),
            f"{edf:.{0 if kind == 'Wald' and not edf % 1 else 2}f}",
            number(value, 2),
            *map(p_cell, p[: 1 + nonlinear]),
        ]
        for name, edf, value, *p in tests
    ]
    test = {"ratio": "likelihood-ratio", "Wald": "joint Wald"}.get(kind, kind)
    labels = [f"{test} p", "p for non-linearity"] if named else ["p", "p_nonlinear"]
    return Grid(rows, [title, size, statistic, *labels[: 1 + nonlinear]], footer=footer)


def coefficient_grids(
    fitted: Inference, frame: pd.DataFrame, names: list[str], shown: Any, alpha: float
) -> Iterator[Grid]:
    """Tabulate the coefficients that are `shown`, for each formula that has any."""
    owners = np.array([fitted.design.term_named[name].predictor for name in fitted.parameter_terms])
    values, labels = frame.to_numpy(), np.array(names, dtype=object)
    for name in dict.fromkeys(owners.tolist()):
        if (own := (owners == name) & shown).any():
            columns = dict(zip(frame.columns, values[own].T, strict=True))
            yield _parametric_grid(fitted, labels[own], columns, alpha, name)


def term_grids(fitted: Inference, frame: pd.DataFrame, named: bool = False) -> Iterator[Grid]:
    """Tabulate each kind of test. If they are `named`, each p says which test it is."""
    kinds = [
        "ratio" if term not in fitted.design.terms else "score" if term.smooths else "Wald"
        for term in map(fitted.term, frame.index)
    ]
    rows = list(zip(frame.index, *frame.to_numpy().T.tolist(), strict=True))
    for kind in ("score", "ratio", "Wald"):
        own = compress(rows, (item == kind for item in kinds))
        if shown := [row for row in own if kind != "Wald" or row[1] > 1]:
            yield _term_grid(fitted, shown, kind, named)


def variance_grids(fitted: Inference, alpha: float) -> Iterator[Grid]:
    rows = []
    for item in fitted.record.components:
        values = item.with_interval(alpha)
        # A quasi-likelihood's dispersion has no interval.
        values = values if values[1] < values[2] else [values[0], np.nan, np.nan]
        rows.append([f"{item.grouping}: {item.parameter}", *map(number, values)])
    if rows:
        title = "Random effects" if fitted.schema.groupings else "Correlation"
        yield Grid(rows, [title, "estimate", *_limits(alpha)])


class Summary(summary.Summary):
    """A statsmodels Summary.

    Attributes
    ----------
    header, parametric, terms : DataFrame
        The facts of the fit as text; the coefficients; and the table of `anova`.
    """

    def __init__(self, fitted: Inference, alpha: float = 0.05) -> None:
        super().__init__()
        facts = header(fitted)
        self.header = pd.DataFrame({"value": facts})
        self.parametric, self.terms = tables.coefficients(fitted, alpha), tables.anova(fitted)
        self.tables = [Grid(list(facts.items()), title="Smoothing Spline ANOVA Results")]
        names = list(map(fitted.schema.title, fitted.parameter_names))
        self.tables += coefficient_grids(fitted, self.parametric, names, True, alpha)
        self.tables += [*term_grids(fitted, self.terms), *variance_grids(fitted, alpha)]
        self.extra_txt = "\n".join(map(printable, notes(fitted))) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """Return the summary as plain text."""
        notes = (fill(note, WIDTH) for note in self._notes())
        return "\n".join([*(table.as_text() for table in self.tables), "=" * WIDTH, *notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = (f"<p>{html_text(note)}</p>" for note in self._notes())
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        notes = map(latex_text, self._notes())
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        notes = csv_text([[note] for note in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
