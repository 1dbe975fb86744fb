"""The model class."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ssanova.arrays import Array
from ssanova.control import DEFAULT
from ssanova.data.cautions import (
    check_no_third_status,
    doubtful_counts,
    imputation_columns,
    stacked_imputations,
)
from ssanova.data.cleaning import Request, read_groups, with_history
from ssanova.data.frames import as_column, as_frame, column_names, is_partitioned, snapshot
from ssanova.data.partitioned import PartitionedSource
from ssanova.data.schema import by_role
from ssanova.data.source import MemorySource, Source
from ssanova.data.subsets import partitioned_subset, read_subset
from ssanova.data.titles import read_titles
from ssanova.data.variables import columns_of
from ssanova.design.contrasts import check_codings, coding_names
from ssanova.errors import SSANOVAError, check_choice, muted, warn
from ssanova.fitting.driver import solve_model
from ssanova.fitting.options import Options
from ssanova.fitting.progress import Progress
from ssanova.formula.outcome import for_family, for_formula
from ssanova.formula.parser import parse, parse_other
from ssanova.formula.scope import find_functions
from ssanova.habits import answers_habits
from ssanova.inference.core.covariance import count_groups
from ssanova.inference.core.interface import Refit
from ssanova.inference.fits.fitted import Fitted
from ssanova.likelihoods.registry import resolve_family
from ssanova.outcomes.predictors.dispersion import with_formulas
from ssanova.parallel import one_blas_thread
from ssanova.results import SSANOVAResults
from ssanova.survey import Survey
from ssanova.variances.survey_design import Replicated, Stratified, SurveySource, read_design

# These libraries build a model on the user's behalf, so the user's names are further up the stack.
_INTERMEDIARIES = ("ssanova", "statsmodels", "sklearn", "joblib")


def callers_scope() -> ChainMap[str, Any]:
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _INTERMEDIARIES:
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


@answers_habits
class SSANOVA:
    """A generalised linear model with smoothing spline ANOVA terms.

    Parameters
    ----------
    formula : str or formulaic Formula
        For example ``"y ~ s(sys)*s(chol) + age + horm"``.
    data : DataFrame
        A pandas, polars or Dask frame, or a dict of columns. It is never changed.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial",
        "quasibinomial", "quasipoisson", "cox", "fine_gray", "conditional_logistic", "ordinal",
        "multinomial", "lms", or a statsmodels family object with its link.
    offset, exposure : str or array, optional
        Added to the linear predictor; the exposure as its logarithm.
    freq_weights : str or array, optional
        The number of identical rows that each row stands for.
    var_weights : str or array, optional
        The precision of each row; for a binomial proportion, its number of trials.
    event : optional
        The value of a binary outcome that counts as 1; or among competing risks, the cause of
        interest.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    functions : dict, optional
        Your own functions that the formula calls. By default they are found where you make the
        model.
    ties : {"efron", "breslow"}
        How a Cox model treats tied event times.
    subset : array of bool or str, optional
        The rows to fit. In a survey they are a domain, and the others still count in the design.
    survey : Survey, optional
        The design of a survey, for design-based estimates, intervals and tests.
    labels : dict, optional
        What plots and printed tables call each column: a label, or a label and its unit, as in
        ``{"bmi": ("Body-mass index", "kg/m²")}``.
    censored : optional
        The value of a status that marks censoring, or a list of them; by default a numeric 0. Every
        value but these and `event` is a competing cause.
    dispersion : str, optional
        A formula for the log of the dispersion, as in ``"~ s(age)"``: for a Gaussian, gamma or
        inverse Gaussian outcome, or for the coefficient of variation in "lms".
    skewness : str, optional
        In "lms", a formula for the Box-Cox power. There, one that is left out is a constant.

    Attributes
    ----------
    formula : str
    endog_names : str
        The name of the outcome.

    Raises
    ------
    SSANOVAError
        If the formula or the data cannot be used; the message says why.
    """

    _control = DEFAULT

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        *,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        event: Any = None,
        missing: str = "drop",
        functions: Mapping[str, Any] | None = None,
        ties: str = "efron",
        subset: Any = None,
        survey: Survey | None = None,
        labels: Mapping[str, Any] | None = None,
        censored: Any = None,
        dispersion: str | None = None,
        skewness: str | None = None,
    ) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        resolved = resolve_family(family)
        resolved = resolved if ties == "efron" else resolved.with_ties(ties)
        arguments = by_role(offset, exposure, freq_weights, var_weights)
        frame = snapshot(data)
        if survey is not None:
            _check_survey(survey, frame, arguments)
            arguments["freq_weights"] = survey.weights
        named = [value for value in (*arguments.values(), subset) if isinstance(value, str)]
        named += survey._columns if survey else []
        parsed = parse(formula, column_names(frame), named)
        further = {"dispersion": dispersion, "skewness": skewness}
        texts = {name: text for name, text in further.items() if text is not None}
        resolved = for_formula(resolved, parsed)
        resolved, predictors = with_formulas(resolved, texts, survey is not None)
        others = (
            parse_other(k, texts.get(k, "1"), parsed, column_names(frame), named)
            for k in predictors
        )
        parsed = for_family(resolved, replace(parsed, others=tuple(others)))
        if exposure is not None and resolved.link.kind not in ("log", "cloglog"):
            raise SSANOVAError(
                f"exposure= needs a log link, and this model's is {resolved.link.name}. Use "
                "family='poisson', or offset=."
            )
        if len(parsed.outcome) == 2 and (not resolved.proportions or event is not None):
            raise SSANOVAError(
                "cbind(events, nonevents) needs family='binomial' or 'quasibinomial', and no "
                "event=."
            )
        scope = ChainMap(dict(functions or {}), callers_scope())
        self._contrasts = {name: scope[name] for name in coding_names(parsed) if name in scope}
        own = find_functions(parsed.functions, scope)
        self._request = Request(
            parsed, resolved, arguments, own, event, missing, survey is not None, censored
        )
        self._frame = frame
        self._given = {"family": family, "event": event, "missing": missing, "ties": ties}
        self._given |= {"subset": subset, "survey": survey, "labels": labels, "censored": censored}
        self._given |= by_role(offset, exposure, freq_weights, var_weights) | further
        self._source: Source
        used = {*columns_of(parsed.expressions), *named}
        with one_blas_thread():
            if is_partitioned(frame):
                frame = frame if subset is None else partitioned_subset(subset, frame)
                self._source = PartitionedSource(self._request, frame)
            else:
                frame = as_frame(frame, {*used, *imputation_columns(column_names(frame))})
                self._index = frame.index
                self._rows = np.arange(len(frame))
                design = read_design(survey, frame) if survey else None
                whole = frame
                if subset is not None:
                    frame = self._narrowed(frame, subset)
                self._reading = with_history(self._request, frame, whole, self._rows)
                self._source = self._in_memory(None, design)
                if subset is not None and parsed.times and censored is None:
                    check_no_third_status(self._source.schema, as_frame(self._frame, used), event)
        check_codings(self._source.schema, self._contrasts)
        doubts = doubtful_counts(self._source.schema, self._source.info.totals)
        self._cautions = (*stacked_imputations(frame, used), *doubts)
        for message in self._cautions:
            warn(message)
        self._titles = read_titles(labels or {}, column_names(self._frame))
        self.formula: str = parsed.text
        self.endog_names: str = self._source.schema.outcome_name

    def _narrowed(self, frame: pd.DataFrame, subset: Any) -> pd.DataFrame:
        """Keep the subset of the frame, and of any arrays of offsets and weights."""
        self._rows = np.flatnonzero(read_subset(subset, frame))
        given = self._request.arguments
        arrays = {k: as_column(k, v, frame) for k, v in given.items() if not isinstance(v, str)}
        arguments = {**given, **{name: item.array[self._rows] for name, item in arrays.items()}}
        self._request = replace(self._request, arguments=arguments)
        return frame.iloc[self._rows]

    def _in_memory(
        self, groups: Any, design: Stratified | Replicated | None = None
    ) -> MemorySource:
        source = (SurveySource if design else MemorySource).of(self._request, self._reading, groups)
        if design and isinstance(source, SurveySource):
            source.join(design, self._rows, self._reading.extras["freq_weights"])
        outside = len(self._index) - len(source.index) - source.info.dropped
        source.offered, source.info = self._index, replace(source.info, outside=outside)
        source.frame, source.read = self._frame, self._rows
        return source

    def _extended(self, terms: str = "", **changes: Any) -> "SSANOVA":
        """Return the same model, with more terms or other arguments."""
        functions, given = {**self._request.functions, **self._contrasts}, self._given | changes
        with muted():  # the model has warned of its rows already
            other = SSANOVA(self.formula + terms, self._frame, functions=functions, **given)
        other._control = self._control
        return other

    def _refit(self, options: Options, groups: Any, rows: Array) -> Fitted:
        return self._extended(subset=rows)._fit(options, groups, False)

    def _grouped(self, groups: Any) -> Source:
        self._source.in_memory("Grouping rows")
        with muted():  # the model has warned of its rows already
            return self._in_memory(read_groups(groups, self._frame)[self._rows])

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, family: Any = "gaussian", **options: Any
    ) -> Self:
        """Make a model; the arguments are those of the class."""
        return cls(formula, data, family, **options)

    def __repr__(self) -> str:
        return f"SSANOVA({self.formula!r}, family={self._request.family.name!r})"

    def fit(
        self,
        method: str = "auto",
        *,
        lambdas: Mapping[str, float] | None = None,
        basis: str = "eigen",
        cov_type: str = "bayes",
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int = 0,
        progress: bool | str = "auto",
        alpha: float = 1.0,
        scale: float | None = None,
        optimizer: str = "auto",
        hypercube: int = 0,
        replicates: int = 5,
        multistep: bool = False,
        folds: int = 5,
        groups: Any = None,
        use_t: bool = False,
        start_params: Any = None,
    ) -> SSANOVAResults:
        """Minimise ``-(1/n) sum l_i + (1/2) sum_j lambda_j J_j(f)``, choosing each lambda.

        Parameters
        ----------
        method : str
            The criterion: "gacv", "rangacv", "acv", "gacv2", "ubr", "gcv", "reml" (or "gml"),
            "press" or "kfold"; or "bayes", which averages over lambda. "auto" averages by
            quadrature, over each spline's kind of roughness too; it may improve between releases,
            so name a method to keep a result fixed.
        lambdas : mapping, optional
            Smoothing parameters to fix, by subspace. The rest are chosen.
        basis : {"eigen", "cluster", "exact"}
            Eigenfunctions with automatic rank; representers chosen by k-means; or all of them.
        cov_type : {"bayes", "HC0", "HC1", "cluster"}
            The covariance behind every interval and test. The default method and "kfold" allow
            for it in choosing the smoothness; the others take the rows as independent. Fine
            and Gray's model has no variance of its own, so there "bayes" gives "HC0".
        cov_kwds : dict, optional
            ``{"groups": column or array}``, for ``cov_type="cluster"``.
        seed : int
            For "rangacv", "kfold", "bayes", ``basis="cluster"``, `hypercube` and posterior draws.
        progress : "auto" or bool
            "auto" shows a bar after two seconds, on a terminal or in a notebook.
        alpha : float
            Multiplies the complexity term of GCV, UBR and the GACVs; gss uses 1.4 for GCV.
        scale : float, optional
            A known dispersion, for UBR, REML and the standard errors.
        optimizer : {"auto", "newton", "iteration", "lbfgs", "simplex"}
            "iteration" is Gu's per-iteration algorithm: always for UBR, and an option for GCV.
        hypercube : int
            Start a simplex search from a Latin hypercube of this many points.
        replicates : int
            The number of random probes in "rangacv".
        multistep : bool
            In "rangacv", refit the perturbed data to convergence, not by one Newton step.
        folds : int
            The number of folds in "kfold"; 2 is leaving-out-half.
        groups : str or array, optional
            Groups that "kfold" leaves out whole. By default, those in `cov_kwds`.
        use_t : bool
            Use Student's t for intervals and parametric tests, not the normal. The default
            method does so anyway where it has a smooth and estimates the dispersion.
        start_params : optional
            Accepted for statsmodels' MICE. The result does not depend on it.

        Returns
        -------
        SSANOVAResults
        """
        schema = self._source.schema
        has_groups = bool(schema.groupings or schema.formula.random or schema.formula.correlation)
        options = Options(
            method,
            lambdas,
            basis,
            cov_type,
            seed,
            alpha,
            scale,
            optimizer,
            hypercube,
            replicates,
            multistep,
            folds,
            use_t,
        ).resolved(self._request.family, has_groups)
        if self._request.sampling_weights:
            options = _by_design(options, cov_kwds or groups is not None, self._source)
        if self._request.family.needs_sandwich and not options.variance.is_empirical:
            options = replace(options, cov_type="HC0")
        return SSANOVAResults(self._fit(options, _groups(options, cov_kwds, groups), progress))

    def _fit(self, options: Options, groups: Any, progress: bool | str) -> Fitted:
        source = self._source if groups is None else self._grouped(groups)
        count = count_groups(source, options.variance.takes_groups)
        bar = Progress(progress)
        solve = partial(solve_model, scope=self._contrasts, options=options, control=self._control)
        try:
            # Trial steps may overflow; the solver rejects any whose loss is not finite.
            with one_blas_thread(), np.errstate(all="ignore"):
                fitted = Fitted(solve(source, progress=bar), count)
        finally:
            bar.close()
        fitted.solve = partial(solve, progress=Progress(False))
        given = {name: self._given[name] for name in self._request.arguments if name in self._given}
        fitted.refit = Refit(partial(self._refit, options, groups), given)
        for message in fitted.record.warnings:
            warn(message)
        fitted.record = replace(fitted.record, warnings=(*self._cautions, *fitted.record.warnings))
        return fitted.with_schema(titles=self._titles)


def _check_survey(survey: Any, frame: Any, arguments: Mapping[str, Any]) -> None:
    if not isinstance(survey, Survey):
        raise SSANOVAError(f"survey= takes Survey('weight', ...), not {type(survey).__name__}.")
    if "freq_weights" in arguments:
        raise SSANOVAError("A survey has its own weights. Leave out freq_weights=.")
    if is_partitioned(frame):
        raise SSANOVAError("survey= needs the rows in memory. Pass data.compute().")


def _by_design(options: Options, has_groups: Any, source: Source) -> Options:
    if options.variance.is_empirical or has_groups:
        raise SSANOVAError(
            "A survey's design gives the covariance. Leave out cov_type= and groups."
        )
    if source.schema.formula.random:
        raise SSANOVAError(
            f"{source.schema.formula.random[0].name} cannot be combined with survey=. Give the "
            "groups as psu=."
        )
    return replace(options, cov_type="survey", use_t=True)


def _groups(options: Options, cov_kwds: Mapping[str, Any] | None, groups: Any) -> Any:
    """Return the one grouping that clusters the covariance, the folds, or both."""
    clustered = options.variance.takes_groups
    if not isinstance(cov_kwds or {}, Mapping) or set(cov_kwds or {}) != (
        {"groups"} if clustered else set()
    ):
        raise SSANOVAError(
            "cov_type='cluster' and cov_kwds={'groups': column} go together. Pass both or neither."
        )
    if groups is not None and (options.method != "kfold" or clustered):
        raise SSANOVAError(
            "groups= is for method='kfold' alone. For cluster-robust errors pass "
            "cov_type='cluster' and cov_kwds={'groups': column}; the folds then follow those "
            "groups."
        )
    if clustered and cov_kwds and cov_kwds["groups"] is None:
        raise SSANOVAError(
            "cov_kwds={'groups': None} gives no groups. Name a column, or pass an array."
        )
    return cov_kwds["groups"] if cov_kwds else groups
