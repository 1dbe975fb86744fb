import csv
import io
from html.parser import HTMLParser

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

import ssanova
from tests.support import fit

PLOTS = {
    "components": lambda r, **k: r.plot(**k),
    "ratio": lambda r, **k: r.ratio_curve("chol", by="horm").plot(simultaneous=True, **k),
    "sections": lambda r, **k: r.plot_sections("chol", "sys", col="horm", **k),
    "surface": lambda r, **k: r.plot_surface(**k),
    "criterion": lambda r, **k: r.plot_criterion(**k),
    "diagnostics": lambda r, **k: r.plot_diagnostics(**k),
    "evaluation": lambda r, **k: r.evaluate(ssanova.datasets.load("beaver_dam_simulated")).plot(
        **k
    ),
    "standardised": lambda r, **k: r.standardize("horm", ["no", "yes"]).plot(**k),
    "slope": lambda r, **k: r.derivative("chol").plot(**k),
}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.sources = [], "", []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def awkward(data):
    data = data.rename(columns={"x": "<i>$x$", "z": "=50%_a"})
    data["g"] = data["g"].map({"a": "$\\bad{$", "b": "<script>", "c": "_c&d"})
    return fit("binary ~ s(`<i>$x$`)*g + `=50%_a`", data, "binomial")


def test_summary_is_a_statsmodels_summary_that_fits_the_page(cohort_fit):
    summary = cohort_fit.summary()
    text = str(summary)
    assert isinstance(summary, Summary) and 80 <= max(map(len, text.splitlines())) <= 90
    for phrase in (
        "binomial",
        "logit",
        "y = 1",
        "316 of 2,585",
        "averaged",
        "odds ratio",
        "p_nonlinear",
    ):
        assert phrase in text
    assert_allclose(summary.parametric["ratio_lower"][1:], np.exp(cohort_fit.conf_int()[0][1:]))
    assert summary.terms.equals(cohort_fit.anova())
    assert cohort_fit._repr_html_() == summary._repr_html_() == summary.as_html()


def test_long_names_are_wrapped_and_never_cut(data):
    name = "a_very_long_name_" * 4
    text = (
        fit(
            f"binary ~ s({name})*h + I({name} > 0.5):g",
            data.rename(columns={"x": name}),
            "binomial",
        )
        .summary()
        .as_text()
    )
    assert max(map(len, text.splitlines())) <= 90 and f"s({name}):h" in text


def test_users_text_stays_text_in_every_format(awkward):
    summary = awkward.summary()
    page = Page(summary.as_html())
    assert (
        not {"i", "script"} & set(page.tags)
        and "s(<i>$x$)" in page.text
        and "g[T.<script>]" in page.text
    )
    assert (
        r"=50\%\_a" in summary.as_latex()
        and r"\textless{}i\textgreater{}\$x\$" in summary.as_latex()
    )
    assert "'=50%_a" in [row[0] for row in csv.reader(io.StringIO(summary.as_csv())) if row]
    for figure in (
        awkward.plot(),
        awkward.ratio_curve("<i>$x$", by="g").plot(),
        awkward.plot_surface(col="g"),
    ):
        figure.canvas.draw()  # would fail if the level were read as mathematics
        assert figure.axes[0].get_xlabel() == r"<i>\$x\$"


def test_report_is_one_self_contained_file(awkward, tmp_path):
    awkward.report(tmp_path / "report.html", title="<u>")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"] and not plt.get_fignums()
    assert len(page.sources) == 3 and all(
        source.startswith("data:image/png") for source in page.sources
    )
    assert not {"i", "u", "script", "link"} & set(page.tags)
    assert "a cubic smoothing spline in <i>$x$" in page.text and "fitted to 300 rows" in page.text


@pytest.mark.parametrize("name", PLOTS)
def test_plots_take_a_figure_and_leave_the_style_alone(cohort_fit, name, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    before, figure = dict(mpl.rcParams), plt.figure()
    assert PLOTS[name](cohort_fit, fig=figure) is figure
    figure.canvas.draw()
    assert dict(mpl.rcParams) == before and len(plt.get_fignums()) == 1
    assert all(ax.get_ylabel() for ax in figure.axes)


def test_a_curve_is_drawn_where_asked_in_the_users_colours(data):
    results = fit("y ~ s(log(x)) + z", data)
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["purple"])}):
        figure, ax = plt.subplots()
        assert results.plot("s(log(x))", xlim="all", ax=ax) is figure
    x, y = ax.lines[0].get_data()
    assert (ax.get_xlabel(), ax.get_xscale(), ax.lines[0].get_color()) == ("x", "log", "purple")
    assert_allclose(y, results.get_component("s(log(x))", {"x": x}).predicted)
    with pytest.raises(ssanova.SSANOVAError, match="2 panels"):
        results.plot(ax=ax)


def test_ratio_curve_has_a_log_axis_and_its_p_values(cohort_fit):
    (ax,) = cohort_fit.ratio_curve("chol", 200).plot().axes
    title = " ".join(ax.get_title("left").split())
    assert ax.get_yscale() == "log" and "Odds ratio against chol = 200" in ax.get_ylabel()
    assert (
        "p for association < 0.001" in title
        and "p for non-linearity" in title
        and "sys = 129" in title
    )


def test_surfaces_are_blank_away_from_the_data(data):
    results = fit("y ~ s(x)*s(z)", data[data["x"] + data["z"] < 1.1])
    for figure in (results.plot("s(x):s(z)"), results.plot_surface()):
        corners = np.vstack([path.vertices for path in figure.axes[0].collections[0].get_paths()])
        assert 1.0 < corners.sum(axis=1).max() < 1.7


@pytest.mark.parametrize("method", ["gacv", "ubr", "acv", "kfold", "rangacv"])
def test_the_marked_point_is_the_criterions_minimum(data, method):
    results = fit("binary ~ s(x) + z", data, "binomial", method=method)
    curve, point = results.plot_criterion().axes[0].lines
    assert_allclose(
        point.get_xydata(), [[np.log10(results.lambdas["s(x)"]), results.score]], rtol=1e-6
    )
    assert np.nanmin(curve.get_ydata()) == pytest.approx(results.score, abs=1e-6)


def test_diagnostics_have_normal_residuals_and_statsmodels_leverage(data):
    axes = fit("binary ~ x + I(x**2) + z", data, "binomial").plot_diagnostics().axes
    leverage, residual = axes[3].lines[0].get_data()
    columns = np.column_stack([np.vander(data["x"], 3), data["z"]])
    theirs = sm.GLM(data["binary"], columns, sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(leverage, theirs.get_hat_matrix_diag(), rtol=1e-6)
    assert abs(residual.mean()) < 0.15 and residual.std() == pytest.approx(1, abs=0.1)
