"""What a journal's reader needs of the report, its figures, and a notebook's display."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import ssanova
from ssanova.report.references import WORKS
from tests.studies.validation import cohort
from tests.support import fit, mixed_data

PEOPLE = cohort(600, np.random.default_rng(2)).assign(
    smoker=lambda rows: rows["smoker"].map({0: "no", 1: "yes"})
)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def page_of(results, path, **options):
    """Return the page's text, and the rows of its tables by their first cell."""
    results.report(path / "report.html", **options)
    page = re.sub('src="[^"]*"', "", (path / "report.html").read_text(encoding="utf-8"))
    rows = (re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in page.split("<tr>")[1:])
    return page, {html.unescape(name).strip(): cells for name, *cells in rows}


def test_the_page_opens_as_a_paper_does(tmp_path):
    data = PEOPLE.assign(n0=PEOPLE["n0"].mask(PEOPLE.index < 9))
    results = fit("sick ~ age + rcs(marker, 4) + smoker + n0", data, "binomial")
    chosen = {"values": {"marker": [2]}, "reference": {"marker": 0.5}}
    page, rows = page_of(results, tmp_path, per={"age": 10, "n0": "IQR"}, **chosen)
    assert re.findall("<h2>(.*?)<", page)[:2] == ["Sample", "Results"]
    assert (rows["Rows in the data"], rows["Analysed"]) == (["600"], ["591"])
    smokers, odds = data.dropna().query("smoker == 'yes'")["sick"], np.exp(results.params)
    assert rows["smoker: yes"][2].startswith(f"{smokers.sum()} (")
    assert rows["yes vs no"][:2] == [str(len(smokers)), str(smokers.sum())]
    step = np.ptp(data["n0"].quantile([0.25, 0.75]))
    ratios = {
        "yes vs no": odds["smoker[T.yes]"],
        "age, per 10 units": odds["age"] ** 10,
        next(name for name in rows if "per IQR" in name): odds["n0"] ** step,
        "2 vs 0.5": results.ratio_curve("marker", 0.5, values=[2]).predicted[0],
    }
    for name, ratio in ratios.items():
        assert float(rows[name][2].split()[0]) == approx(ratio, abs=0.011), name
    assert "[T." not in page and "rcs(marker, 4)[" not in page and "smoker: yes vs no" in rows
    assert "Nelder JA" in page and "Cox DR" not in page


def test_each_test_has_its_own_label_and_each_citation_its_work(tmp_path):
    data = PEOPLE.assign(band=pd.cut(PEOPLE["n0"], 3, labels=list("abc")))
    results = fit("Surv(time, ended) ~ s(age) + band*smoker", data, "cox")
    page, rows = page_of(results, tmp_path)
    headings = re.findall("<th [^>]*>(.*?)<", "".join(re.findall("<thead>.*?</thead>", page)))
    labels = [name for name in headings if re.search(r"\b[pP]\b", name)]
    assert len(labels) == len(set(labels)) == 6
    p = results.test_proportional_hazards().at["GLOBAL", "p"]
    assert rows["All together"][-1] == f"{p:.3f}" and "periods of follow-up" in page
    assert "band: b vs a × smoker: yes vs no" in rows
    text = page.partition("<h2>References")[0]
    cited = re.findall(r"(?:\(|; )([A-Z][^();]* (?:19|20)\d\d)(?=[;)])", text)
    assert len(set(cited)) == 7 and set(cited) <= WORKS.keys()


def test_a_step_is_for_a_straight_line():
    results = fit("sick ~ age + s(marker)", PEOPLE, "binomial")
    found = ssanova.table(results, "age", per=10).estimates
    assert_allclose(found.iloc[0, 1:], np.exp(10 * results.conf_int().loc["age"]))
    refused = [("marker", {"per": 2}), ("age", {"per": "SD"}), ("age", {"per": 5, "values": 60})]
    for name, options in refused:
        with pytest.raises(ssanova.SSANOVAError, match="per="):
            ssanova.table(results, name, **options)


def test_hazard_ratios_by_period_follow_one_that_changes():
    rng = np.random.default_rng(0)
    x, drawn = rng.binomial(1, 0.5, 4000), rng.exponential(size=4000)
    early = np.exp(0.6 * x) / 2  # the hazard until time 1, after which x does nothing
    time = np.where(drawn < early, drawn / early, 1 + 2 * (drawn - early))
    data = pd.DataFrame({"x": x, "time": np.minimum(time, 3), "died": time < 3})
    (ax,) = fit("Surv(time, died) ~ x", data, "cox").plot_proportional_hazards().axes
    times, values = ax.lines[0].get_data()
    assert np.mean(values[times < 0.8]) == approx(0.6, abs=0.1)
    assert np.mean(values[times > 1.2]) == approx(0.0, abs=0.12)


@pytest.mark.parametrize(("size", "note"), [(0, "Faded everywhere"), (3, "Faded where")])
def test_a_surface_is_faded_where_it_could_be_zero(size, note):
    data = mixed_data().eval(f"y = x + {size} * (x - 0.5) * (w - 0.5) + y / 4")
    ax = fit("y ~ s(x)*s(w)", data).plot("s(x):s(w)").axes[0]
    assert ax.texts[0].get_text().startswith(note)


def test_partial_residuals_are_the_component_and_what_is_left():
    data = mixed_data()
    results = fit("y ~ s(x) + z", data)
    points = results.plot("s(x)", xlim="all", residuals=True).axes[0].lines[1]
    expected = results.get_component("s(x)").predicted + results.resid_response
    assert_allclose(points.get_ydata(), expected, atol=1e-3)
    # Those of a binary outcome are averaged, and show the bend that a line has missed.
    data = mixed_data(8000)
    x, y = fit("binary ~ x", data, "binomial").plot(residuals=True).axes[0].lines[1].get_data()
    assert len(x) == 20 and np.corrcoef(y, np.sin(5 * x))[0, 1] > 0.95


def test_an_estimate_is_shown_under_its_own_name():
    data = PEOPLE.assign(smoker=PEOPLE["smoker"].replace("yes", "<b>"))
    estimate = fit("sick ~ smoker", data, "binomial").ratio_curve("smoker")
    for text in (repr(estimate), estimate._repr_html_()):
        assert "odds ratio" in text and "mean" not in text
    assert "<table" in text and "&lt;b&gt;" in text


def test_a_notebook_closes_a_figure_that_it_has_shown(monkeypatch):
    figure = fit("age ~ smoker", PEOPLE).plot()
    assert figure._repr_mimebundle_() is None and plt.fignum_exists(figure.number)
    monkeypatch.setattr("matplotlib.get_backend", lambda: "inline")
    assert figure._repr_mimebundle_() is None and not plt.get_fignums()
