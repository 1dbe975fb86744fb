"""The arguments of a fit, checked against each other and against the family."""

from __future__ import annotations

from dataclasses import replace

from ssanova.errors import SSANOVAError, check_choice, check_count, check_positive, quoted
from ssanova.fitting.methods import METHODS, Arguments, Method
from ssanova.likelihoods.likelihood import Likelihood
from ssanova.variances.registry import VARIANCES
from ssanova.variances.variance import Variance


class Options(Arguments):
    """The arguments, with what they select from the tables of methods and of variances."""

    @property
    def variance(self) -> Variance:
        return VARIANCES[self.cov_type]

    @property
    def procedure(self) -> Method:
        """The method's row in the table of methods."""
        return METHODS[self.method]

    @property
    def is_default(self) -> bool:
        return self.procedure.is_default

    @property
    def leaves_out_clusters(self) -> bool:
        return self.is_default and self.variance.is_clustered

    def resolved(self, family: Likelihood, has_groups: bool = False) -> Options:
        """Check everything, and replace each "auto"."""
        method = self.method.lower() if isinstance(self.method, str) else self.method
        check_choice("method", method, (*METHODS, "gml"))
        available = [name for name, item in METHODS.items() if item.applies_to(family)]
        automatic = method == "auto"
        method = "reml" if method == "gml" else method
        searched = self.alpha != 1 or self.hypercube or self.optimizer != "auto"
        if automatic and (searched or self.basis == "cluster"):  # these are for one criterion
            method = (
                "gacv" if "gacv" in available and not (has_groups and self.alpha == 1) else "reml"
            )
        if method not in available:
            raise SSANOVAError(
                f"method={method!r} does not apply to the {family.name} family with the "
                f"{family.link.name} link. Choose from {quoted(available, 20)}."
            )
        check_choice("basis", self.basis, ("eigen", "cluster", "exact"))
        family.check_options(self.basis, self.scale)
        cov_type = self.cov_type.upper() if self.cov_type in ("hc0", "hc1") else self.cov_type
        check_choice("cov_type", cov_type, sorted(k for k, v in VARIANCES.items() if v.is_chosen))
        if VARIANCES[cov_type].is_empirical and not VARIANCES[cov_type].is_clustered:
            family.check_independence(f"cov_type={cov_type!r}")
        for name, least in (("seed", 0), ("hypercube", 0), ("replicates", 1), ("folds", 2)):
            check_count(name, getattr(self, name), least)
        check_positive("alpha", self.alpha)
        if self.scale is not None:
            check_positive("scale", self.scale)
        optimizer = self.optimizer
        if optimizer == "auto":
            optimizer = "simplex" if self.hypercube else METHODS[method].optimizers[0]
        check_choice(f"With method={method!r}, optimizer", optimizer, METHODS[method].optimizers)
        if self.hypercube and optimizer != "simplex":
            raise SSANOVAError(
                "hypercube= starts the simplex search. Pass optimizer='simplex' with it."
            )
        for name in ("alpha", "replicates", "multistep", "folds"):
            users = [key for key, item in METHODS.items() if name in item.takes]
            if getattr(self, name) != getattr(Options, name) and method not in users:
                raise SSANOVAError(
                    f"{name}= has no effect on method={method!r}. It is for {quoted(users)}."
                )
        return replace(
            self, method=method, optimizer=optimizer, cov_type=cov_type, automatic=automatic
        )
