"""Wahba (1976), Table 1 and section 4: python -m tests.studies.wahba_1976"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import ssanova
from tests.studies.common import command, least_loss, midpoints, replicate

# The paper does not say where the transform was observed, so we try two ways.
SPACINGS = {
    "geometric": lambda reach: np.geomspace(1 / reach, 1, 21),
    "even": lambda reach: np.linspace(0, 1, 21),
}
METHODS = ("gcv", "gml", "press")


def laplace(spacing):
    """A 21 x 10 Laplace transform with the paper's condition number and signal."""

    def matrix(reach):
        return np.exp(-np.outer(SPACINGS[spacing](reach), np.geomspace(1, reach, 10)))

    def excess(reach):
        return np.log(np.linalg.cond(matrix(reach)) / 1.54e5)

    reach = min(np.geomspace(10, 1e5, 2000), key=lambda value: abs(excess(value)))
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
    """Median inefficiencies of the solution (D) and the fit (R), in 4 runs and in all."""
    columns, rows = pd.MultiIndex.from_product([["D", "R"], METHODS]), {}
    for spacing, variance in product(SPACINGS, (1e-8, 1e-6, 1e-4, 1e-2)):
        x, beta = laplace(spacing)
        found = pd.DataFrame(
            replicate(partial(inefficiencies, x, beta, variance), runs), columns=columns
        )
        rows["4 runs", spacing, variance] = found.head(4).median()
        rows["all", spacing, variance] = found.median()
    matrices = {spacing: laplace(spacing)[0] for spacing in SPACINGS}
    designs = {
        name: [np.linalg.cond(x), 1 - (np.linalg.qr(x)[0] ** 2).sum(axis=1).max()]
        for name, x in matrices.items()
    }
    ratios = pd.Series(replicate(density_inefficiency, runs))
    density = pd.Series(
        {"first run": ratios[0], "median": ratios.median(), "90th percentile": ratios.quantile(0.9)}
    )
    density["share up to 1.04"] = (ratios <= 1.04).mean()

    figure = Figure((5.6, 3.4), layout="constrained")
    (ax,), t = ssanova.density(draws(0), (0, 1)).plot(fig=figure).axes, np.linspace(0, 1, 200)
    ax.plot(t, mixture(t), "--", color="black", linewidth=1)
    ax.legend(ax.lines, ["estimate", "truth"], frameon=False)
    figure.savefig(folder / "wahba_1976.png", dpi=90)
    return [
        pd.DataFrame(rows).T.sort_index(),
        pd.DataFrame(designs, ["condition number", "1 - largest leverage"]),
        density,
    ]


if __name__ == "__main__":
    command(main, 100)
