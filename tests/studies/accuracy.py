"""Loss and coverage on thirteen truths, beside mgcv: python -m tests.studies.accuracy"""

from functools import partial

import numpy as np
import pandas as pd

import ssanova
from datasets.beaver_dam_simulated import simulate, true_logit
from tests.studies.common import CURVES, command, draw, kl_loss, midpoints, replicate
from tests.studies.peers import run_mgcv


def curve(name, size, rng):
    x = midpoints(size)
    return pd.DataFrame({"x": x, "truth": CURVES[name](x)})


def square(function, size, rng):
    a, b = rng.uniform(size=(2, size))
    return pd.DataFrame({"a": a, "b": b, "truth": function(a, b)})


def additive(a, b):
    return np.sin(2 * np.pi * a) - np.sin(2 * np.pi * b)


def crossed(a, b):
    return 2 * np.sin(2 * np.pi * a) * np.cos(1.5 * np.pi * b) + a - b


def wesdr(rng):
    data = ssanova.datasets.load("wesdr")
    dur, gly, bmi = data["dur"], data["gly"], data["bmi"]
    truth = -1.1 + 0.39 * (gly - 12.6) + np.tanh((bmi - 21) / 4) - 0.035 * np.maximum(dur - 18, 0)
    truth += 0.9 * np.exp(-(((dur - 11) / 7) ** 2))
    return data.assign(truth=truth + 0.3 * np.tanh((dur - 12) / 8) * np.tanh((bmi - 24) / 4))


def cohort(rng):
    data = simulate(2585, rng)
    return data.assign(truth=true_logit(data))


# Each has its design, and its terms for us and for mgcv.
ONE = ("s(x)", "s(x)")
LINEAR = " + age + bmi + horm + drin"
WORKLOADS = {
    **{
        f"{name}, n = 100": (partial(curve, name, 100), *ONE)
        for name in ("3 - (5x - 2.5)^2", "2 sin(10x)", "p3", "0.218 - 4.312x")
    },
    "2 sin(10x), n = 500": (partial(curve, "2 sin(10x)", 500), *ONE),
    "additive, n = 500": (partial(square, additive, 500), "s(a) + s(b)", "s(a) + s(b)"),
    "interaction, n = 1,000": (
        partial(square, crossed, 1000),
        "s(a)*s(b)",
        "s(a) + s(b) + ti(a, b)",
    ),
    "WESDR design, n = 669": (
        wesdr,
        "s(dur)*s(bmi) + s(gly)",
        "s(dur) + s(bmi) + s(gly) + ti(dur, bmi)",
    ),
    "cohort, n = 2,585": (
        cohort,
        "s(sys)*s(chol)" + LINEAR,
        "s(sys) + s(chol) + ti(sys, chol)" + LINEAR,
    ),
}
# The prior of "bayes" was chosen on the truths above, with other seeds. These played no part.
OTHERS = {
    "constant, n = 300": (
        partial(square, lambda a, b: 0 * a - 1, 300),
        "s(a) + s(b)",
        "s(a) + s(b)",
    ),
    "p4, n = 200": (partial(curve, "p4", 200), *ONE),
    "bump, n = 600": (
        partial(square, lambda a, b: 3 * np.exp(-90 * (a - 0.3) ** 2) - 1.5, 600),
        "s(a)",
        "s(a)",
    ),
    "ridge, n = 800": (
        partial(square, lambda a, b: np.tanh(5 * (a - b)), 800),
        "s(a)*s(b)",
        "s(a) + s(b) + ti(a, b)",
    ),
}
ALL = WORKLOADS | OTHERS
METHODS = ["auto", "bayes", "gacv"]


def sample(name, seed):
    rng = np.random.default_rng([2, seed, list(ALL).index(name)])
    data = ALL[name][0](rng)
    return data.assign(y=draw(data["truth"].to_numpy(), "binomial", rng))


def scores(truth, eta, se):
    return kl_loss(truth, eta), np.mean(np.abs(eta - truth) <= 1.959964 * se), np.median(se)


def judged(data, results):
    """The loss of the linear predictor, and the coverage and median error of its intervals."""
    link = results.get_prediction(which="linear")
    return scores(data["truth"], link.predicted, link.se)


def one_run(name, seed):
    data = sample(name, seed)
    model = ssanova.SSANOVA(f"y ~ {ALL[name][1]}", data, "binomial")
    return [judged(data, model.fit(method)) for method in METHODS]


def mgcv(frames, terms):
    fits = run_mgcv(
        frames,
        f"""p <- predict(gam(y ~ {terms}, binomial, d, method = "REML"), se.fit = TRUE)
        data.frame(truth = d$truth, eta = p$fit, se = p$se.fit)""",
    )
    if fits is None:
        return np.full((len(frames), 3), np.nan)
    return [scores(f["truth"], f["eta"], f["se"]) for _, f in fits.groupby("run")]


def main(runs, folder, peer=mgcv):
    """The mean KL loss over mgcv's, the coverage of 95% intervals, and their width over mgcv's."""
    rows = {}
    for name in ALL:
        loss, coverage, width = np.mean(replicate(partial(one_run, name), runs), axis=0).T
        theirs = np.mean(peer([sample(name, seed) for seed in range(runs)], ALL[name][2]), axis=0)
        rows[name] = pd.concat(
            {
                "loss": pd.Series(loss / theirs[0], METHODS),
                "coverage": pd.Series([*coverage, theirs[1]], [*METHODS, "mgcv"]),
                "width": pd.Series(width / theirs[2], METHODS),
            }
        )
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return [table]


if __name__ == "__main__":
    command(main, 100)
