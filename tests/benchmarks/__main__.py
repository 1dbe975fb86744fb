"""Run ssanova and its peers on the same data: python -m tests.benchmarks [WORKLOAD ...]"""

import argparse
import importlib.util
import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.workloads import WORKLOADS
from tests.studies.peers import has_r_package

HERE = Path(__file__).parent
# The most rows that each peer is given, so that a whole run takes minutes.
MOST_ROWS = {"ssanova": np.inf, "bam": 1e6, "gam": 1e5, "gss": 2e4, "pygam": 2e4}


def commands(package, folder):
    """Yield each way of running a package, with its environment.

    mgcv gets one thread, two of its own, and two in BLAS. The best of three runs gains from a noisy
    machine's quiet moments, so ssanova, always in the default environment, gets three as well.
    """
    if package in ("ssanova", "pygam"):
        if importlib.util.find_spec(package):
            command = [sys.executable, "-m", "tests.benchmarks.measure", package, folder]
            yield from [(command, {})] * (3 if package == "ssanova" else 1)
    elif has_r_package("gss" if package == "gss" else "mgcv"):
        for own, blas in [(1, 1)] if package == "gss" else [(1, 1), (2, 1), (1, 2)]:
            command = ["Rscript", HERE / "measure.R", package, folder, str(own)]
            yield command, {"OPENBLAS_NUM_THREADS": str(blas)}


def measure(package, work, folder, timeout):
    """Return the best seconds, with the megabytes and loss of that run; or why there are none."""
    able = ["ssanova"] if work.random else ["ssanova", "bam"]
    special = work.random or len(work.smooths) > 3 or work.family != "binomial"
    if len(work.data) > MOST_ROWS[package] or (special and package not in able):
        return "not run on this workload"
    runs, reason = [], "not run: not installed"
    for command, variables in commands(package, folder):
        try:
            environment = os.environ | variables
            subprocess.run(
                command, env=environment, check=True, capture_output=True, timeout=timeout
            )
        except subprocess.TimeoutExpired:
            reason = f"not finished in {timeout} s"
        except subprocess.CalledProcessError as error:
            reason = f"failed: {error.stderr.decode().strip().splitlines()[-1:]}"
        else:
            result = np.fromfile(folder / "result.bin")
            runs.append((*result[:2], work.loss(result[2:])))
    return min(runs) if runs else reason


def run(name, work, packages, timeout=300):
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        (folder / "workload.pickle").write_bytes(pickle.dumps(work))
        work.data.to_numpy(float).T.tofile(folder / "data.bin")
        spec = {key: getattr(work, key) for key in ("family", "mgcv", "gss", "linear", "random")}
        spec |= {"rows": len(work.data), "columns": list(work.data)}
        (folder / "workload.json").write_text(json.dumps(spec))
        ours = measure("ssanova", work, folder, timeout)
        for package in ("ssanova", *packages):
            result = ours if package == "ssanova" else measure(package, work, folder, timeout)
            if not isinstance(result, str) and not isinstance(ours, str):
                seconds, memory, loss = result
                result = f"{seconds:9.3f} {seconds / ours[0]:8.1f} {memory:7.0f} "
                result += f"{loss:10.2e} {loss / ours[2]:7.2f}"
            print(f"{name:14} {package:8} {result}", flush=True)


def import_seconds(module):
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return np.median(
        [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", nargs="*", default=["bam", "gam", "gss", "pygam"])
    arguments = parser.parse_args()
    print(f"{'workload':14} {'package':8}   seconds   / ours      MB    KL loss  / ours")
    for key in arguments.workloads or WORKLOADS:
        run(key, WORKLOADS[key](), arguments.peers)
    if not arguments.workloads:
        own, other = import_seconds("ssanova"), import_seconds("statsmodels.api")
        print(f"import ssanova {own:.2f} s, statsmodels.api {other:.2f} s: {other / own:.1f} times")
