"""Xiang and Wahba (1996), section 3.3: python -m tests.studies.xiang_wahba_1996"""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ssanova
from tests.studies.common import (
    CURVES,
    command,
    draw,
    kl_loss,
    least_loss,
    linear,
    midpoints,
    replicate,
)

METHODS = {
    "GCV": {"method": "gcv", "optimizer": "iteration"},
    "UBR": {"method": "ubr"},
    "GACV": {"method": "gacv"},
    "GACV2": {"method": "gacv2"},
    "ACV": {"method": "acv"},
    "REML": {"method": "reml"},
}


def efficiencies(name, seed):
    x = midpoints(100)
    truth = CURVES[name](x)
    y = draw(truth, "binomial", np.random.default_rng([seed, list(CURVES).index(name)]))
    term = "s(x, period=1)" if "pi" in name else "s(x, domain=(0, 1))"
    model = ssanova.SSANOVA(f"y ~ {term}", {"x": x, "y": y}, "binomial")
    losses = np.array(
        [kl_loss(truth, linear(model.fit(**options))) for options in METHODS.values()]
    )
    # The paper's range is 1e-6 <= n lambda <= 1.
    best = least_loss(lambda lam: kl_loss(truth, linear(model.fit(lambdas={"s(x)": lam}))), -8, -2)
    return min(best, losses.min()) / losses


def main(runs, folder):
    """The median and the 10th percentile of the efficiency, min KL / KL."""
    figure, tables = Figure((10, 5.2), layout="constrained"), {}
    for name, ax in zip(CURVES, figure.subplots(2, 3, sharey=True).flat, strict=True):
        tables[name] = pd.DataFrame(
            replicate(partial(efficiencies, name), runs), columns=list(METHODS)
        )
        ax.boxplot(tables[name], flierprops={"markersize": 2})
        ax.set_xticks(range(1, len(METHODS) + 1), METHODS, fontsize="small")
        ax.set(title=name, ylabel="Efficiency")
    figure.savefig(folder / "xiang_wahba_1996.png", dpi=90)
    return [
        pd.DataFrame({name: t.quantile(share) for name, t in tables.items()}).T
        for share in (0.5, 0.1)
    ]


if __name__ == "__main__":
    command(main, 200)
