"""The width, score and misses of 95% intervals, beside mgcv: python -m tests.studies.sharpness

An interval's score is its width plus 40 times the distance by which it misses (Gneiting and
Raftery 2007), so it is least for honest intervals that are no wider than they need be.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import ssanova
from tests.studies.common import command, draw, replicate
from tests.studies.peers import run_mgcv

ROWS, STEP = 2000, 1e-4
PLACES = ndtri([0.05, 0.2, 0.8, 0.95])
# Each is a function of a standard normal, and has a median of 0.
EXPOSURES = {
    "normal": lambda z: z,
    "log-normal": lambda z: 1.2 * np.expm1(0.7 * z),
    "uniform": lambda z: 3.5 * (ndtr(z) - 0.5),
    "mildly skewed": lambda z: 3 * np.expm1(0.3 * z),
}
TUNED = {
    ("normal", "flat"): lambda x: 0 * x,
    ("normal", "straight"): lambda x: 0.4 * x,
    ("normal", "gently bent"): lambda x: 0.3 * x + 0.07 * x**2,
    ("normal", "U-shaped"): lambda x: 0.9 * np.hypot(1, x + 0.4) - 1.3,
    ("normal", "levelling off"): lambda x: 0.4 - 0.5 * np.logaddexp(0, -1.5 * x),
    ("log-normal", "flat"): lambda x: 0 * x,
    ("log-normal", "straight"): lambda x: 0.35 * x,
    ("log-normal", "gently bent"): lambda x: 1.1 * np.sqrt(x + 1.5) - 1.4,
    ("log-normal", "U-shaped"): lambda x: 0.9 * np.hypot(1, 1.5 * np.log1p(x / 1.4)) - 1.2,
    ("log-normal", "levelling off"): lambda x: 0.5 - 0.6 * np.exp(-x),
}
# These played no part in tuning.
HELD_BACK = {
    ("normal", "S-shaped"): lambda x: 0.6 * np.tanh(x),
    ("normal", "steepening"): lambda x: 0.3 * np.exp(0.6 * x) - 0.4,
    ("normal", "a hill"): lambda x: 0.8 * np.exp(-((x - 0.3) ** 2) / 3) - 0.6,
    ("log-normal", "logarithmic"): lambda x: 0.5 * np.log(x + 1.3) - 0.1,
    ("log-normal", "a late rise"): lambda x: 0.25 * np.logaddexp(0, 2 * (x - 1)) - 0.2,
    ("uniform", "slightly falling"): lambda x: -0.15 * x,
    ("uniform", "parabolic"): lambda x: 0.25 * (x - 0.3) ** 2 - 0.3,
    ("uniform", "a wave"): lambda x: 0.45 * np.sin(1.8 * x),
    ("mildly skewed", "flat"): lambda x: 0 * x,
    ("mildly skewed", "straight"): lambda x: 0.5 * x,
    ("mildly skewed", "J-shaped"): lambda x: 0.45 * x + 0.45 * np.exp(-0.9 * x) - 0.6,
    ("mildly skewed", "saturating"): lambda x: 2.5 * (x + 3) / (x + 4.5) - 1.6,
}
TRUTHS = TUNED | HELD_BACK


def sample(cell, first_seed, seed):
    rng = np.random.default_rng([first_seed + seed, sum("".join(cell).encode())])
    x = EXPOSURES[cell[0]](rng.standard_normal(ROWS))
    return pd.DataFrame({"x": x, "y": draw(TRUTHS[cell](x) - 1.15, "binomial", rng)})


def true_values(cell):
    """The log odds ratios against the median, and then the slopes."""
    x, curve = EXPOSURES[cell[0]](PLACES), TRUTHS[cell]
    return np.append(curve(x) - curve(0.0), (curve(x + STEP) - curve(x - STEP)) / (2 * STEP))


def ours(cell, first_seed, seed):
    results = ssanova.SSANOVA("y ~ s(x)", sample(cell, first_seed, seed), "binomial").fit()
    x = EXPOSURES[cell[0]](PLACES)
    ratios = results.contrast({"x": x}, {"x": [0.0]})
    return np.vstack([ratios.conf_int(), results.derivative("x", {"x": x}).conf_int()])


def mgcv(cell, first_seed, runs):
    places = ", ".join(map(str, EXPOSURES[cell[0]](PLACES)))
    found = run_mgcv(
        [sample(cell, first_seed, seed) for seed in range(runs)],
        f"""m <- gam(y ~ s(x), binomial, d, method = "REML")
        at <- function(x) predict(m, data.frame(x = x), type = "lpmatrix")
        x <- c({places})
        l <- rbind(at(x) - at(0 * x), (at(x + {STEP}) - at(x - {STEP})) / (2 * {STEP}))
        half <- qnorm(0.975) * sqrt(rowSums(l %*% vcov(m, unconditional = TRUE) * l))
        data.frame(lower = l %*% coef(m) - half, upper = l %*% coef(m) + half)""",
    )
    if found is None:
        return np.full((runs, 2 * len(PLACES), 2), np.nan)
    return found[["lower", "upper"]].to_numpy().reshape(runs, -1, 2)


def judged(intervals, truth):
    """The mean width, score and share missed (rows) at each place, over the runs."""
    lower, upper = np.moveaxis(intervals, -1, 0)
    gap = np.maximum(np.maximum(lower - truth, truth - upper), 0)
    return np.mean([upper - lower, upper - lower + 40 * gap, np.sign(gap)], axis=1)


def compared(own, peer):
    """Geometric means of the ratios of widths and scores, and the per cents missed."""
    width, score = np.log(own[:2] / peer[:2]).reshape(2, 2, -1).mean(axis=2)
    missed = 100 * np.reshape([own[2], peer[2]], (2, 2, -1)).mean(axis=2)
    columns = pd.MultiIndex.from_product([["ratio", "slope"], ["width", "score", "missed", "mgcv"]])
    return pd.Series(np.vstack([width, score, missed]).T.ravel(), columns)


def main(runs, folder, peer=mgcv, first_seed=50_000):
    """Width and score over mgcv's, and the per cent of our intervals and of mgcv's that missed."""
    rows = {}
    for cell in TRUTHS:
        both = (
            np.array(replicate(partial(ours, cell, first_seed), runs)),
            peer(cell, first_seed, runs),
        )
        rows[cell] = compared(*(judged(item, true_values(cell)) for item in both))
    table = pd.DataFrame(rows).T
    for name, cells in (("tuned", TUNED), ("held back", HELD_BACK)):
        table.loc[("all", name), :] = table.loc[list(cells)].mean()
    logs = [column for column in table if column[1] in ("width", "score")]
    table[logs] = np.exp(table[logs])
    return [table]


if __name__ == "__main__":
    command(main, 200)
