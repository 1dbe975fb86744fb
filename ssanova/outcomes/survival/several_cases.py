"""The conditional likelihood of matched sets with several cases, in time linear in their rows.

The rows of a set with m cases are taken as independent trials with chances p = 1 - q. The chance of
exactly m successes is the mean, over K angles t evenly spaced round the circle, of

    exp(-imt) prod_j (q_j + p_j exp(it)).

That also counts m + K successes, m - K and so on, so K is some nine standard deviations of their
number. The product vanishes beyond t = 9 / sd. So at most 30 angles give it to rounding error,
whatever the size of the set.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from ssanova.arrays import Array

_BATCH_ROWS = 4096  # so that the arrays of rows by angles stay in a processor's cache
_NEGLIGIBLE = 40.0  # minus the log of a chance that is lost in rounding
_NEAR = 0.25  # the most by which the expected successes miss m, which is then about the likeliest
_MOST_BISECTIONS = 100  # more than a double has digits for, so only a NaN comes to it


class Exact(NamedTuple):
    """Minus the log likelihood, each row's chance of being a case, and the information."""

    loss: float
    chance: Array
    information: Array


def _centred_odds(eta: Array, present: Array, cases: Array) -> Array:
    """Shift each set's log odds until it expects its own number of cases. Padding gets none."""
    room = np.log(eta.shape[1])
    low = -np.max(eta, axis=1, where=present, initial=-np.inf) - room
    high = -np.min(eta, axis=1, where=present, initial=np.inf) + room
    eta = np.where(present, eta, -np.inf)
    for _ in range(_MOST_BISECTIONS):
        middle = (low + high) / 2
        excess = expit(odds := eta + middle[:, None]).sum(axis=1) - cases
        if not (np.abs(excess) > _NEAR).any():
            break
        low, high = np.where(excess > _NEAR, low, middle), np.where(excess < -_NEAR, high, middle)
    return odds


def _angles(variance: Array, farthest: Array) -> tuple[Array, Array]:
    """Return each set's angles that matter, and their weights; each stands for its negative too.

    The number of successes has this `variance`, and cannot be beyond `farthest` from m.
    """
    third = _NEGLIGIBLE / 3
    reach = third + np.sqrt(third**2 + 2 * _NEGLIGIBLE * variance)  # Bernstein's inequality
    # An odd count avoids t = pi, where the factor of a row with p = 1/2 is zero.
    half = np.ceil(np.fmin(reach + 2, farthest) / 2)[:, None]
    steps = np.arange(half.max() + 1)
    angles = 2 * np.pi * np.minimum(steps, half) / (2 * half + 1)
    matters = (steps <= half) & ~(variance[:, None] * (1 - np.cos(angles)) > _NEGLIGIBLE)
    used = matters.any(axis=0)
    return angles[:, used], (matters * np.where(steps, 2, 1) / (2 * half + 1))[:, used]


def _exact(eta: Array, y: Array, present: Array, weight: Array, x: Array) -> Exact:
    """Evaluate sets (rows of the arrays), which are padded to one size."""
    cases = y.sum(axis=1)
    odds = _centred_odds(eta, present, cases)
    p, q = expit(odds), expit(-odds)
    angles, shares = _angles((p * q).sum(axis=1), np.maximum(cases, present.sum(axis=1) - cases))
    turn = np.exp(1j * angles)[:, :, None]
    factors = q[:, None] + p[:, None] * turn
    terms = shares * np.exp(-1j * cases[:, None] * angles) * factors.prod(axis=2)
    total = terms.real.sum(axis=1)
    loss = weight @ (np.log(total) - log_expit(np.where(y > 0, odds, -odds)).sum(axis=1))

    # At an angle, a row is a trial whose chance is p + moved, and the terms mix the angles.
    terms /= total[:, None]
    ratio = (p * q)[:, None] / factors
    moved = ratio * (turn - 1)
    change = (terms[:, None] @ moved)[:, 0].real
    if not x.shape[2]:
        return Exact(loss, p + change, np.zeros((0, 0)))
    terms *= weight[:, None]
    variances = (terms[:, None] @ (ratio * turn / factors))[:, 0].real
    moved -= change[:, None]
    totals = (moved.real.copy() @ x + 1j * (moved.imag.copy() @ x)).reshape(-1, x.shape[2])
    flat = x.reshape(-1, x.shape[2])
    within = flat.T @ (flat * variances.reshape(-1, 1))
    between = (totals.T @ (totals * terms.reshape(-1, 1))).real
    return Exact(loss, p + change, within + between)


def exact_sets(member: Array, eta: Array, y: Array, weight: Array, x: Array) -> Exact:
    """Evaluate rows that are sorted by set, a batch of sets of about one size at a time."""
    sizes, cases = np.bincount(member), np.bincount(member, y)
    starts, contrasted = np.cumsum(sizes) - sizes, (cases > 0) & (cases < sizes)
    loss, chance, information = 0.0, y.astype(float), np.zeros((x.shape[1],) * 2)
    classes = np.where(contrasted, np.ceil(2 * np.log2(sizes)), 0)
    for alike in (np.flatnonzero(classes == item) for item in np.unique(classes[contrasted])):
        for sets in np.array_split(alike, min(sizes[alike].sum() // _BATCH_ROWS + 1, len(alike))):
            places = np.arange(sizes[sets].max())
            present = places < sizes[sets, None]
            index = (starts[sets, None] + places) * present
            found = _exact(eta[index], y[index] * present, present, weight[starts[sets]], x[index])
            loss, information = loss + found.loss, information + found.information
            chance[index[present]] = found.chance[present]
    return Exact(loss, chance, (information + information.T) / 2)
