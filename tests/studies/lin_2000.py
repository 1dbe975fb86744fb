"""Lin et al. (2000), section 6: python -m tests.studies.lin_2000"""

from functools import cache, partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

import ssanova
from tests.studies.common import (
    COLOURS,
    CURVES,
    command,
    draw,
    kl_loss,
    linear,
    midpoints,
    replicate,
)

SAME = 0.002  # the paper judges "about the same CKL" by eye
DESIGNS = ("sin x1 - sin x2", "sin 2 pi x1 - sin 2 pi x2", "WESDR")


def curve_model(seed):
    x = midpoints(500)
    truth = CURVES["2 sin(10x)"](x)
    y = draw(truth, "binomial", np.random.default_rng(seed))
    return ssanova.SSANOVA("y ~ s(x)", {"x": x, "y": y}, "binomial"), truth


def follows_ckl(ax, replicates, curves):
    """Section 6.1. Draw the curves, and return the median KL at their minima over the least KL."""
    (model, truth), logs = curve_model(0), np.linspace(-7.5, -4, 22)
    losses = np.array(
        [kl_loss(truth, linear(model.fit(lambdas={"s(x)": 10**log}))) for log in logs]
    )
    ckl, ratios = losses + np.mean(np.logaddexp(0, truth) - expit(truth) * truth), []
    for seed in range(curves):
        options = {"replicates": replicates, "seed": seed}
        scores = [model.fit("rangacv", lambdas={"s(x)": 10**log}, **options).score for log in logs]
        ax.plot(
            logs,
            scores,
            "--",
            color=COLOURS[0],
            linewidth=0.7,
            label="ranGACV" if not seed else None,
        )
        ax.plot(logs[np.argmin(scores)], min(scores), "o", color=COLOURS[0], markersize=3)
        ratios.append(losses[np.argmin(scores)] / losses.min())
    ax.plot(logs, ckl, color="black", label="CKL")
    ax.plot(logs[ckl.argmin()], ckl.min(), "s", color="black", markersize=4)
    ax.set(title=f"R = {replicates}", xlabel=r"$\log_{10}\lambda$", ylabel="Criterion")
    ax.legend(frameon=False)
    return np.median(ratios)


def steps(seed):
    model, truth = curve_model(seed)
    return [
        kl_loss(truth, linear(model.fit("rangacv", multistep=flag, seed=seed)))
        for flag in (False, True)
    ]


@cache
def wesdr_truth():
    data = ssanova.datasets.load("wesdr")
    return data, linear(
        ssanova.SSANOVA("ret ~ s(dur)*s(bmi) + s(gly)", data, "binomial").fit("ubr")
    )


def against_ubr(name, seed):
    """Return the loss, and the coverage at 90% and 95%, of UBR, ranGACV and exact GACV."""
    rng, formula = np.random.default_rng([seed, DESIGNS.index(name)]), "y ~ s(x1) + s(x2)"
    if name == "WESDR":
        (data, truth), formula = wesdr_truth(), "y ~ s(dur)*s(bmi) + s(gly)"
    else:
        data = pd.DataFrame(rng.uniform(size=(500, 2)), columns=["x1", "x2"])
        truth = np.sin(data.to_numpy() * (2 * np.pi if "pi" in name else 1)) @ [1, -1]
    model = ssanova.SSANOVA(formula, data.assign(y=draw(truth, "binomial", rng)), "binomial")
    row = []
    for results in (
        model.fit("ubr"),
        model.fit("rangacv", basis="cluster", seed=seed),
        model.fit("gacv"),
    ):
        link = results.get_prediction(which="linear")
        errors = np.abs(link.predicted - truth) / link.se
        row += [kl_loss(truth, link.predicted), np.mean(errors < 1.645), np.mean(errors < 1.96)]
    return row


def compare(ax, x, y, title, names):
    top = 1.05 * max(x.max(), y.max())
    ax.plot([0, top], [0, top], ":", color="black", linewidth=0.8)
    ax.plot(x, y, ".", color=COLOURS[0], markersize=4)
    ax.set(title=title, xlabel=f"KL, {names[0]}", ylabel=f"KL, {names[1]}")
    ax.locator_params(nbins=5)
    return shares(x, y)


def shares(x, y):
    gap = y - x
    flags = {"same": np.abs(gap) <= SAME, "first better": gap > SAME, "second better": gap < -SAME}
    return {name: flag.mean() for name, flag in flags.items()} | {"KL ratio": x.mean() / y.mean()}


def main(runs, folder):
    """The paper has 200 runs of the additive model and 100 on WESDR; so have we."""
    figure = Figure((10.5, 6.2), layout="constrained")
    axes, half = figure.subplots(2, 3).ravel(), max(runs // 2, 1)
    follows = {
        f"R = {r}": follows_ckl(ax, r, min(runs, 10)) for r, ax in zip((1, 5), axes, strict=False)
    }
    names = ("one step", "multi-step")
    rows = {
        " against ".join(names): compare(
            axes[2], *np.transpose(replicate(steps, half)), "2 sin(10x)", names
        )
    }
    for name, ax in zip(DESIGNS, axes[3:], strict=True):
        found = np.array(replicate(partial(against_ubr, name), half if name == "WESDR" else runs))
        rows[f"ranGACV against UBR, {name}"] = compare(
            ax, found[:, 3], found[:, 0], name, ("ranGACV", "UBR")
        )
        rows[f"GACV against UBR, {name}"] = shares(found[:, 6], found[:, 0])
    figure.savefig(folder / "lin_2000.png", dpi=90)
    first = found[np.argmax(np.abs(found[:, 0] - found[:, 3]) <= SAME)]
    coverage = pd.DataFrame(
        np.array([first, np.median(found, axis=0), found.mean(axis=0)])[:, [1, 2, 4, 5]],
        ["first run with the same loss", "median", "mean"],
        ["UBR 90%", "UBR 95%", "ranGACV 90%", "ranGACV 95%"],
    )
    return [pd.Series(follows), pd.DataFrame(rows).T, coverage]


if __name__ == "__main__":
    command(main, 200)
