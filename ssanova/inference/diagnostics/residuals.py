"""What the diagnostic plots show of each row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.inference.core.covariance import posterior_factor
from ssanova.inference.core.goodness import residuals
from ssanova.inference.core.interface import OneFit
from ssanova.inference.core.predictive import outcome_distribution
from ssanova.inference.estimands.predictions import prediction_at
from ssanova.inference.validation.bins import calibration
from ssanova.inference.validation.forecasts import Forecasts, at_each_row, of_means
from ssanova.inference.validation.sample import Sample
from ssanova.inference.validation.units import Units
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.parallel import add_up
from ssanova.seams import seam


def by_decile(forecasts: Forecasts) -> pd.DataFrame:
    return calibration(Sample(forecasts, Units()), 10)


@seam
def working_residuals(family: Likelihood, fitted: OneFit, source: Source) -> tuple[Array, Array]:
    """Return each row's score and information in eta; their ratio is the residual."""
    by_row = at_each_row(table := source.overview, fitted.posterior)
    return table.weight * by_row.score, table.weight * by_row.weight


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """By row: the fitted mean or rate, a residual that should be N(0, 1), and the leverage."""

    mean: Array
    residual: Array
    residual_name: str
    leverage: Array
    calibration: pd.DataFrame


@seam
def diagnose(family: Likelihood, fitted: OneFit, source: Source) -> Diagnostics:
    """Compute randomised quantile residuals (Dunn and Smyth 1996) and leverages."""
    posterior, record, design = fitted.posterior, fitted.record, fitted.design
    table = source.overview
    by_row = at_each_row(table, posterior)
    distribution = outcome_distribution(family, by_row.mean, record.scale, table.weight)
    if distribution is None:
        name = "Scaled deviance residual"
        residual = residuals(table, posterior, "deviance") / np.sqrt(record.scale)
    else:
        discrete = not family.has_scale
        y = np.round(table.y * table.weight) if discrete else table.y
        jitter = np.random.default_rng(record.options.seed).uniform(size=len(y))
        mass = distribution.pmf(y) if discrete else 0.0
        below = distribution.cdf(y - discrete) + jitter * mass
        above = distribution.sf(y) + (1 - jitter) * mass
        name = "Quantile residual"
        residual = np.sign(above - below) * special.ndtri(
            np.maximum(np.minimum(below, above), 1e-300)
        )
    information, spans = table.weight * by_row.weight, table.spans(design.block_rows)
    gram = add_up(
        design.matrix(table[span]).gram((table.freq * information)[span]) for span in spans
    )
    inverse = posterior_factor(design, gram, record.rho).inverse
    leverage = information * np.concatenate(
        [design.matrix(table[span]).quadratic(inverse) for span in spans]
    )
    if posterior.is_mixed:
        leverage = information * prediction_at(fitted, table, "linear").se ** 2 / record.scale
    forecasts = of_means(fitted, table, by_row.mean)
    return Diagnostics(forecasts.predicted, residual, name, leverage, by_decile(forecasts))
