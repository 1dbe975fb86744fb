"""The speed workloads: data with a known truth, and the same model in each package's spelling."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import ssanova
from datasets.beaver_dam_simulated import simulate, true_logit
from tests.studies.common import draw, kl_loss

MOST_ROWS = {"bam": 1e6, "gam": 1e5, "gss": 2e4, "pygam": 2e4}


@dataclass
class Workload:
    data: pd.DataFrame
    truth: np.ndarray | None
    family: str
    smooths: tuple
    pairs: tuple = ()
    linear: tuple = ()
    random: tuple = ()
    arguments: dict = field(default_factory=dict)

    @property
    def ours(self):
        terms = [f"s({name})" for name in self.smooths] + [f"s({a}):s({b})" for a, b in self.pairs]
        return "y ~ " + " + ".join([*terms, *self.linear, *(f"s(C({g}))" for g in self.random)])

    @property
    def calls(self):
        """Each peer's package and call, if it can fit the model within minutes."""
        partial = f", partial = ~ {' + '.join(self.linear)}" * bool(self.linear)
        common = f"{self.mgcv}, {self.family}, d"
        calls = {
            "bam": ("mgcv", f"bam({common}, discrete = TRUE, nthreads = threads)"),
            "gam": ("mgcv", f'gam({common}, method = "REML", control = list(nthreads = threads))'),
            "gss": ("gss", f'gssanova({self.gss}, "binomial", data = d{partial})'),
            "pygam": ("pygam", ""),
        }
        special = len(self.smooths) > 3 or self.family != "binomial"
        able = [] if self.random else ["bam"] if special else calls
        return {name: calls[name] for name in able if len(self.data) <= MOST_ROWS[name]}

    @property
    def mgcv(self):
        terms = [f's({name}, bs="cr")' for name in self.smooths]
        terms += [f"ti({a}, {b})" for a, b in self.pairs]
        return "y ~ " + " + ".join([*terms, *self.linear])

    @property
    def gss(self):
        return "y ~ " + " + ".join([*self.smooths, *(f"{a}:{b}" for a, b in self.pairs)])

    def loss(self, eta):
        """The mean Kullback-Leibler distance from the truth."""
        return np.nan if self.truth is None else kl_loss(self.truth, eta, self.family)


def wesdr():
    data = ssanova.datasets.load("wesdr").rename(columns={"ret": "y"})
    return Workload(data, None, "binomial", ("dur", "bmi", "gly"), (("dur", "bmi"),))


def cohort(size, family="binomial", seed=0):
    rng = np.random.default_rng(seed)
    data = simulate(size, rng)
    truth = true_logit(data).to_numpy()
    if family != "binomial":
        truth = truth + 2
        data["y"] = draw(truth, family, rng)
    linear = ("age", "bmi", "horm", "drin")
    return Workload(data, truth, family, ("sys", "chol"), (("sys", "chol"),), linear)


def wide(size, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(10, size))
    truth = np.sin(2 * np.pi * x[0]) + 4 * (x[1] - 0.5) ** 2 + np.exp(-30 * (x[2] - 0.4) ** 2)
    truth += x[3] + 0.5 * np.tanh(6 * x[4] - 3) + 0.3 * np.cos(9 * x[5]) + np.sqrt(x[6]) - 2.5
    truth += 0.6 * np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]) + 2 * (x[2] - 0.5) * (x[3] - 0.5)
    data = pd.DataFrame({f"x{i}": column for i, column in enumerate(x)})
    pairs = (("x0", "x1"), ("x2", "x3"), ("x4", "x5"))
    return Workload(
        data.assign(y=draw(truth, "binomial", rng)), truth, "binomial", tuple(data), pairs
    )


def random_intercept(size, levels=1000, seed=0):
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(size=size), rng.integers(levels, size=size)
    truth = np.sin(2 * np.pi * x) + rng.normal(0, 0.5, levels)[g]
    data = pd.DataFrame({"y": draw(truth, "binomial", rng), "x": x, "g": g})
    return Workload(data, truth, "binomial", ("x",), random=("g",))


WORKLOADS = {
    "wesdr": wesdr,
    "cohort-2585": lambda: cohort(2585),
    "cohort-20k": lambda: cohort(20_000),
    "cohort-100k": lambda: cohort(100_000),
    "cohort-1m": lambda: cohort(1_000_000),
    "cohort-10m": lambda: cohort(10_000_000),
    "gaussian-20k": lambda: cohort(20_000, "gaussian"),
    "gaussian-100k": lambda: cohort(100_000, "gaussian"),
    "poisson-20k": lambda: cohort(20_000, "poisson"),
    "poisson-100k": lambda: cohort(100_000, "poisson"),
    "wide-50k": lambda: wide(50_000),
    "levels-50k": lambda: random_intercept(50_000),
}
