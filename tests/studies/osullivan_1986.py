"""O'Sullivan, Yandell and Raynor (1986), Table 1: python -m tests.studies.osullivan_1986"""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit, logit

import ssanova
from tests.studies.common import COLOURS, command, least_loss, linear, midpoints, replicate

# Each has its term, its family and the paper's step in log lambda. As in the paper, the binomial's
# Pearson statistic is over rows of five trials, which is how the quasibinomial family counts.
CASES = {
    "binomial": ("s(x)", "quasibinomial", 2),
    "Poisson, 1-D": ("s(x)", "poisson", 1),
    "Poisson, 2-D": ("s(x, z)", "poisson", 1),
}


def design(name):
    """The paper only describes its curves: a rise from 0.25 to 0.75, and a bump from 1 to 20."""
    if name == "binomial":
        x = midpoints(100)
        return pd.DataFrame({"x": x, "mean": 0.25 + 0.5 * expit(20 * (x - 0.6))})
    x, z = (
        (midpoints(100), 0.5)
        if "1-D" in name
        else np.reshape(np.meshgrid(*[midpoints(10)] * 2), (2, -1))
    )
    bump = np.exp(-((x - 0.5) ** 2 + (z - 0.5) ** 2) / (2 * 0.15**2))
    return pd.DataFrame({"x": x, "z": z, "mean": 1 + 19 * bump})


def one_run(name, seed):
    (term, family, step), data = CASES[name], design(name)
    mean, rng = data["mean"].to_numpy(), np.random.default_rng([seed, list(CASES).index(name)])
    if name == "binomial":
        data["y"] = rng.binomial(5, mean) / 5
        trials = 5
        truth = logit(mean)
        weights = mean * (1 - mean)
    else:
        data["y"], trials, truth, weights = rng.poisson(mean), 1, np.log(mean), mean
    model = ssanova.SSANOVA(f"y ~ {term}", data, family, var_weights=trials)

    def error(results):
        return np.mean(weights * (linear(results) - truth) ** 2)

    chosen = model.fit("gcv")
    grid = [model.fit("gcv", lambdas={term: lam}) for lam in np.exp(np.arange(-16.0, 5.5, step))]
    on_grid = min(map(error, grid)) / error(min(grid, key=lambda results: results.score))
    best = min(least_loss(lambda lam: error(model.fit(lambdas={term: lam})), -7, -1), error(chosen))
    others = [model.fit("gcv", optimizer="iteration"), model.fit("reml")]
    return (
        on_grid,
        *(min(best / error(results), 1) for results in (chosen, *others)),
        chosen.fittedvalues.to_numpy(),
    )


def main(runs, folder):
    """The efficacy of Pearson GCV, on the paper's grid and by a search; and of two others."""
    figure, rows = Figure((10, 3.1), layout="constrained"), {}
    for name, ax in zip(CASES, figure.subplots(1, 3), strict=True):
        *efficacies, fits = zip(*replicate(partial(one_run, name), runs), strict=True)
        for search, values in zip(
            ("grid", "continuous", "per iteration", "REML"), efficacies, strict=True
        ):
            rows[name, search] = pd.Series(values).agg(["mean", "median", "min", "max"])
        data, shown = design(name), slice(40, 50) if "2-D" in name else slice(None)
        low, middle, high = np.quantile(fits, [0.25, 0.5, 0.75], axis=0)[:, shown]
        ax.fill_between(data["x"][shown], low, high, color=COLOURS[0], alpha=0.3, label="quartiles")
        ax.plot(data["x"][shown], middle, "--", color=COLOURS[0], label="median fit")
        ax.plot(data["x"][shown], data["mean"][shown], color="black", linewidth=1, label="truth")
        ax.set(title=name + ", at z = 0.45" * ("2-D" in name), xlabel="x", ylabel="Mean")
    figure.axes[0].legend(frameon=False)
    figure.savefig(folder / "osullivan_1986.png", dpi=90)
    return [pd.DataFrame(rows).T]


if __name__ == "__main__":
    command(main, 25)
