"""Size and power of the term tests beside mgcv's: python -m tests.studies.term_tests"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import ssanova
from tests.studies.common import command, draw, replicate
from tests.studies.peers import run_mgcv

TESTS = ("term", "non-linearity", "interaction")
BASELINES = {"binomial": (-0.7, 0.2), "poisson": (0.3, 1.4), "gaussian": (0.0, 1.0)}
# mgcv tests non-linearity by a smooth with no null space beside the linear term.
MGCV = """
    f <- function(formula) summary(gam(formula, {family}, d, method = "REML"))$s.pv
    additive <- f(y ~ s(a) + s(b) + c + s(c, m = c(2, 0)))
    data.frame(term = additive[2], nonlinear = additive[3],
               interaction = f(y ~ s(a) + s(b) + s(c) + ti(a, c))[4])
"""


def sample(family, size, effects, seed):
    """`a` has a curve, `b` nothing and `c` a line. With `effects`, each null is false."""
    rng = np.random.default_rng([seed, size, list(BASELINES).index(family), effects])
    za, zb, zc = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)) @ rng.standard_normal((3, size))
    a, b, c = np.exp(0.5 * za), np.exp(0.7 * zb), np.exp(0.4 * zc)
    baseline, information = BASELINES[family]
    eta = baseline + 0.8 * np.sin(1.5 * za) + 0.6 * (c - 1)
    if effects:
        departures = np.cos(1.5 * zb) + np.sin(2 * zc + 1) + 1.5 * np.tanh(za) * np.tanh(zc)
        eta += 4.5 * departures / np.sqrt(size * information)
    return pd.DataFrame({"a": a, "b": b, "c": c, "y": draw(eta, family, rng)})


def one_run(family, size, effects, seed):
    data = sample(family, size, effects, seed)
    additive = ssanova.SSANOVA("y ~ s(a) + s(b) + s(c)", data, family).fit().anova()
    crossed = ssanova.SSANOVA("y ~ s(a)*s(c) + s(b)", data, family).fit().anova()
    return (
        additive.at["s(b)", "p"],
        additive.at["s(c)", "p_nonlinear"],
        crossed.at["s(a):s(c)", "p"],
    )


def mgcv(family, size, effects, runs):
    frames = [sample(family, size, effects, seed) for seed in range(runs)]
    found = run_mgcv(frames, MGCV.format(family=family))
    return np.full((1, 3), np.nan) if found is None else found.drop(columns="run").to_numpy()


def main(runs, folder, peer=mgcv):
    """Per cent rejected at 5% under the null, and the power at the cut-offs that give 5%."""
    cells, ours, theirs = list(product(BASELINES, (300, 2000))), [], []
    for effects in (0, 1):
        ours.append([replicate(partial(one_run, *cell, effects), runs) for cell in cells])
        theirs.append([peer(*cell, effects, runs) for cell in cells])
    rows = {}
    for name, (null, other) in {"ssanova": np.array(ours), "mgcv": np.array(theirs)}.items():
        rows[name, "size"] = 100 * np.mean(null < 0.05, axis=(0, 1))
        rows[name, "power"] = 100 * np.mean(other < 0.05, axis=(0, 1))
        cut = np.quantile(null, 0.05, axis=(0, 1))
        rows[name, "power at equal size"] = 100 * np.mean(other < cut, axis=(0, 1))
    return [pd.DataFrame(rows, TESTS).T]


if __name__ == "__main__":
    command(main, 200)
