"""The workflow of Wahba et al. (1993), section 5, on NHEFS: python -m tests.studies.wahba_1993"""

import warnings

import pandas as pd
from matplotlib.figure import Figure

import ssanova
from tests.studies.common import command, replicate

MODELS = {
    "I": "s(age) + s(wt82_71)",
    "II": "s(age)*s(wt82_71)",
    "III": "exercise + s(age)*s(wt82_71)",
    "IV": "exercise + s(age) + s(wt82_71) + s(sbp)",
}
METHODS = {
    "UBR": {"method": "ubr"},
    "GCV": {"method": "gcv", "optimizer": "iteration"},
    "leaving out half": {"method": "kfold", "folds": 2},
}


def split(seed):
    """Two thirds to train and one third to evaluate, as in the paper."""
    data = ssanova.datasets.load("nhefs").dropna(subset=["wt82_71", "sbp"])
    train = data.sample(frac=2 / 3, random_state=seed)
    return train, data.drop(train.index)


def held_out_losses(seed):
    (train, test), rows = split(seed), {}
    for name, terms in MODELS.items():
        model = ssanova.SSANOVA(f"death ~ {terms}", train, "binomial")
        fits = {method: model.fit(**options) for method, options in METHODS.items()}
        fits["GLM"] = ssanova.SSANOVA(
            f"death ~ {terms.replace('s(', '(')}", train, "binomial"
        ).fit()
        rows[name] = {method: results.evaluate(test).log_loss for method, results in fits.items()}
    return pd.DataFrame(rows).T


def main(runs, folder):
    """Held-out log loss x 1,000 on one split and over all; then model III on that split."""
    losses, (train, test) = replicate(held_out_losses, runs), split(0)
    results = ssanova.SSANOVA(f"death ~ {MODELS['III']}", train, "binomial").fit("ubr")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some values lie outside")
        found = results.evaluate(test)
    figure = Figure((11.5, 6.6), layout="constrained")
    above, below = figure.subfigures(2)
    results.plot_surface("age", "wt82_71", col="exercise", fig=above)
    found.plot(fig=below)
    figure.savefig(folder / "wahba_1993.png", dpi=80)
    crossing = found.roc.iloc[
        [(found.roc["sensitivity"] - found.roc["specificity"]).abs().argmin()]
    ]
    return [
        1000 * losses[0],
        1000 * sum(losses) / runs,
        crossing.assign(auc=found.auc),
        found.calibration,
    ]


if __name__ == "__main__":
    command(main, 20)
