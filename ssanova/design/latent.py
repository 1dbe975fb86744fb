"""What a fit asks of a likelihood that may have effects of its own in eta, integrated out."""

from ssanova.arrays import Array
from ssanova.data.source import Source
from ssanova.data.table import Table
from ssanova.design.design import Design
from ssanova.design.held import HeldTable
from ssanova.design.rows import rows_of
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.linalg.rows import Rows
from ssanova.seams import seam
from ssanova.smoothing.problem import Fit


@seam
def rows_depend(family: Likelihood) -> bool:
    """Whether rows share such effects, so that neither they nor their residuals stand alone."""
    return False


@seam
def solver_rows(
    family: Likelihood, source: Source, design: Design, held: HeldTable | None, most_bytes: float
) -> Rows:
    """Return all the rows, in the form that it sums over."""
    return held.rows(design) if held else rows_of(source, design, most_bytes)


@seam
def latent_eta(family: Likelihood, fit: Fit, table: Table) -> Array | float:
    """Return what the effects add to eta at some of the fit's rows."""
    return 0.0


@seam
def divergence(family: Likelihood) -> str | None:
    """Return a warning if the variance of any effects has no finite estimate."""
    return None


@seam
def inadequacy(family: Likelihood, fit: Fit) -> str | None:
    """Return a warning if the approximation of the integral has failed."""
    return None
