"""Smoothing spline ANOVA, in the manner of statsmodels."""

from ssanova import datasets
from ssanova.errors import SSANOVAError, SSANOVAWarning
from ssanova.estimate import Estimate
from ssanova.evaluation import Evaluation
from ssanova.model import SSANOVA
from ssanova.results import SSANOVAResults
