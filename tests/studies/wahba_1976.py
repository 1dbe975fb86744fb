"""Wahba (1976), Table 1 and section 4: python -m tests.studies.wahba_1976"""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, stats

import ssanova
from tests.studies.common import command, least_loss, midpoints, replicate

METHODS = ("gcv", "gml", "press")


def laplace():
    """A 21 x 10 Laplace transform with the paper's condition number and signal; it gives no more."""

    def matrix(reach):
        return np.exp(-np.outer(np.geomspace(1 / reach, 1, 21), np.geomspace(1, reach, 10)))

    reach = optimize.brentq(lambda r: np.log(np.linalg.cond(matrix(r)) / 1.54e5), 10, 1e6)
    beta = np.sin(np.pi * midpoints(10))
    return matrix(reach) * 0.42 / np.sqrt(np.mean((matrix(reach) @ beta) ** 2)), beta


def inefficiencies(x, beta, variance, seed):
    y = x @ beta + np.sqrt(variance) * np.random.default_rng(
        [seed, round(-np.log10(variance))]
    ).standard_normal(21)
    left, singular, right = np.linalg.svd(x, full_matrices=False)
    filters = singular / (singular**2 + 21 * np.logspace(-18, 2, 800)[:, None])
    estimates = [ssanova.regularize(x, y, method=method).solution for method in METHODS]
    errors = np.vstack([estimates, (filters * (y @ left)) @ right]) - beta
    losses = [np.sum(errors**2, axis=1), np.sum((errors @ x.T) ** 2, axis=1)]
    return np.concatenate([loss[: len(METHODS)] / loss.min() for loss in losses])


def mixture(t):
    return 0.6 * stats.beta.pdf(t, 12, 7) + 0.4 * stats.beta.pdf(t, 3, 11)


def draws(seed):
    rng = np.random.default_rng(seed)
    return np.where(rng.uniform(size=174) < 0.6, rng.beta(12, 7, 174), rng.beta(3, 11, 174))


def density_inefficiency(seed):
    x, t = draws(seed), np.arange(1, 175) / 174
    truth = mixture(t)

    def error(lam):
        return np.mean((ssanova.density(x, (0, 1), lam=lam).pdf(t) - truth) ** 2)

    return max(error(None) / least_loss(error, -8, -3), 1.0)


def main(runs, folder):
    """Median inefficiencies of the solution (D) and the fit (R), in the paper's 4 runs and in all."""
    x, beta = laplace()
    columns, rows = pd.MultiIndex.from_product([["D", "R"], METHODS]), {}
    for variance in (1e-8, 1e-6, 1e-4, 1e-2):
        found = pd.DataFrame(
            replicate(partial(inefficiencies, x, beta, variance), runs), columns=columns
        )
        rows["4 runs", variance], rows["all", variance] = found.head(4).median(), found.median()
    ratios = pd.Series(replicate(density_inefficiency, runs))
    density = pd.Series(
        {"first run": ratios[0], "median": ratios.median(), "90th percentile": ratios.quantile(0.9)}
    )
    density["share up to 1.04"], density["condition number"] = (
        (ratios <= 1.04).mean(),
        np.linalg.cond(x),
    )

    figure = Figure((5.6, 3.4), layout="constrained")
    (ax,), t = ssanova.density(draws(0), (0, 1)).plot(fig=figure).axes, np.linspace(0, 1, 200)
    ax.plot(t, mixture(t), "--", color="black", linewidth=1)
    ax.legend(ax.lines, ["estimate", "truth"], frameon=False)
    figure.savefig(folder / "wahba_1976.png", dpi=90)
    return [pd.DataFrame(rows).T.sort_index(), density]


if __name__ == "__main__":
    command(main, 200)
