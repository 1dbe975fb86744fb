"""Estimators for scikit-learn, which take a data frame as X."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from ssanova.arrays import Array
from ssanova.data.frames import as_frame, column_names
from ssanova.errors import SSANOVAError, quoted
from ssanova.formula.scope import find_functions
from ssanova.formula.tokens import outermost, spelled, tokenize
from ssanova.likelihoods.registry import resolve_family
from ssanova.model import SSANOVA, callers_scope

__all__ = ["SSANOVAClassifier", "SSANOVARegressor"]


def _unused(name: str, frame: pd.DataFrame) -> str:
    return _unused(f"{name}_", frame) if name in column_names(frame) else name


def _is_table(x: Any) -> bool:
    is_records = isinstance(x, list) and len(x) > 0 and isinstance(x[0], Mapping)
    return isinstance(x, Mapping) or hasattr(x, "columns") or is_records


def _frame(x: Any, least_rows: int) -> pd.DataFrame:
    """An array's columns are named x0, x1 and so on."""
    if (_is_table(x) and not issparse(x)) or getattr(getattr(x, "dtype", None), "names", None):
        return as_frame(x)
    rows = np.array(x, dtype=object) if isinstance(x, list) else x
    array = check_array(rows, dtype=None, ensure_all_finite=False, ensure_min_samples=least_rows)
    return pd.DataFrame(array).add_prefix("x")


def _split(formula: str) -> tuple[str, str]:
    """Return the column that a formula names as its outcome, if any, and its terms."""
    tokens = tokenize(formula)
    tilde = outermost(tokens, "~")
    left = tokens[: tilde or 0]
    if any(token.kind not in ("name", "quoted") for token in left):
        raise SSANOVAError(
            f"The outcome comes from y, so {spelled(left)!r} would be ignored. Transform y instead."
        )
    return spelled(left), formula if tilde is None else spelled(tokens[tilde + 1 :], backticks=True)


class _Estimator(BaseEstimator):
    def __init__(
        self,
        formula: str = ".",
        family: Any = "gaussian",
        method: str = "auto",
        fit_options: Mapping[str, Any] | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.method = method
        self.fit_options = fit_options
        self.functions = functions
        # A worker process has none of the caller's names, so these travel with the estimator.
        self._found = _functions_in_scope(formula)

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        clone._found = self._found | clone._found
        return clone

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _fit(self, frame: pd.DataFrame, y: Array, sample_weight: Any) -> Self:
        if len(y) != len(frame):
            raise SSANOVAError(
                f"y has shape {np.shape(y)}, but X has {len(frame)} rows. Give one value for each."
            )
        named, terms = _split(self.formula)
        outcome = _unused("y", frame)
        data = frame.drop(columns=named, errors="ignore").assign(**{outcome: y})
        functions = {**self._found, **_functions_in_scope(self.formula), **(self.functions or {})}
        weights, robust = self._weights(sample_weight, y)
        model = SSANOVA(
            f"{outcome} ~ {terms}", data, self.family, var_weights=weights, functions=functions
        )
        options = {"cov_type": "HC0" if robust else "bayes", **(self.fit_options or {})}
        self.results_ = model.fit(self.method, **options)
        self.feature_names_in_ = np.array(column_names(frame), dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        return self

    def _weights(self, given: Any, y: Array) -> tuple[Array | None, bool]:
        """Return weights that a common factor does not change, and whether they are unequal."""
        if given is None:
            return None, False
        weights = np.asarray(given, dtype=float)
        if not weights.any():
            raise SSANOVAError("sample_weight is zero in every row. Give some rows a weight.")
        if resolve_family(self.family).has_scale or weights.shape != y.shape:
            return weights, False
        if y.dtype.kind == "f" and not _is_whole(y) and _is_whole(y * weights):
            return weights, False  # the denominators of rates or proportions
        positive = weights[weights > 0]
        if np.ptp(positive) == 0:
            return weights / positive[0], False
        return weights / positive.mean(), True

    def _mean(self, x: Any) -> Array:
        check_is_fitted(self)
        frame = _frame(x, 1)
        if not _is_table(x):
            if frame.shape[1] != self.n_features_in_:
                raise SSANOVAError(
                    f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input. Pass the columns that it was "
                    "fitted on."
                )
            frame.columns = self.feature_names_in_ if frame.columns[0] == "x0" else frame.columns
        return self.results_.predict(frame).to_numpy(copy=True)


def _is_whole(values: Array) -> bool:
    return bool(np.allclose(values, np.round(values), rtol=1e-6, atol=1e-6, equal_nan=True))


def _functions_in_scope(formula: Any) -> dict[str, Any]:
    try:
        tokens, scope = tokenize(str(formula)), callers_scope()
    except SSANOVAError:  # scikit-learn leaves all checking to fit
        return {}
    found: dict[str, Any] = {}
    for token, following in pairwise(tokens):
        if token.kind == "name" and following.text == "(":
            with suppress(SSANOVAError):
                found |= find_functions([token.text], scope)
    return found


class SSANOVARegressor(RegressorMixin, _Estimator):
    """A regressor that predicts the mean.

    Parameters
    ----------
    formula : str
        The terms, such as ``"s(a)*s(b) + c"``. The outcome is the `y` of `fit`.
    family, method
        As in `ssanova.SSANOVA` and its ``fit``.
    fit_options : dict, optional
        Other arguments of that ``fit``.
    functions : dict, optional
        Your own functions, if a formula that calls them is set later, as in a grid search.

    Attributes
    ----------
    results_ : SSANOVAResults
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A common factor in `sample_weight` changes nothing."""
        return self._fit(_frame(X, 2), column_or_1d(y, warn=True), sample_weight)

    def predict(self, X: Any) -> Array:
        """Return the mean for each row; NaN where a value is missing."""
        return self._mean(X)


class SSANOVAClassifier(ClassifierMixin, _Estimator):
    """A classifier for two classes.

    Parameters
    ----------
    formula, family, method, fit_options, functions
        As in `SSANOVARegressor`. The family is binomial, with any link.

    Attributes
    ----------
    classes_ : ndarray
        The two classes in order; the second is the event.
    results_ : SSANOVAResults
    """

    def __init__(
        self,
        formula: str = ".",
        family: Any = "binomial",
        method: str = "auto",
        fit_options: Mapping[str, Any] | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, family, method, fit_options, functions)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A common factor in `sample_weight` changes nothing."""
        frame, y = _frame(X, 2), column_or_1d(y, warn=True)
        codes, classes = pd.factorize(y, sort=True)
        if len(classes) > 2:
            check_classification_targets(y[codes >= 0])
        if sample_weight is not None and np.asarray(sample_weight).shape == codes.shape:
            weighted = np.unique(codes[(np.asarray(sample_weight) != 0) & (codes >= 0)])
            classes = classes[weighted] if len(weighted) == 1 else classes
        if len(classes) != 2:
            raise SSANOVAError(
                f"Only binary classification is supported. y has {len(classes)} class(es), "
                f"{quoted(classes)}: give it two."
            )
        self._fit(frame, np.where(codes < 0, np.nan, codes), sample_weight)
        self.classes_ = np.asarray(classes)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class; NaN where a value is missing."""
        probability = self._mean(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> Array:
        """Return the likelier class."""
        probability = self._mean(X)
        if unknown := int(np.isnan(probability).sum()):
            raise SSANOVAError(
                f"{unknown:,} rows of X have missing values, so they have no class. Impute or "
                "drop them."
            )
        return self.classes_[(probability >= 0.5).astype(int)]
