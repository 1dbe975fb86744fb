"""Smoothing spline ANOVA, in the manner of statsmodels."""

from ssanova import datasets
from ssanova._version import __version__
from ssanova.comparison import Table, compare, subgroups, table
from ssanova.errors import SSANOVAError, SSANOVAWarning
from ssanova.estimate import Estimate
from ssanova.evaluation import Evaluation
from ssanova.model import SSANOVA
from ssanova.results import SSANOVAResults, load, pool
from ssanova.standalone.density import Density, density
from ssanova.standalone.regularize import Regularized, regularize
from ssanova.survey import Survey

__all__ = [
    "SSANOVA",
    "Density",
    "Estimate",
    "Evaluation",
    "Regularized",
    "SSANOVAError",
    "SSANOVAResults",
    "SSANOVAWarning",
    "Survey",
    "Table",
    "__version__",
    "compare",
    "datasets",
    "density",
    "load",
    "pool",
    "regularize",
    "subgroups",
    "table",
]
