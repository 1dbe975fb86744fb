"""Every example in the manual runs, and every link leads somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_code_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    assert "ssanova" in names


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_an_example_prints_its_summary_and_writes_its_figure(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    results = runpy.run_path(str(script))["results"]
    printed = capsys.readouterr().out
    assert results.converged and "Smooth terms" in printed
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000
    if script.stem == "wesdr":
        numbers = [re.findall(r"\d+\.\d+", text) for text in (blocks(PAGES[0], "text")[0], printed)]
        assert list(map(float, numbers[0])) == pytest.approx(
            list(map(float, numbers[1])), rel=0.01, abs=0.0011
        )


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            assert (path := page.parent / (target or page.name)).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
                slugs = (re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings)
                assert anchor in slugs, (page.name, target, anchor)
