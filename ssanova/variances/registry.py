"""The estimators of variance, by the value of cov_type."""

from ssanova.seams import subclasses
from ssanova.variances.variance import Variance

VARIANCES = {kind.name: kind() for kind in subclasses(Variance, "ssanova.variances")}
