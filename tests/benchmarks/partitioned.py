"""The cohort from Parquet on two Dask workers of 1 GB: python -m tests.benchmarks.partitioned"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from scipy.special import logit

import ssanova
from tests.benchmarks.measure import megabytes
from tests.benchmarks.workloads import cohort

PARTITION_ROWS = 500_000


def rows_of(family, size, seed):
    """For a graded outcome, the cohort's events are the upper two of four grades."""
    work = cohort(size, seed=seed)
    if family == "ordinal":
        latent = work.truth + np.random.default_rng([1, seed]).logistic(size=size)
        work.data["y"] = np.digitize(latent, [-2, 0, 1])
    return work


def main(rows, family):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with tempfile.TemporaryDirectory() as folder:
        for number in range(rows // PARTITION_ROWS):
            data = rows_of(family, PARTITION_ROWS, number).data
            data.to_parquet(Path(folder, f"{number}.parquet"))
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **options)
        with cluster, Client(cluster) as client:
            fresh, workers = cohort(100_000, seed=10**6), set(client.nthreads())
            start = time.perf_counter()
            results = ssanova.SSANOVA(fresh.ours, dd.read_parquet(folder), family).fit()
            print(results.params.to_frame("coef").assign(se=results.bse))
            seconds = time.perf_counter() - start
            peaks = client.run(megabytes, "VmHWM")
    risk = results.predict(fresh.data).to_numpy()
    loss = fresh.loss(logit(risk[:, 2:].sum(axis=1) if family == "ordinal" else risk))
    print(
        f"{results.nobs:,} rows in {seconds:.0f} s by {results.method}; converged "
        f"{results.converged}"
    )
    print(f"edf {results.edf.sum():.1f}; KL loss on new rows {loss:.2e}")
    print(
        f"peak MB: workers {[round(peak) for peak in peaks.values()]}, client "
        f"{megabytes('VmHWM'):.0f}"
    )
    print(f"workers restarted: {len(workers - set(peaks))}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--family", choices=["binomial", "ordinal"], default="binomial")
    main(**vars(parser.parse_args()))
