"""Running mgcv on the same simulated data, where R is installed."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd


@cache
def has_r_package(name):
    command = ["Rscript", "-e", f"library({name}); library(jsonlite)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_mgcv(frames, body):
    """Apply R code that maps a frame `d` to a data frame to each frame; None without mgcv."""
    if not has_r_package("mgcv"):
        return None
    script = f"""
        suppressMessages(library(mgcv))
        all <- read.csv("in.csv")
        one <- function(d) {{ {body} }}
        parts <- parallel::mclapply(split(all, all$run), function(d) cbind(run = d$run[1], one(d)))
        write.csv(do.call(rbind, parts), "out.csv", row.names = FALSE)
    """
    with tempfile.TemporaryDirectory() as folder:
        stacked = pd.concat(frame.assign(run=run) for run, frame in enumerate(frames))
        stacked.to_csv(Path(folder, "in.csv"), index=False)
        Path(folder, "run.R").write_text(script)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(
            ["Rscript", "run.R"], cwd=folder, env=environment, check=True, capture_output=True
        )
        return pd.read_csv(Path(folder, "out.csv"))
