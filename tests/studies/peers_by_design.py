"""Loss beside R's Cox and survey fits: python -m tests.studies.peers_by_design"""

from functools import partial

import numpy as np
import pandas as pd

from tests.studies.claims import ALL
from tests.studies.common import command, replicate
from tests.studies.peers import run_mgcv

COX = "data.frame(eta = predict(gam(time ~ s(x) + s(w) + a, cox.ph, d, weights = y)))"
SURVEY = """design <- survey::svydesign(~psu, strata = ~stratum, weights = ~weight, data = d)
    fit <- survey::svyglm(y ~ splines::ns(x, 4) + splines::ns(w, 4) + a, design,
                          family = quasibinomial)
    data.frame(eta = fit$linear.predictors)"""
PEERS = {"Cox": COX, "Cox, log-normal": COX, "survey": SURVEY}


def sample(name, seed):
    found = ALL[name](np.random.default_rng([200_000, seed]))
    found.data["y"] = found.data["y"].astype(int)
    return found


def loss(study, eta):
    """The mean squared error of eta, with a Cox model's constant left out."""
    error, weights = (
        eta - study.curve(study.data["x"].to_numpy()) - study.rest,
        study.data.get("weight"),
    )
    return np.average((error - (study.family == "cox") * error.mean()) ** 2, weights=weights)


def one_run(name, seed):
    study = sample(name, seed)
    return loss(study, study.fit("s(x) + s(w) + a").predict(which="linear").to_numpy())


def main(runs, folder):
    """Our mean loss over that of mgcv's cox.ph, or of svyglm with ns(x, 4)."""
    rows = {}
    for name, call in PEERS.items():
        studies, theirs = [sample(name, seed) for seed in range(runs)], np.nan
        if (fits := run_mgcv([item.data for item in studies], call)) is not None:
            theirs = np.mean([loss(studies[run], own["eta"]) for run, own in fits.groupby("run")])
        rows[name] = np.mean(replicate(partial(one_run, name), runs)) / theirs
    return [pd.Series(rows, name="loss")]


if __name__ == "__main__":
    command(main, 60)
