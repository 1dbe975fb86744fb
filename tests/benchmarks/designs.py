"""Study designs that R fits with other packages than mgcv's `gam`. Times include the summary."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tests.studies.common import draw


@dataclass
class Comparison:
    """Our model, and for each peer its R package and its call on the frame `d`."""

    data: pd.DataFrame
    ours: str
    family: str
    calls: dict
    arguments: dict = field(default_factory=dict)

    def loss(self, eta):
        return np.nan


def repeated_measures(groups, family="gaussian"):
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(groups), 5), np.tile(np.arange(5.0), groups)
    x, (level, slope) = rng.standard_normal(len(g)), rng.standard_normal((2, groups))[:, g]
    eta, effects, call = np.sin(x) + 0.2 * t + level, "(1|g)", "glmer"
    if family == "gaussian":
        eta, effects, call = eta + 0.3 * (slope + 0.3 * level) * t, "(t|g)", "lmer"
    data = pd.DataFrame({"y": draw(eta, family, rng), "x": x, "t": t, "g": g})
    theirs = f"{call}(y ~ splines::ns(x, 5) + t + {effects}, d{', binomial' * (call == 'glmer')})"
    return Comparison(data, f"y ~ s(x) + t + {effects}", family, {call: ("lme4", theirs)})


DESIGNS = {
    "slopes-10k": lambda: repeated_measures(10_000),
    "slopes-100k": lambda: repeated_measures(100_000),
    "binary-2k": lambda: repeated_measures(2000, "binomial"),
}
