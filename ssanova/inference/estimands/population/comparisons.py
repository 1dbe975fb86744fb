"""Functions of a population's averages, each on the scale on which its interval is symmetric."""

from dataclasses import dataclass

import numpy as np

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError, warn
from ssanova.inference.core.band import LEAST_RISK
from ssanova.likelihoods.links import IDENTITY, LOG, PROBABILITY_LINKS, Link


@dataclass(frozen=True)
class _OneLessRatio(Link):
    """An attributable fraction is one less a ratio, and so may be negative."""

    def derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        return 0 - np.expm1(eta), -np.exp(eta), np.ones_like(eta)


LINKS = {"difference": IDENTITY, "ratio": LOG, "attributable_fraction": _OneLessRatio("logc")}


def on_link(link: Link, means: Array) -> tuple[Array, Array]:
    if link.kind in PROBABILITY_LINKS and link.kind != "logc":
        means = means.clip(LEAST_RISK, 1 - LEAST_RISK)
    linear = link(means)
    return linear, np.eye(len(means))[:, :, None] / link.derivatives(linear)[1]


def _check_positive(means: Array) -> None:
    if (means <= 0).any():
        raise SSANOVAError(
            f"A standardised mean is {np.nanmin(means):g}, so a ratio has no meaning. Use "
            "measure='difference', or for a risk a later time."
        )


def against(comparison: str, base: int, count: int, means: Array) -> tuple[Array, Array]:
    """Compare the first `count` averages with that of the `base`."""
    if comparison != "difference":
        _check_positive(means)
    linear, slopes = on_link(IDENTITY if comparison == "difference" else LOG, means)
    sign = -1 if comparison == "attributable_fraction" else 1
    return sign * (linear[:count] - linear[base]) + 0.0, sign * (slopes[:count] - slopes[base])


def difference(means: Array) -> tuple[Array, Array]:
    return means[:1] - means[1:], np.array([[[1.0], [-1.0]]])


def additive(means: Array) -> tuple[Array, Array]:
    """Return RERI, AP and log S, from the risks with neither exposure, each alone, and both."""
    _check_positive(means)
    neither, one, other, both = means
    excess, joint, apart = both - one - other + neither, both - neither, one + other - 2 * neither
    # In an additive model it is rounding error, which a pool would take for a variance.
    excess = excess * (np.abs(excess) > 1e-12 * means.sum(axis=0))
    unit = np.eye(4)[:, :, None]
    of_joint, of_apart = unit[3] - unit[0], unit[1] + unit[2] - 2 * unit[0]
    is_defined = (joint > 0) & (apart > 0)
    if (~is_defined & np.isfinite(excess)).any():
        warn(
            "S is NaN: it needs exposures that raise the risk, both apart and together. For one "
            "that protects, swap its pair of values, so that the reference has the lowest risk."
        )
    synergy = np.where(is_defined, np.log1p(excess / apart), np.nan)
    values = [excess / neither, excess / both, synergy]
    slopes = [
        (of_joint - of_apart - values[0] * unit[0]) / neither,
        (of_joint - of_apart - values[1] * unit[3]) / both,
        of_joint / joint - of_apart / apart,
    ]
    return np.array(values), np.array(slopes)
