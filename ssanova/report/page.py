"""The self-contained HTML report."""

import base64
import html
import io
import threading
from collections.abc import Iterator
from functools import partial
from os import PathLike

from matplotlib.figure import Figure

from ssanova.data.source import MemorySource
from ssanova.design.identification import confounded_terms
from ssanova.errors import muted
from ssanova.files import write_atomically
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import count, link_scale_name, outcome_title, ratio_name
from ssanova.inference.diagnostics.residuals import diagnose
from ssanova.inference.estimands.contrasts import effect_curve
from ssanova.inference.estimands.grids import describe
from ssanova.inference.estimands.views import by_level
from ssanova.outcomes.series.autocorrelation import autocorrelation
from ssanova.report import canvas
from ssanova.report.bands import is_estimated, plot_band
from ssanova.report.checks import plot_diagnostics
from ssanova.report.components import plot_components, plotted_terms
from ssanova.report.escaping import html_text, printable
from ssanova.report.markup import Grid
from ssanova.report.methods import methods_paragraph
from ssanova.report.sections import numeric_columns
from ssanova.report.summary import Summary, notes

_PER_FIGURE = 6  # panels, so that a figure fits a printed page
_MOST_LEVELS = 12  # that the table of the sample lists: enough for months
_HIGH_CONCURVITY = 0.8  # as a variance inflation factor of 5, the usual mark of collinearity
_ARBITRARY = " Where a trend is not identified, it follows from the order of the terms alone."
_JOINT = (
    " Each p tests all the terms that use the variable together, and so differs from that of any "
    "one term in the tables."
)
_drawing = threading.Lock()  # matplotlib's text layout is not safe on two threads
_STYLE = """
body { font: 15px/1.45 Georgia, serif; color: #111; background: #fff; max-width: 52em;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin-top: 1.6em; break-after: avoid }
table { border-collapse: collapse; width: 100%; margin: 1em 0; font: 13px/1.35 sans-serif;
        font-variant-numeric: tabular-nums; border-top: 1.5px solid; border-bottom: 1.5px solid }
th, td { padding: 0.2em 0.6em; font-weight: normal } td { overflow-wrap: normal }
tbody th { min-width: 9em }
thead th { font-weight: bold; border-bottom: 1px solid; overflow-wrap: normal }
caption { display: none } tr, figure { break-inside: avoid }
figure { margin: 1.2em 0; text-align: center } img { max-width: 100% }
figcaption, .note { font-size: 0.88em; text-align: left }
.warning { border-left: 4px solid #d55e00; padding-left: 0.7em }
@media print { body { margin: 0; max-width: none; font-size: 11pt } }
"""


def _sample_table(fitted: Inference) -> Grid:
    rows, are_people = [], fitted.variance.counts_people
    for name in (name for name in fitted.schema.predictors if name != fitted.schema.formula.clock):
        summary = fitted.profile.summaries[name]
        missing = count(fitted.record.info.missing.get(name, 0))
        title = summary.label + f" ({summary.unit})" * bool(summary.unit)
        if not summary.is_factor and not summary.is_binary:
            low, lower, median, upper, high = (
                describe(summary, value) for value in summary.percentiles[::25]
            )
            rows.append([title, f"{median} ({lower} to {upper})", f"{low} to {high}", missing])
        elif summary.is_factor and len(summary.counts) > _MOST_LEVELS:
            rows.append([title, f"{len(summary.counts):,} levels", "", missing])
        else:
            totals = summary.counts[[0, -1]] if summary.is_binary else summary.counts
            for number, (value, total) in enumerate(zip(summary.grid(2), totals, strict=True)):
                share = f"{total / totals.sum():.1%}"
                share = f"{count(total)} ({share})" if are_people else share
                rows.append(
                    [f"{title}: {describe(summary, value)}", share, "", "" if number else missing]
                )
    centre = f"Median (quartiles), or {'n (%)' if are_people else '%'}"
    return Grid(rows or [["(none)", "", "", ""]], ["Variable", centre, "Range", "Missing"])


def _ratio_curve(name: str, fitted: Inference) -> Band:
    return effect_curve(fitted, name, None, None, None, None, True)


def _ratio_curves(fitted: Inference) -> tuple[dict[str, Band], list[str]]:
    """Return the ratio curve of each curved variable, and the variables that can have none."""
    smooth = {
        fitted.profile.axes[name]
        for term in plotted_terms(fitted)
        if not term.predictor
        for name in term.variables
        if term.smooths or fitted.schema.variable(name).basis
    }
    bands = {
        name: by_level(fitted, "linear", None, partial(_ratio_curve, name))
        for name in numeric_columns(fitted)
        if ratio_name(fitted) and name in smooth and name != fitted.schema.formula.clock
    }
    known = {name: item for name, item in bands.items() if is_estimated(item.predicted, 1.0)}
    return known, [name for name in bands if name not in known]


def _figures(fitted: Inference, curves: dict[str, Band]) -> Iterator[tuple[Figure, str]]:
    terms, confounded = plotted_terms(fitted), set(confounded_terms(fitted.design))
    for start in range(0, len(terms), _PER_FIGURE):
        names = [term.name for term in terms[start : start + _PER_FIGURE]]
        yield (
            plot_components(fitted, names, 0.05, None, canvas.detached_figure()),
            f"Components on the link scale ({link_scale_name(fitted)}), with pointwise 95% "
            "intervals. Marks show where there are data; surfaces are blank far from them."
            + _ARBITRARY
            * bool(confounded & set(names)),
        )
    for start in range(0, len(curves), _PER_FIGURE):
        names = list(curves)[start : start + _PER_FIGURE]
        axes = canvas.panels(
            len(names), None, canvas.detached_figure(), min(len(names), 2), (5.2, 3.9)
        )
        for name, ax in zip(names, axes, strict=True):
            figure = plot_band(curves[name], 0.05, False, ax, None)
        yield (
            figure,
            f"The {ratio_name(fitted)} against each variable's median, above its histogram."
            + _JOINT * any(len(fitted.terms_using(name)) > 1 for name in names),
        )
    if isinstance((first := fitted.fits[0]).source, MemorySource):
        found = diagnose(first.family, first, first.source)
        whose = " of the first imputation" * (len(fitted.fits) > 1)
        caption = f"Residuals, calibration and leverage in the fitted rows{whose}."
        yield (
            plot_diagnostics(
                found, autocorrelation(first, first.source), None, canvas.detached_figure()
            ),
            caption,
        )


def _embedded(number: int, figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    source, width = base64.b64encode(buffer.getvalue()).decode(), round(80 * figure.get_figwidth())
    return (
        f'<figure><img width="{width}" alt="{html.escape(printable(caption))}" '
        f'src="data:image/png;base64,{source}">'
        f"<figcaption><b>Figure {number}.</b> {html_text(caption)}</figcaption></figure>"
    )


def write_report(fitted: Inference, path: str | PathLike[str], title: str | None) -> None:
    title = f"Smoothing spline ANOVA of {outcome_title(fitted)}" if title is None else str(title)
    facts, *tables = Summary(fitted).tables
    lines, warnings = notes(fitted), len(fitted.record.warnings)
    if high := [
        f"{fitted.schema.title(name)} ({share:.2f})"
        for name, share in fitted.concurvity.items()
        if share > _HIGH_CONCURVITY
    ]:
        lines.append(
            f"High concurvity: the other terms can reproduce most of {', '.join(high)}, so the "
            "data can hardly tell these effects apart."
        )
    with _drawing, muted():  # the page itself carries the fit's warnings
        curves, unknown = _ratio_curves(fitted)
        figures = [_embedded(j, *item) for j, item in enumerate(_figures(fitted, curves), 1)]
    if unknown:
        text = (
            f"No {ratio_name(fitted)} is drawn for {', '.join(map(fitted.schema.title, unknown))}: "
            "none can be estimated, because other terms or the strata determine the variable."
        )
        figures.append(f'<p class="note">{html_text(text)}</p>')
    sampled = " Its figures come from a sample of them." * fitted.record.info.sampled
    sampled += " They are weighted." * (not fitted.variance.counts_people)
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(printable(title))}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{html_text(title)}</h1>",
        *(f'<p class="warning">{html_text(line)}</p>' for line in lines[:warnings]),
        f"<h2>Methods</h2><p>{html_text(methods_paragraph(fitted))}</p>",
        f"<h2>Sample</h2>{_sample_table(fitted).as_html()}",
        f'<p class="note">The table describes the rows used.{sampled} '
        "Missing values are counted in all rows.</p>",
        f"<h2>Model</h2>{facts.as_html()}",
        *(f'<p class="note">{html_text(line)}</p>' for line in lines[warnings:]),
        "<h2>Estimates and tests</h2>",
        *(table.as_html() for table in tables),
        *(["<h2>Figures</h2>", *figures] if figures else []),
        "</body></html>",
    ]
    write_atomically(path, "\n".join(parts).encode())
