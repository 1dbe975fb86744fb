"""What a family provides. A new one is a file in this folder, with a subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from ssanova.arrays import Array
from ssanova.errors import SSANOVAError
from ssanova.likelihoods.links import LOG, Link
from ssanova.linalg.cholesky import Factor
from ssanova.linalg.rows import Block, Rows

LEAST_LOG_MEAN = -300.0  # a mean that underflowed to zero would pass for an invalid one
_AT_ZERO = 1e-6  # under a link that can reach 0, a mean below this share of the average has


class RowDerivatives(NamedTuple):
    """A row's likelihood near eta, at unit weight and dispersion.

    `loss` is half the deviance, `score` minus its slope, `curvature` its second derivative and
    `weight` that one's expectation. `dlog_weight` is the slope of log `weight`.
    """

    mean: Array
    loss: Array
    score: Array
    weight: Array
    dlog_weight: Array
    curvature: Array

    @property
    def standardised(self) -> Array:
        """The score over its variance: the working residual."""
        return self.score / np.maximum(self.weight, 1e-150)


class Sums(NamedTuple):
    """Sums over the rows at one value of beta.

    `covariation` is the sum of y (y - mu) in GACV. `hessian` gives the observed information
    where it is not `gram`, X'WX.
    """

    loss: float
    pearson: float
    covariation: float
    score: Array
    gram: Any
    hessian: Callable[[], Array] | None = None


class Adjoint(NamedTuple):
    """A criterion's derivatives in the sums that move with beta, other than the loss."""

    gram: Array
    covariation: float = 0.0
    pearson: float = 0.0


@dataclass(frozen=True)
class Likelihood(ABC):
    """A distribution and a link. Unless a subclass says otherwise, the variance is mu^`shape`."""

    link: Link
    shape: float = 0.0
    quasi: bool = False
    estimate_shape: bool = False

    distribution: ClassVar[str]
    names: ClassVar[dict[str, dict[str, Any]]] = {}  # for family=, each with its fields
    statsmodels: ClassVar[str] = ""  # the name of its class there
    discrete: ClassVar[bool] = False  # so that it has no dispersion, unless it is `quasi`
    counts: ClassVar[bool] = False  # of events, over an exposure
    proportions: ClassVar[bool] = False  # of trials, whose number is a row's weight
    positive: ClassVar[bool] = False  # so that an outcome of 0 is refused
    has_density: ClassVar[bool] = False  # a continuous one, whose dispersion can be modelled
    events: ClassVar[bool] = False  # an outcome of 1 is an event, and 0 its absence
    by_row: ClassVar[bool] = True  # it is a product over rows, so that any of them can be fitted
    holds_weights: ClassVar[bool] = False  # lambda is chosen as if W did not move with beta
    needs_sandwich: ClassVar[bool] = False  # its information is not the variance of its score
    predicts_by_stratum: ClassVar[bool] = False  # a row's mean has its stratum's intercept
    absorbed: ClassVar[tuple[str, ...]] = ()  # terms that it says nothing of, as a baseline's
    set_name: ClassVar[str] = "stratum or risk set"  # within which it may compare rows
    separation_name: ClassVar[str] = "Separation"
    shape_name: ClassVar[str] = ""  # if a summary shows its shape

    @property
    def name(self) -> str:
        return ("quasi" if self.quasi else "") + self.distribution

    @property
    def has_scale(self) -> bool:
        """Whether the dispersion is estimated."""
        return self.quasi or not self.discrete

    @property
    def canonical(self) -> bool:
        """Whether the observed and the expected information agree."""
        return self.link == (LOG if self.shape == 1 else Link("power", 1 - self.shape))

    @property
    def has_own_hessian(self) -> bool:
        """Whether Newton's method has a better matrix to use than X'WX."""
        return not self.canonical

    @property
    def quadratic(self) -> bool:
        """Whether the loss is quadratic in eta."""
        return False

    @property
    def fixed_weights(self) -> bool:
        """Whether W is the prior weights, whatever eta is."""
        return self.quadratic

    @property
    def has_units(self) -> bool:
        """Whether the size of an effect on eta can be judged only against the noise."""
        return self.link.kind == "power"

    @property
    def can_separate(self) -> bool:
        """Whether a row can be fitted perfectly, and lose its weight, as its eta goes far out."""
        return not self.positive and not self.has_units

    @property
    def is_bounded(self) -> bool:
        """Whether the likelihood can be greatest where the link takes a mean to its limit."""
        return self.link.kind in ("power", "logc") and not self.positive

    @property
    def can_bin(self) -> bool:
        """Whether binned sums can serve: no error in eta makes a mean invalid, or moves a shape."""
        return not self.estimate_shape and (self.quadratic or self.link.kind != "power")

    @property
    def approximate_cv(self) -> bool:
        """Whether Xiang and Wahba's criteria apply."""
        return self.canonical and not self.has_scale

    @property
    def can_cross_validate(self) -> bool:
        """Whether each row has a likelihood of its own, in one mean."""
        return self.by_row

    @property
    def awaits_shape(self) -> bool:
        """Whether it has none until `with_best_shape` gives it one."""
        return False

    @property
    def eliminated(self) -> int:
        """The number of intercepts that it has estimated for itself, in place of the constant."""
        return 0

    @property
    def log_determinant(self) -> float:
        """That of any correlation between the rows, which its loss leaves out."""
        return 0.0

    @abstractmethod
    def half_deviance(self, y: Array, mu: Array) -> Array:
        """Return each row's loss; NaN where the mean is."""

    def variance(self, mu: Array) -> tuple[Array, Array]:
        """Return the variance function, and the slope of its logarithm."""
        return mu**self.shape, self.shape / mu

    def valid_mean(self, mu: Array) -> Array:
        return np.where(mu > 0, mu, np.nan)

    def derivatives(self, y: Array, eta: Array) -> RowDerivatives:
        """Evaluate the rows; the loss is NaN or infinite where eta gives no valid mean."""
        with np.errstate(all="ignore"):
            eta = np.maximum(eta, LEAST_LOG_MEAN) if self.link == LOG else eta
            mu, slope, bend = self.link.derivatives(eta)
            loss = self.half_deviance(y, self.valid_mean(mu))
            if self.quadratic or self.approximate_cv:  # the variance is the slope of the mean
                return RowDerivatives(mu, loss, y - mu, slope, bend, slope)
            variance, growth = self.variance(mu)
            score, weight = (y - mu) * slope / variance, slope**2 / variance
            turn = bend - growth * slope
            return RowDerivatives(mu, loss, score, weight, bend + turn, weight - score * turn)

    def on_sample(self, block: Block, eta: Array) -> RowDerivatives:
        """Evaluate a sample of the rows, as well as a rule of thumb needs."""
        return self.derivatives(block.y, eta)

    def outer_products(self, block: Block, eta: Array) -> list[tuple[Array | None, Array]]:
        """Write a sample's information as weights on the squares of X; see `Matrix.loaded`."""
        return [(None, block.count * block.precision * self.on_sample(block, eta).weight)]

    def sums(self, rows: Rows, beta: Array, gram: bool = True) -> Sums:
        """Make one pass over the rows; the loss is not finite if beta is not valid."""
        return rows.sum(partial(self._block_sums, beta=beta, gram=gram))

    def observed_information(self, rows: Rows, beta: Array) -> Array:
        """Make one pass for the Hessian of the loss."""
        return rows.sum(partial(self._block_hessian, beta=beta))

    def _block_hessian(self, block: Block, beta: Array) -> Array:
        curvature = self.derivatives(block.y, block.eta(beta)).curvature
        return block.x.gram(block.count * block.precision * curvature)

    def _block_sums(self, block: Block, beta: Array, gram: bool) -> Sums:
        row, weight = self.derivatives(block.y, block.eta(beta)), block.count * block.precision
        with np.errstate(all="ignore"):
            score = weight * row.score
            return Sums(
                float(weight @ row.loss),
                float(score @ row.standardised),
                float(score @ (block.precision * block.y)),
                block.x.project(score),
                block.x.gram(weight * row.weight) if gram else None,
            )

    def weight_gradient(self, rows: Rows, beta: Array, adjoint: Adjoint) -> Array:
        """Make one pass for the gradient in beta that a criterion has by way of the weights."""
        if self.holds_weights:
            return np.zeros(len(beta))
        return rows.sum(partial(self._block_gradient, beta=beta, adjoint=adjoint))

    def _block_gradient(self, block: Block, beta: Array, adjoint: Adjoint) -> Array:
        row = self.derivatives(block.y, block.eta(beta))
        slope = np.zeros(len(block.y))
        if not self.fixed_weights:
            slope += row.weight * row.dlog_weight * block.x.quadratic(adjoint.gram)
        if adjoint.covariation:
            slope -= adjoint.covariation * block.precision * block.y * row.weight
        if adjoint.pearson:
            # Less the part that moves as twice the loss, which the working model has already.
            excess = 2 * (row.curvature - row.weight) + row.score * row.dlog_weight
            slope -= adjoint.pearson * row.standardised * excess
        return block.x.project(block.count * block.precision * slope)

    def with_ties(self, rule: str) -> Self:
        """Return it with a rule for tied event times, other than Efron's."""
        raise SSANOVAError(f"ties={rule!r} is for family='cox'. Leave it out.")

    def approximated(self) -> Self:
        """Return it with any information that is cheaper on many rows, and nearly exact."""
        return self

    def for_other_columns(self) -> Self:
        """Return it without anything that belongs to the columns of one X."""
        return self

    def reweighted(self, block: Block) -> Self:
        """Return it for its own rows under other weights."""
        return self

    def identified(self, root: Array, gram: Array) -> Array:
        """Return a square root of beta's covariance, without any direction that it absorbs."""
        return root

    def cluster_factor(self, usual: float) -> float:
        """Return the small-sample factor of a clustered sandwich, given statsmodels'."""
        return usual

    def sample_size(self, nobs: float, outcome: float) -> float:
        """Return the number that its information grows with, given the rows' and their total."""
        return nobs

    def check_independence(self, purpose: str) -> None:
        """Refuse what takes the rows as independent, if they cannot be."""
        return None

    def check_options(self, basis: str, scale: float | None) -> None:
        """Refuse arguments of the fit that it has no use for."""
        return None

    def starting_sums(self, block: Block, level: float) -> tuple[Array, Array]:
        """Return the normal equations for the linked outcome, pulled towards a typical mean."""
        eta = self.link((block.y + level) / 2)
        weight = block.count * block.precision * self.derivatives(block.y, eta).weight
        return block.x.gram(weight), block.x.project(weight * (eta - block.offset))

    def constant(self, level: float, offset: Array, weight: Array) -> float:
        """Return the eta that, beside these offsets, gives about this mean outcome."""
        if self.link == LOG and not self.proportions:
            return float(np.log(level) - logsumexp(offset, b=weight / weight.sum()))
        return float(self.link(np.array(level)) - np.average(offset, weights=weight))

    def size(self, mean: float, mean_square: float) -> float:
        """Return a row's typical y^2 / V(y), against which rounding error is judged."""
        return mean ** (2 - self.shape)

    def with_best_shape(
        self, rows: Rows, beta: Array, factor: Factor, smoothing: Any, tolerance: float = 0
    ) -> tuple[Self, Array, float]:
        """Return the best shape to a `tolerance`, beta, and the move; both are in SEs.

        `factor` is the fit's, and `smoothing` its edf a row.
        """
        return self, beta, 0.0

    def saturated_loss(self, y: Array) -> Array | None:
        """Return what the papers' OBS has beyond half the deviance, if anything."""
        return None

    def limit_reached(self, mean: Array) -> int | None:
        """Return the end of its range, 0 or 1, to which the link has let a fitted mean run."""
        return 0 if self.is_bounded and mean.min() < _AT_ZERO * mean.mean() else None

    def code_of(self, place: int) -> float:
        """Return the number that stands for one of the outcome's labels, given its place."""
        return float(place == 1)

    def as_parameters(self, weights: Array) -> Array:
        """Turn the weights of the parametric coefficients (columns) into those of `params`."""
        return weights

    def normaliser(self, precision: Array) -> tuple[Array, Array, Array]:
        """Return what a dispersion adds to the loss, with its slope and information in its log.

        `precision` is a row's weight over the dispersion.
        """
        half = np.full(len(precision), 0.5)
        return -np.log(precision) / 2, half, half

    def refusal(self, y: Array) -> tuple[Array, str]:
        """Return which outcomes are impossible, and the rule that they break."""
        if self.positive:
            return y <= 0, f"The {self.name} family needs positive values: correct these."
        return y < 0, f"The {self.name} family allows no negative values: correct these."

    @classmethod
    def shape_of(cls, theirs: Any) -> float:
        """Return the shape of a statsmodels family."""
        return cls.names[cls.distribution].get("shape", 0.0)

    def log_likelihood(self, y: Array, row: RowDerivatives, weight: Array, scale: float) -> Array:
        """Return each row's log likelihood; by default, statsmodels'."""
        from statsmodels.genmod import families

        theirs = getattr(families, self.statsmodels)(**self.statsmodels_options)
        with np.errstate(all="ignore"):
            return theirs.loglike_obs(y, row.mean, weight, 1.0 if self.discrete else scale)

    @property
    def statsmodels_options(self) -> dict[str, float]:
        return {}

    def outcome_distribution(self, stats: Any, mean: Array, scale: float, weight: Any) -> Any:
        """Return the distribution in `scipy.stats` of the outcome, or of a count's total."""
        return None
