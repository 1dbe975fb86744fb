"""Several linear predictors, against mgcv and gamlss: python -m tests.benchmarks.predictors

The loss beside mgcv is the Kullback-Leibler distance from the truth. For the centiles of the Dutch
boys, name an Rscript that has gamlss, as in ``... centiles /opt/r/bin/Rscript``.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, rel_entr, softmax

import ssanova
from tests.support import fit

TERMS, CUBIC = "s(a) + s(b) + s(c) + g", "s(a, bs='cr') + s(b, bs='cr') + s(c, bs='cr') + g"
RESPONSE = "predict(m, type = 'response')"
MGCV = {
    "ordinal": (f"gam(I(y + 1) ~ {CUBIC}, ocat(R = 4), d, method = 'REML')", RESPONSE),
    "ordinal, bam": (f"bam(I(y + 1) ~ {CUBIC}, ocat(R = 4), d, discrete = TRUE)", RESPONSE),
    "multinomial": (f"gam(list(y ~ {CUBIC}, ~ {CUBIC}), multinom(K = 2), d)", RESPONSE),
    "gaussian": (
        f"gam(list(y ~ {CUBIC}, ~ s(a, bs='cr') + g), gaulss(), d)",
        "cbind(fitted(m)[, 1], fitted(m)[, 2]^-2)",
    ),
}
CENTILES = np.array([3, 10, 25, 50, 75, 90, 97])
GAMLSS = """gamlss(bmi ~ pb(root), ~ pb(root), ~ pb(root), family = BCCG, trace = FALSE,
    data = rows <- d[d$fitted == 1, c("bmi", "root")])"""
GAMLSS_CENTILES = f"""with(predictAll(m, newdata = d[d$fitted == 0, c("bmi", "root")], data = rows),
    sapply(c({", ".join(map(str, CENTILES))}) / 100, qBCCG, mu, sigma, nu))"""


def in_r(package, call, answer, data, rscript="Rscript"):
    """Return the least seconds of some fits, and the answer."""
    script = f"""
        suppressMessages(library({package}))
        d <- read.csv("rows.csv")
        times <- c()
        while (length(times) < 3 && sum(times) < 3) times <- c(times, system.time(m <- {call})[[3]])
        write.csv({answer}, "answer.csv", row.names = FALSE)
        writeLines(format(min(times)), "seconds")
    """
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "rows.csv"))
        Path(folder, "run.R").write_text(script)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(
            [rscript, "run.R"], cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL
        )
        found = pd.read_csv(Path(folder, "answer.csv")).to_numpy()
        return float(Path(folder, "seconds").read_text()), found


def ours(*arguments, **options):
    times = []
    while len(times) < 3 or (len(times) < 9 and sum(times) < 1):
        start = time.perf_counter()
        results = fit(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times), results


def simulated(family, size, seed):
    """Return rows, and each one's true chances; or its mean and variance."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(size=size), rng.normal(size=size), rng.lognormal(0, 0.5, size)
    data = pd.DataFrame({"a": a, "b": b, "c": c, "g": rng.binomial(1, 0.5, size)})
    eta = np.sin(5 * a) + np.tanh(b) + 0.4 * data["g"].to_numpy()
    if family == "gaussian":
        truth = np.array([eta, np.exp(np.cos(4 * a) + 0.3 * data["g"])])
        return data.assign(y=rng.normal(truth[0], truth[1] ** 0.5)), truth.T
    if family == "ordinal":
        truth = -np.diff(expit(eta - np.array([[-0.5], [0.8], [2]])), axis=0, prepend=1, append=0)
    else:
        truth = softmax([0 * a, eta, 0.5 * np.sqrt(1 + b**2) - a], axis=0)
    return data.assign(y=(rng.uniform(size=size) > truth.cumsum(axis=0)).sum(axis=0)), truth.T


def loss(family, truth, found):
    if family != "gaussian":
        return rel_entr(truth, found).sum(axis=1).mean()
    ratio = truth[:, 1] / found[:, 1]
    return np.mean(ratio - 1 - np.log(ratio) + (truth[:, 0] - found[:, 0]) ** 2 / found[:, 1]) / 2


def beside_mgcv(name, size, seed):
    family = name.partition(",")[0]
    data, truth = simulated(family, size, seed)
    options = {"dispersion": "~ s(a) + g"} if family == "gaussian" else {}
    seconds, results = ours(f"y ~ {TERMS}", data, family, **options)
    found = [results.predict(), *([results.predict(which="dispersion")] if options else [])]
    peer, theirs = in_r("mgcv", *MGCV[name], data)
    return seconds, peer, loss(family, truth, np.column_stack(found)), loss(family, truth, theirs)


def pinball(y, centiles):
    misses = y.to_numpy()[:, None] - centiles
    return np.mean(misses * (CENTILES / 100 - (misses < 0)))


def dutch_boys(rscript, folds=3):
    """Fit two thirds in turn. Only gamlss is given the cube root of age."""
    boys, rows, beyond = ssanova.datasets.load("dutch_boys"), [], []
    fold = np.random.default_rng(0).permutation(len(boys)) % folds
    for fitted in (fold != k for k in range(folds)):
        options, held = {"dispersion": "~ s(age)", "skewness": "~ s(age)"}, boys[~fitted]
        seconds, results = ours("bmi ~ s(age)", boys[fitted], "lms", **options)
        found = results.centiles(held, CENTILES)
        given = boys.assign(root=np.cbrt(boys["age"]), fitted=1 * fitted)
        peer, theirs = in_r("gamlss", GAMLSS, GAMLSS_CENTILES, given, rscript)
        rows.append(
            [seconds, peer, pinball(held["bmi"], found.to_numpy()), pinball(held["bmi"], theirs)]
        )
        beyond.append(
            pd.DataFrame({"below": held["bmi"] < found[3], "above": held["bmi"] > found[97]})
        )
    bands = pd.concat(beyond).groupby(
        pd.cut(boys["age"], [0, 0.25, 0.5, 1, 2, 5, 10, 13, 16, 22]), observed=True
    )
    print((100 * bands.mean()).assign(error=100 * np.sqrt(0.03 * 0.97 / bands.size())).round(1))
    return rows


def show(name, rows):
    seconds, peer, own, theirs = np.mean(rows, axis=0)
    print(f"{name:26} {seconds:7.3f} s: speed {peer / seconds:5.1f} and loss {own / theirs:.3f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["centiles"]:
        show("Dutch boys", dutch_boys(*sys.argv[2:] or ["Rscript"]))
    else:
        for size in map(int, sys.argv[1:] or (5000, 100_000)):
            for name in MGCV:
                seeds = range(4 if size < 50_000 else 1)
                show(f"{name}, {size:,}", [beside_mgcv(name, size, seed) for seed in seeds])
