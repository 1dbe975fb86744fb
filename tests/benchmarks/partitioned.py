"""The cohort from Parquet on two Dask workers of 1 GB: python -m tests.benchmarks.partitioned"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
from distributed import Client, LocalCluster

import ssanova
from tests.benchmarks.measure import megabytes
from tests.benchmarks.workloads import cohort

PARTITION_ROWS = 500_000


def main(rows):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with tempfile.TemporaryDirectory() as folder:
        for number in range(rows // PARTITION_ROWS):
            cohort(PARTITION_ROWS, seed=number).data.to_parquet(Path(folder, f"{number}.parquet"))
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **options)
        with cluster, Client(cluster) as client:
            fresh, workers = cohort(100_000, seed=10**6), set(client.nthreads())
            start = time.perf_counter()
            results = ssanova.SSANOVA(fresh.ours, dd.read_parquet(folder), "binomial").fit()
            print(results.params.to_frame("coef").assign(se=results.bse))
            seconds = time.perf_counter() - start
            peaks = client.run(megabytes, "VmHWM")
    loss = fresh.loss(results.predict(fresh.data, "linear").to_numpy())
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
    main(parser.parse_args().rows)
