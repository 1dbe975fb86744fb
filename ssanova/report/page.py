"""The self-contained HTML report."""

import base64
import html
import io
import threading
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import count
from os import PathLike

import numpy as np
from matplotlib.figure import Figure

from ssanova.data.source import MemorySource
from ssanova.design.design import Term
from ssanova.design.identification import confounded_terms
from ssanova.errors import muted
from ssanova.files import write_atomically
from ssanova.inference.core.band import Band
from ssanova.inference.core.interface import Inference
from ssanova.inference.core.labels import link_scale_name, outcome_title, ratio_name
from ssanova.inference.diagnostics.assumptions import Assumption, assumption_of, time_courses
from ssanova.inference.diagnostics.residuals import diagnose
from ssanova.inference.estimands.contrasts import effect_curve
from ssanova.inference.estimands.grids import labels_of
from ssanova.inference.estimands.views import by_level, each_level
from ssanova.inference.fits import tables
from ssanova.outcomes.predictors.centiles import CENTILES
from ssanova.outcomes.series.autocorrelation import autocorrelation
from ssanova.report import canvas
from ssanova.report.bands import is_estimated, plot_band
from ssanova.report.canvas import detached_figure as _blank
from ssanova.report.centiles import plot_centiles, plot_worms
from ssanova.report.checks import plot_diagnostics, plot_time_courses
from ssanova.report.components import plot_components, plotted_terms
from ssanova.report.effects import Choices, effects_table
from ssanova.report.escaping import html_text, printable
from ssanova.report.estimates_table import default_settings
from ssanova.report.markup import Grid
from ssanova.report.methods import methods_paragraph
from ssanova.report.names import coefficient_names, in_words
from ssanova.report.references import cited
from ssanova.report.sample import flow_table, sample_table
from ssanova.report.sections import numeric_columns
from ssanova.report.summary import (
    coefficient_grids,
    header,
    notes,
    number,
    p_cell,
    term_grids,
    variance_grids,
)

_PER_FIGURE = 6  # panels, so that a figure fits a printed page
_MOST_COURSES = 24  # effects that are drawn over time: four pages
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
caption { display: none } table, tr, figure { break-inside: avoid }
figure { margin: 1.2em 0; text-align: center } img { max-width: 100% }
figcaption, .note { font-size: 0.88em; text-align: left }
.caption { font-size: 0.92em; margin: 1.4em 0 -0.7em; break-after: avoid }
.warning { border-left: 4px solid #d55e00; padding-left: 0.7em }
@media print { body { margin: 0; max-width: none; font-size: 11pt } }
"""


def _is_expanded(fitted: Inference, variable: str) -> bool:
    return bool(fitted.schema.variable(variable).basis)


def _is_curved(fitted: Inference, term: Term) -> bool:
    return bool(term.smooths) or any(_is_expanded(fitted, name) for name in term.variables)


def _ratio_curve(name: str, choices: Choices, fitted: Inference) -> Band:
    """It has the reference of the table."""
    summary = fitted.profile.summaries[name]
    base = default_settings([fitted], summary, None, choices.reference.get(name))[0]
    reference = labels_of(summary, np.array([base]))[0]
    return effect_curve(fitted, name, reference, None, None, None, True)


def _ratio_curves(fitted: Inference, choices: Choices) -> tuple[dict[str, Band], list[str]]:
    """Return the ratio curve of each curved variable, and the variables that can have none."""
    smooth = {
        fitted.profile.axes[name]
        for term in plotted_terms(fitted)
        if not term.predictor
        for name in term.variables
        if term.smooths or _is_expanded(fitted, name)
    }
    bands = {
        name: by_level(fitted, "linear", None, partial(_ratio_curve, name, choices))
        for name in numeric_columns(fitted)
        if ratio_name(fitted) and name in smooth and name != fitted.schema.formula.clock
    }
    known = {name: item for name, item in bands.items() if is_estimated(item.predicted, 1.0)}
    return known, [name for name in bands if name not in known]


def _figures(fitted: Inference, curves: dict[str, Band]) -> Iterator[tuple[Figure, str]]:
    """Draw the results: any centiles, the ratio curves, and the components."""
    if fitted.schema.formula.others and numeric_columns(fitted):
        figure = plot_centiles(fitted, None, CENTILES, None, None, None, None, _blank())
        yield figure, f"Centiles of {outcome_title(fitted)}."
    for start in range(0, len(curves), _PER_FIGURE):
        names = list(curves)[start : start + _PER_FIGURE]
        axes = canvas.panels(len(names), None, _blank(), min(len(names), 2), (5.2, 3.9))
        for name, ax in zip(names, axes, strict=True):
            figure = plot_band(curves[name], 0.05, False, ax, None)
        yield (
            figure,
            f"The {ratio_name(fitted)} against each variable's reference, above its histogram."
            + _JOINT * any(len(fitted.terms_using(name)) > 1 for name in names),
        )
    terms, confounded = plotted_terms(fitted), set(confounded_terms(fitted.design))
    # The table has said all there is to say of a line or a factor.
    terms = [term for term in terms if _is_curved(fitted, term) or term.variables[1:]]
    size = max(_PER_FIGURE // len(each_level(fitted, "linear")), 1)
    for start in range(0, len(terms), size):
        names = [term.name for term in terms[start : start + size]]
        yield (
            plot_components(fitted, names, 0.05, None, _blank()),
            f"Components on the link scale ({link_scale_name(fitted)}), with pointwise 95% "
            "intervals. Marks show where there are data."
            + " Any surface is blank far from them." * any(term.variables[1:] for term in terms)
            + _ARBITRARY * bool(confounded & set(names)),
        )


def _checks(fitted: Inference) -> Iterator[tuple[Figure, str]]:
    if not isinstance((first := fitted.fits[0]).source, MemorySource):
        return
    whose = " of the first imputation" * (len(fitted.fits) > 1)
    courses = time_courses(first.family, first)
    for start in range(0, min(len(courses.effects), _MOST_COURSES), _PER_FIGURE) if courses else ():
        assert courses
        yield (
            plot_time_courses(first, courses, slice(start, start + _PER_FIGURE), None, _blank()),
            f"Effects{whose} in periods of follow-up, with 95% intervals. Under proportional "
            "hazards they follow the dashed line.",
        )
    if fitted.schema.formula.others and numeric_columns(fitted):
        yield (
            plot_worms(fitted, None, 6, None, None, _blank()),
            f"Worm plots{whose} (van Buuren and Fredriks 2001). A good fit keeps them in the band.",
        )
    found, serial = (
        diagnose(first.family, first, first.source),
        autocorrelation(first, first.source),
    )
    source = " (Dunn and Smyth 1996)" * found.residual_name.startswith("Quantile")
    caption = f"Residuals{source}, calibration and leverage in the fitted rows{whose}."
    yield plot_diagnostics(found, serial, None, _blank()), caption


def _embedded(place: int, figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    source, width = base64.b64encode(buffer.getvalue()).decode(), round(80 * figure.get_figwidth())
    return (
        f'<figure><img width="{width}" alt="{html.escape(printable(caption))}" '
        f'src="data:image/png;base64,{source}">'
        f"<figcaption><b>Figure {place}.</b> {html_text(caption)}</figcaption></figure>"
    )


def _coefficients(fitted: Inference) -> Iterator[Grid]:
    """A fixed spline's have no meaning one by one, so it has only its row among the joint tests."""
    frame = tables.coefficients(fitted)
    terms = [fitted.design.term_named[name] for name in fitted.parameter_terms]
    plain = np.array([not _is_curved(fitted, term) for term in terms], dtype=bool)
    return coefficient_grids(fitted, frame, coefficient_names(fitted), plain, 0.05)


def _assumption_grid(fitted: Inference, found: Assumption) -> Grid:
    names = {"GLOBAL": "All together"}
    rows = [
        [names.get(name, fitted.schema.title(name)), number(chisq, 2), f"{df:g}", p_cell(p)]
        for name, chisq, df, p in found.tests.itertuples()
    ]
    return Grid(rows, ["Term", "chi-square", "df", f"p for {found.name}"])


def _notes(fitted: Inference) -> list[str]:
    lines = [in_words(fitted, line) for line in notes(fitted) if not line.startswith("Missing val")]
    if high := [
        f"{fitted.schema.title(name)} ({share:.2f})"
        for name, share in fitted.concurvity.items()
        if share > _HIGH_CONCURVITY
    ]:
        lines.append(
            f"High concurvity: the other terms can reproduce most of {', '.join(high)}, so the "
            "data can hardly tell these effects apart."
        )
    return lines


def _paragraphs(style: str, lines: Iterable[str]) -> list[str]:
    return [f'<p class="{style}">{html_text(line)}</p>' for line in lines]


def _sections(fitted: Inference, choices: Choices) -> dict[str, list[str]]:
    """Return the page's parts by heading, with the tables and figures numbered."""
    table_number, figure_number = count(1), count(1)

    def table(caption: str, grid: Grid | None) -> list[str]:
        if grid is None or not grid.rows:
            return []
        heading = f"<b>Table {next(table_number)}.</b> {html_text(caption)}"
        return [f'<p class="caption">{heading}</p>{grid.without_blanks().as_html()}']

    def figures(drawn: Iterable[tuple[Figure, str]]) -> list[str]:
        return [_embedded(next(figure_number), *item) for item in drawn]

    warnings = [line for line in _notes(fitted) if line.startswith("Warning")]
    lines = [line for line in _notes(fitted) if line not in warnings]
    (curves, unknown), assumed = (
        _ratio_curves(fitted, choices),
        assumption_of(fitted.family, fitted),
    )
    undrawn = [
        f"No {ratio_name(fitted)} is drawn for {', '.join(map(fitted.schema.title, unknown))}: "
        "none can be estimated, because other terms or the strata determine the variable."
    ] * bool(unknown)
    parts = {"": _paragraphs("warning", warnings)}
    parts["Sample"] = table("The flow of rows.", flow_table(fitted))
    parts["Sample"] += table("The sample.", sample_table(fitted))
    caption = f"Associations with {outcome_title(fitted)}."
    parts["Results"] = table(caption, effects_table(fitted, choices))
    parts["Results"] += _paragraphs("note", [*lines, *undrawn])
    parts["Results"] += figures(_figures(fitted, curves))
    parts["Model"] = table("The fit.", Grid(list(header(fitted).items())))
    tests = term_grids(fitted, tables.anova(fitted), True)
    for grid in (*tests, *_coefficients(fitted), *variance_grids(fitted, 0.05)):
        parts["Model"] += table(f"{(grid.headers or [''])[0]}.", grid)
    tested = assumed and table(f"Tests of {assumed.name}.", _assumption_grid(fitted, assumed))
    parts["Checks"] = [*(tested or ()), *figures(_checks(fitted))]
    methods = methods_paragraph(fitted, [assumed.method] if assumed and tested else [])
    parts["Methods"] = _paragraphs("text", [in_words(fitted, methods)])
    parts["References"] = _paragraphs("note", cited(" ".join([methods, *parts["Checks"]])))
    return parts


def write_report(
    fitted: Inference, path: str | PathLike[str], title: str | None, choices: Choices
) -> None:
    title = f"Smoothing spline ANOVA of {outcome_title(fitted)}" if title is None else str(title)
    with _drawing, muted():  # the page itself carries the fit's warnings
        sections = _sections(fitted, choices)
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(printable(title))}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{html_text(title)}</h1>",
    ]
    for heading, parts in sections.items():
        lines += [f"<h2>{heading}</h2>"] * bool(heading and parts) + parts
    write_atomically(path, "\n".join([*lines, "</body></html>"]).encode())
