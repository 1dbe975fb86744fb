"""A standardised incidence, against its fits and R's ate: python -m tests.benchmarks.incidence"""

import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import ssanova
from tests.studies.peers import has_r_package

LINEAR, SMOOTH = "u + v + w + a", "s(u) + s(v) + s(w) + a"
ATE = """suppressMessages({library(riskRegression); library(prodlim); library(survival)})
d <- transform(read.csv(commandArgs(TRUE)), a = factor(a))
fits <- system.time(fit <- CSC(Hist(t, status) ~ u + v + w + a, d))[[3]]
risks <- system.time(ate(fit, treatment = "a", data = d, times = 5, cause = 1, verbose = FALSE))
cat(fits, risks[[3]])
"""


def cohort(size):
    rng = np.random.default_rng(0)
    (u, v, w), a = rng.standard_normal((3, size)), rng.integers(0, 2, size)
    etas = [0.5 * np.sin(1.5 * u) + 0.2 * v**2 + 0.4 * a - 3.5, 0.6 * u + 0.3 * w - 3]
    times = np.vstack([rng.uniform(2, 12, size), rng.exponential(np.exp(np.negative(etas)))])
    return pd.DataFrame(
        {"u": u, "v": v, "w": w, "a": a, "t": times.min(0), "status": times.argmin(0)}
    )


def ours(data, terms, times=5):
    """Return the seconds for the fits of both causes, and then for the risks with intervals."""
    marks = [time.perf_counter()]
    results = ssanova.SSANOVA(f"Surv(t, status) ~ {terms}", data, "cox", event=1).fit().causes[1]
    marks.append(time.perf_counter())
    tracemalloc.reset_peak()
    results.standardize("a", [0, 1], time=times).conf_int()
    return np.diff([*marks, time.perf_counter()])


def theirs(data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv")
        return np.array(subprocess.check_output(["Rscript", "-e", ATE, path]).split(), float)


def row(data, terms, times=5):
    fits, risks = np.median([ours(data, terms, times) for _ in range(5)], axis=0)
    tracemalloc.start()
    ours(data, terms, times)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    facts = {"rows": len(data), "terms": terms, "times": np.size(times), "fits": fits}
    return facts | {"risks": risks, "over the fits": risks / fits, "MB": peak}


if __name__ == "__main__":
    small, large = cohort(4000), cohort(100_000)
    rows = [row(small, LINEAR), row(large, LINEAR), row(large, SMOOTH)]
    rows += [row(large, SMOOTH, np.linspace(0, 10, 101)), row(cohort(400_000), SMOOTH)]
    if has_r_package("riskRegression"):
        rows[0]["ate over ours"] = theirs(small)[1] / rows[0]["risks"]
    print(pd.DataFrame(rows).round(2).to_string())
