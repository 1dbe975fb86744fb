"""Time one Python package on a pickled workload, in a process of its own."""

import pickle
import re
import statistics
import sys
import time
from pathlib import Path

import numpy as np

import ssanova
from tests.benchmarks.designs import Comparison


def megabytes(field):
    """Read resident memory from Linux; NaN elsewhere."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(re.search(rf"{field}:\s+(\d+)", status.read_text()).group(1)) / 1024


def fit_ssanova(work, data):
    results = ssanova.SSANOVA(work.ours, data, work.family, **work.arguments).fit()
    assert results.converged and results.bse.notna().all()
    if isinstance(work, Comparison):
        results.summary()
    return lambda: results.predict(which="linear").to_numpy()


def fit_pygam(work, data):
    import pygam

    names = [*work.smooths, *work.linear]
    terms = [pygam.s(names.index(name)) for name in work.smooths]
    terms += [pygam.te(names.index(a), names.index(b)) for a, b in work.pairs]
    terms += [pygam.l(names.index(name)) for name in work.linear]
    kind = {"binomial": pygam.LogisticGAM, "poisson": pygam.PoissonGAM, "gaussian": pygam.LinearGAM}
    x = data[names].to_numpy()
    model = kind[work.family](sum(terms[1:], terms[0]))
    model.gridsearch(x, data["y"].to_numpy(), progress=False)
    return lambda: model.link.link(model.predict_mu(x), model.distribution)


def main(package, folder):
    work = pickle.loads((folder / "workload.pickle").read_bytes())
    fit = {"ssanova": fit_ssanova, "pygam": fit_pygam}[package]
    fit(work, work.data.head(3000 if package == "ssanova" else 400))  # loads the libraries
    if Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5")
    before, times = megabytes("VmRSS"), []
    while len(times) < 15 and sum(times) < 4:
        start = time.perf_counter()
        predict = fit(work, work.data)
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            peak = megabytes("VmHWM") - before
    np.concatenate([[statistics.median(times), peak], predict()]).tofile(folder / "result.bin")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
