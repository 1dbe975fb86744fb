"""Loss and coverage on skewed exposures, beside mgcv: python -m tests.studies.skewed"""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd

import ssanova
from tests.studies.accuracy import judged, mgcv
from tests.studies.common import command, draw, replicate


@cache
def observed(name, column):
    return ssanova.datasets.load(name)[column].dropna().to_numpy(float)


VARIABLES = {
    "pgr": lambda n, rng: rng.choice(observed("rotterdam", "pgr"), n) + 1,
    "nodes": lambda n, rng: rng.choice(observed("rotterdam", "nodes"), n) + 1,
    "bmi": lambda n, rng: rng.choice(observed("nhanes", "bmi"), n),
    "log-normal": lambda n, rng: rng.lognormal(size=n),
    "normal": lambda n, rng: rng.normal(10, 1.5, n),
    "uniform": lambda n, rng: rng.uniform(0.5, 1.5, n),
}
# Of x, its percentiles, and the standard deviation of its logarithm.
SHAPES = {
    "line": lambda x, q, d: x,
    "log": lambda x, q, d: np.log(x),
    "J": lambda x, q, d: np.sqrt(1 + (np.log(x / q(25)) / d) ** 2),
    "bump": lambda x, q, d: np.exp(-((np.log(x / q(50)) / d) ** 2)),
    "threshold": lambda x, q, d: x.clip(q(75), q(99.5)),
    "tail": lambda x, q, d: (x.clip(q(93), q(99.5)) - q(93)) ** 2,
    "wave": lambda x, q, d: np.sin(3 * np.pi * (x - q(0.5)) / (q(99.5) - q(0.5))),
}
CELLS = list(product(VARIABLES, SHAPES, (600, 3000)))


def sample(first_seed, number):
    run, cell = divmod(number, len(CELLS))
    (variable, shape, size), rng = CELLS[cell], np.random.default_rng([first_seed + run, cell])
    x = VARIABLES[variable](size, rng)
    curve = SHAPES[shape](x, partial(np.percentile, x), np.log(x).std())
    truth = -1.2 + (0.4 if shape == "tail" else 0.8) * (curve - curve.mean()) / curve.std()
    return pd.DataFrame({"x": x, "truth": truth, "y": draw(truth, "binomial", rng)})


def one_run(first_seed, number):
    data = sample(first_seed, number)
    return judged(data, ssanova.SSANOVA("y ~ s(x)", data, "binomial").fit())


def main(runs, folder, peer=mgcv, first_seed=1000):
    """Geometric means over cells of the loss and the width over mgcv's, and the mean coverage."""
    count = runs * len(CELLS)
    ours = replicate(partial(one_run, first_seed), count)
    theirs = peer([sample(first_seed, number) for number in range(count)], "s(x)")
    ours, theirs = (np.reshape(item, (runs, -1, 3)).mean(axis=0).T for item in (ours, theirs))
    table = pd.DataFrame(CELLS, columns=["variable", "shape", "n"]).assign(
        all="all", loss=np.log(ours[0] / theirs[0]), coverage=ours[1], mgcv=theirs[1]
    )
    table["width"] = np.log(ours[2] / theirs[2])
    columns = ["loss", "width", "coverage", "mgcv"]
    means = pd.concat(table.groupby(by)[columns].mean() for by in ("shape", "variable", "all"))
    return [means.assign(loss=np.exp(means["loss"]), width=np.exp(means["width"]))]


if __name__ == "__main__":
    command(main, 24)
