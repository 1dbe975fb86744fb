"""Series, against gamm and dlnm: python -m tests.benchmarks.series

Put first on the path an Rscript that has dlnm, or that row has no peer.
"""

import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from tests.studies import lags
from tests.studies.dependence import autoregression
from tests.support import fit

LONG = 6  # seconds, beyond which one fit is enough, and tracing its memory costs little
GAMM = "gamm(y ~ s(t) + s(x), data = d, correlation = corAR1(form = ~t), method = 'REML')"
GAMM_COUNTS = """gamm(count ~ s(t) + s(x), family = quasipoisson, data = d,
    correlation = corAR1(form = ~t), verbosePQL = FALSE)"""
DLNM = """{
    cb <- dlnm::crossbasis(d$temp, 21, list(fun = "ps", df = 9), list(fun = "ps", df = 10))
    gam(death ~ cb + splines::ns(seq_along(death), 98) + factor(weekday), quasipoisson, d,
        paraPen = list(cb = dlnm::cbPen(cb)), method = "REML")
}"""


def days(size, length):
    rng, row = np.random.default_rng(0), np.arange(size)
    t, x = row % length, autoregression(0.7, size, rng)
    eta = np.sin(5 * t / length) + 0.3 * np.tanh(x) + autoregression(0.6, size, rng)
    columns = {"t": t, "x": x, "g": row // length, "y": eta}
    return pd.DataFrame(columns | {"count": rng.poisson(np.exp(3 + 0.2 * eta))})


def theirs(call, data):
    script = f"library(mgcv); d <- read.csv(commandArgs(TRUE)); cat(system.time({call})[[3]])"
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv")
        (program := Path(folder) / "run.R").write_text(script)
        done = subprocess.run(["Rscript", program, path], capture_output=True)
    return np.nan if done.returncode else float(done.stdout)


def seconds(formula, data, family):
    start = time.perf_counter()
    fit(formula, data, family)
    return time.perf_counter() - start


def row(formula, data, family="gaussian", peer=None, plain=None):
    tracemalloc.start()
    ours = seconds(formula, data, family)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    if ours < LONG:
        ours = np.median([seconds(formula, data, family) for _ in range(3)])
    found = {"formula": formula, "rows": len(data), "seconds": ours, "MB": peak}
    if plain:
        found["over plain"] = ours / np.median([seconds(plain, data, family) for _ in range(3)])
    found |= {"R over ours": theirs(peer, data) / ours} if peer else {}
    print(pd.DataFrame([found]).round(2).to_string(index=False), flush=True)


if __name__ == "__main__":
    counts, both, many = "quasipoisson", "~ s(t) + s(x)", days(100_000, 1000)
    row(f"y {both} + ar1(t)", days(1000, 1000), peer=GAMM)
    row(f"count {both} + ar1(t)", days(400, 400), counts, GAMM_COUNTS)
    row(f"death ~ {lags.TERMS}", lags.chicago(), counts, DLNM)
    for size in (5000, 5):
        row(f"count {both} + strata(g)", days(500_000, size), counts, plain=f"count {both}")
    for longest in (21, 84):
        row(f"y ~ lagged(s(x), {longest}, t|g)", many)
    row(f"count {both} + ar1(t|g)", many, counts)
    row(f"y {both} + ar1(t|g)", many)
    row(f"y {both} + ar1(t|g)", days(1_000_000, 1000))
