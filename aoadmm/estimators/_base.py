"""What the estimators share: checking ``X``, and the calls to the engine."""

import math
import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from aoadmm.inputs import arguments
from aoadmm.inputs.factors import matched_start, matched_terms
from aoadmm.inputs.labels import Labelled
from aoadmm.losses import Loss
from aoadmm.models.cp.factorize import factorize
from aoadmm.models.cp.result import Factorization

MODES = ("samples", "features")


def strength(value: Any, name: str) -> float:
    if math.isinf(number := arguments.non_negative_number(value, name)):
        raise ValueError(f"{name} must be finite, but got {value}")
    return number


class Factorizer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """``X ≈ codes @ components_``, as a model with the modes ``samples`` and ``features``."""

    constraints: Any
    max_iter: int
    n_init: int
    random_state: Any
    tol: float
    verbose: Any

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _random_state(self) -> Any:
        """In scikit-learn, None draws from NumPy's global generator."""
        return check_random_state(None) if self.random_state is None else self.random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        try:
            tags.input_tags.positive_only = self._loss().positive
        except (TypeError, ValueError):  # a bad parameter is for fit to report
            return tags
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _checked(self, X: Any, *, fitting: bool) -> Any:
        if not fitting:
            check_is_fitted(self)
        elif hasattr(X, "columns") and hasattr(X, "iloc"):  # validation leaves a plain array
            self._labels: Any = np.array(X.index), np.array(X.columns)
        else:
            self._labels = None
        if np.ma.is_masked(X):  # validation would drop the mask
            X = np.where(X.mask, np.nan, X.data)
        X = validate_data(
            self,
            X,
            reset=fitting,
            accept_sparse=("csr", "csc", "coo"),
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
        )
        if self._loss().positive and ((X if isinstance(X, np.ndarray) else X.data) < 0).any():
            raise ValueError(
                f"Negative values in data passed to {type(self).__name__}, "
                f"whose {type(self._loss()).__name__} loss needs data of 0 or more"
            )
        return X

    def _with_extras(self, on_codes: list[Any], on_components: list[Any]) -> list[list[Any]]:
        extras = arguments.constraints_by_mode(self.constraints, 2, MODES)
        return [on_codes + extras[0], on_components + extras[1]]

    def _fit(self, X: Any, rank: int, constraints: list[list[Any]], init: Any) -> Factorization:
        source = Labelled(X, MODES, self._labels)
        constraints, init = matched_terms(constraints, source, rank), matched_start(init, source)
        model = factorize(
            Labelled(X, MODES),
            rank,
            constraints=dict(enumerate(constraints)),
            loss=self._loss(),
            init=init,
            n_init=self.n_init,
            n_iter_max=arguments.whole_number(self.max_iter, "max_iter", 0),
            tol=self.tol,
            random_state=self._random_state(),
            verbose=bool(self.verbose),
        )
        if model.report.n_iter == self.max_iter and not model.report.converged and self.tol:
            message = f"reached max_iter={self.max_iter} before converging; raise it, or tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self.model_, self.components_ = model, model.factors[1].T
        self.n_components_, self.n_iter_ = rank, model.report.n_iter
        return model

    def _encode(self, X: Any, **options: Any) -> np.ndarray:
        # Users set components_ by hand, to drop or to reorder some, and expect that to count.
        fitted, components = self.model_, np.asarray(self.components_)
        codes = fitted.factors[0]
        if len(components) != fitted.rank:
            codes = np.zeros((len(codes), len(components)))
        model = Factorization(
            [codes, components.T],
            fitted.report,
            constraints=fitted.constraints,
            loss=fitted.loss,
            mode_names=MODES,
        )
        if isinstance(X, np.ndarray) and np.isnan(X).all():
            # A row with nothing observed must get the same code alone as among others.
            return np.asarray(self._encode(np.vstack([X, np.zeros_like(X[:1])]), **options)[:-1])
        return np.asarray(model.transform(X, **options))

    def _checked_codes(self, codes: Any) -> np.ndarray:
        check_is_fitted(self)
        codes = check_array(codes, accept_sparse=True)
        if codes.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {codes.shape[1]} columns, but the codes have {self._n_features_out}"
            )
        return codes
