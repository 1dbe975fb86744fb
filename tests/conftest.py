import matplotlib
import matplotlib.pyplot as plt
import pytest

import ssanova
from tests.support import mixed_data

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def data():
    return mixed_data()


@pytest.fixture(scope="session")
def cohort():
    return ssanova.datasets.load("beaver_dam_simulated")


@pytest.fixture(scope="session")
def cohort_fit(cohort):
    return ssanova.SSANOVA("y ~ s(sys)*s(chol) + age + horm", cohort, "binomial").fit()
