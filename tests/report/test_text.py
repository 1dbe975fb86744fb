"""What outputs call things, and that their text stays text."""

import pickle
import re

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import ssanova
from tests.support import fit, mixed_data

ROWS = mixed_data().assign(g=lambda d: d["g"] + "_5%", flag=lambda d: 1 * (d["w"] > 0.5))
LABELS = {name: (f"{name}_1 & #2", "%") for name in ("x", "z", "g", "binary", "t")}


def drawn(figure):
    return [text.get_text() for text in figure.findobj(mpl.text.Text)]


@pytest.fixture(scope="module")
def plots():
    binary = fit("binary ~ s(x)*s(z) + g + flag + log(t)", ROWS, "binomial", labels=LABELS)
    cox = fit("Surv(t, binary) ~ s(x) + g + (1|id)", ROWS, "cox", labels=LABELS)
    estimates = [
        binary.ratio_curve("x", by="g"),
        binary.ratio_curve("t"),
        binary.standardize("flag", [0, 1]),
        binary.get_prediction(ROWS[:3]),
        binary.evaluate(ROWS),
        cox.survival(ROWS[:2]),
    ]
    methods = [binary.plot, binary.plot_surface, binary.plot_criterion, binary.plot_diagnostics]
    methods += [cox.plot, cox.plot_diagnostics, lambda: binary.plot_sections("x", "g", col="z")]
    return methods + [item.plot for item in estimates]


def test_every_label_is_escaped_for_tex(plots):
    with mpl.rc_context({"text.usetex": True}):  # nothing is rendered, so LaTeX is not run
        texts = [text for plot in plots for text in drawn(plot())]
    prose = [re.sub(r"\$.*?\$", "", text) for text in texts]
    assert [text for text in prose if re.search(r"(?<!\\)[%_&#<>|^]", text)] == []


def test_every_figure_pickles(plots):
    for plot in plots:
        figure = plot()
        assert drawn(pickle.loads(pickle.dumps(figure))) == drawn(figure)
        plt.close("all")


def test_control_characters_reach_no_format():
    text = "a\r\nb\tc\x00d\x1be\x85f"
    results = fit("y ~ s(x) + z", ROWS, labels={"z": text, "x": text})
    for item in (results.summary(), ssanova.table({text: results}, "z")):
        for output in (item.as_text(), item.as_latex(), item.as_csv(), item.as_html()):
            assert "a b c d e f" in output and output.replace("\n", "").isprintable()
    assert results.plot().axes[0].get_xlabel() == "a b c d e f"


def test_a_frailty_is_shown_as_written_and_keeps_its_key(tmp_path):
    results = fit("Surv(t, binary) ~ x + (1|id)", ROWS, "cox", method="reml")
    results.save(tmp_path / "model")
    results.report(tmp_path / "report.html")
    page = re.sub("<img[^>]*>", "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    fixed = fit(results.model.formula, ROWS, "cox", lambdas=results.lambdas)
    texts = [str(item.summary()) for item in (fixed, ssanova.load(tmp_path / "model"))]
    texts += [" ".join(drawn(figure)) for figure in (results.plot(), results.plot_criterion())]
    for text in (page, *texts):
        assert "(1|id)" in text and "C(id)" not in text
    for table in (results.anova(), results.edf, results.lambdas):
        assert "s(C(id))" in table.index
    assert_allclose(*(results.get_component(name).predicted for name in ("s(C(id))", "(1|id)")))


@pytest.mark.parametrize("term", ["s(C(id))", "s(C(id, ordered=False))"])
def test_a_smooth_of_groups_is_not_shown_as_a_frailty(term):
    assert "(1|" not in str(fit(f"Surv(t, binary) ~ x + {term}", ROWS, "cox").summary())


def test_different_tests_of_non_linearity_have_different_labels():
    terms = {"Alone": "s(x) + z", "Crossed": "s(x)*s(z)", "Logged": "ns(log(x), 3)"}
    fits = {name: fit(f"binary ~ {item}", ROWS, "binomial") for name, item in terms.items()}
    table = ssanova.table(fits, "x").as_frame().filter(like="linearity", axis=0)
    assert {name: list(table.index[table[name] != ""]) for name in terms} == {
        "Alone": ["p for non-linearity"],
        "Crossed": ["joint p for non-linearity with interactions"],
        "Logged": ["p for non-linearity in log(x)"],
    }
    title = fits["Crossed"].ratio_curve("x").plot().axes[0].get_title("left")
    assert "joint p for non-linearity with interactions" in " ".join(title.split())


def test_summary_col_gives_a_model_without_coefficients_an_empty_column():
    fits = [fit(f"Surv(t, binary) ~ {term}", ROWS, "cox") for term in ("s(z)", "z")]
    table = summary_col(fits, stars=True).tables[0]
    assert list(table.iloc[:, 0]) == ["", ""] and table.loc["z"].iloc[1]
