"""Loss and coverage of "auto" and "bayes" beside mgcv: python -m tests.studies.accuracy"""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logit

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


def sample(name, seed):
    rng = np.random.default_rng([2, seed, list(ALL).index(name)])
    data = ALL[name][0](rng)
    return data.assign(y=draw(data["truth"].to_numpy(), "binomial", rng))


def judged(truth, eta, centre, se):
    return kl_loss(truth, eta), np.mean(np.abs(centre - truth) <= 1.959964 * se)


def one_run(name, seed):
    data, row = sample(name, seed), {}
    for method in ("auto", "bayes"):
        start = time.perf_counter()
        results = ssanova.SSANOVA(f"y ~ {ALL[name][1]}", data, "binomial").fit(method)
        row[f"{method} seconds"] = time.perf_counter() - start
        link = results.get_prediction(which="linear")
        eta = logit(results.predict().clip(1e-15, 1 - 1e-15))
        row[f"{method} loss"], row[f"{method} coverage"] = judged(
            data["truth"], eta, link.predicted, link.se
        )
    return row


def mgcv(name, runs):
    frames = [sample(name, seed) for seed in range(runs)]
    fits = run_mgcv(
        frames,
        f"""p <- predict(gam(y ~ {ALL[name][2]}, binomial, d, method = "REML"), se.fit = TRUE)
        data.frame(truth = d$truth, eta = p$fit, se = p$se.fit)""",
    )
    if fits is None:
        return np.nan, np.nan
    return np.mean(
        [judged(f["truth"], f["eta"], f["eta"], f["se"]) for _, f in fits.groupby("run")], axis=0
    )


def main(runs, folder, peer=mgcv):
    """The mean KL loss over mgcv's, the coverage of 95% intervals, and the cost of "bayes"."""
    rows = {}
    for name in ALL:
        ours = pd.DataFrame(replicate(partial(one_run, name), runs)).mean()
        loss, coverage = peer(name, runs)
        rows[name] = {
            "auto loss": ours["auto loss"] / loss,
            "bayes loss": ours["bayes loss"] / loss,
            "mgcv coverage": coverage,
            "auto coverage": ours["auto coverage"],
            "bayes coverage": ours["bayes coverage"],
            "bayes cost": ours["bayes seconds"] / ours["auto seconds"],
        }
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table.loc[list(WORKLOADS)]).mean())
    return [table.drop(index=list(OTHERS)), table.loc[list(OTHERS)]]


if __name__ == "__main__":
    command(main, 200)
