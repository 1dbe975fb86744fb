"""Leaving out whole clusters without refitting: one Newton step gives each left-out fit."""

import numpy as np

from ssanova.arrays import Array
from ssanova.linalg.cholesky import Factor

_LEAST_EDF = 0.01  # along an axis with fewer, leaving out a cluster changes its score by under 1%
# A cluster with a coefficient of its own has no left-out fit, so its residual grows at most twenty
# times. The value is tuned.
MOST_LEVERAGE = 0.95
_LARGE = 150  # rows, from which a cluster is quicker alone than padded into a batch


def influential_axes(factor: Factor) -> Array:
    """Return T, with T T' equal to V in all the directions where a row can have leverage."""
    # R G R' is I - R S R', whose eigenvalues are the edf along each axis.
    scaled = factor.root * np.sqrt(factor.penalty)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    return factor.root.T @ vectors[:, 1 - values > _LEAST_EDF]


def left_out_residuals(rows: Array, member: Array, scores: Array) -> Array:
    """Return what each row's weighted residual gains when its cluster is left out.

    `rows` is W^(1/2) X T, sorted by `member`, and `scores` holds each cluster's score times T.
    """
    sizes, result = np.bincount(member), np.zeros(len(rows))
    starts, classes = np.cumsum(sizes) - sizes, np.ceil(2 * np.log2(sizes))
    for j in np.flatnonzero(large := sizes >= _LARGE):
        own = rows[span := slice(starts[j], starts[j] + sizes[j])]
        share = MOST_LEVERAGE * (own.T @ own)
        result[span] = own @ np.linalg.solve(np.eye(len(share)) - share, scores[j])
    for similar in (
        np.flatnonzero(~large & (classes == kind)) for kind in np.unique(classes[~large])
    ):
        places = np.arange(sizes[similar].max())
        present = places < sizes[similar, None]
        index = (starts[similar, None] + places) * present
        own, score = rows[index] * present[:, :, None], scores[similar, :, None]
        if len(places) < rows.shape[1]:
            hat = MOST_LEVERAGE * own @ own.transpose(0, 2, 1)
            gained = np.linalg.solve(np.eye(len(places)) - hat, own @ score)
        else:
            share = MOST_LEVERAGE * own.transpose(0, 2, 1) @ own
            gained = own @ np.linalg.solve(np.eye(rows.shape[1]) - share, score)
        result[index[present]] = gained[:, :, 0][present]
    return result
