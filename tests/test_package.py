import inspect
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import ssanova
from datasets.beaver_dam_simulated import shipped
from tests.releases.record import public_objects


def test_a_fit_imports_nothing_heavy():
    code = (
        "import sys, ssanova; ssanova.SSANOVA('ret ~ s(dur)', "
        "ssanova.datasets.load('wesdr')).fit();print([name for name in ('matplotlib', "
        "'statsmodels', 'dask', 'sklearn') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_public_objects_and_their_arguments_are_documented_in_the_code_and_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", manual))))
    for name, item in public_objects():
        assert name.rpartition(".")[2] in code, name
        assert item is None or inspect.getdoc(item), name
        if inspect.isfunction(item) or item is ssanova.SSANOVA:
            assert set(inspect.signature(item).parameters) - {"self"} <= code, name


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("wesdr", 669),
        ("nhefs", 1629),
        ("colocan", 184),
        ("lakes", 112),
        ("ozone", 330),
        ("sleepstudy", 180),
        ("rotterdam", 2982),
        ("mgus2", 1384),
        ("chicago", 5114),
        ("beaver_dam_simulated", 2585),
    ],
)
def test_data_sets_load_with_their_credit(name, rows):
    assert len(ssanova.datasets.load(name)) == rows
    assert "Credit:" in ssanova.datasets.describe(name) and name in ssanova.datasets.describe()


def test_the_simulated_cohort_comes_from_its_generator(cohort):
    pd.testing.assert_frame_equal(cohort, shipped(), check_dtype=False)
    with pytest.raises(ssanova.SSANOVAError, match="Did you mean 'wesdr'"):
        ssanova.datasets.load("WESDR")
