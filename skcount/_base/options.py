"""The constructor that all estimators share, and the plain parts that are built from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from skcount._base import docstrings
from skcount._base.fit import FitOptions
from skcount._base.model import Model
from skcount._base.rules import FLAG, NON_NEGATIVE, Rule, check_options, one_of, whole
from skcount._inputs.data import Reader
from skcount._inputs.roles import OPTIONS, flatten
from skcount._inputs.term_options import TermOptions


def _are_columns(value: Any) -> bool:
    is_column = (
        isinstance(key, str | Integral) and not isinstance(key, bool) for key in flatten(value)
    )
    return not isinstance(value, Mapping) and all(is_column)


def _are_pairs(value: Any) -> bool:
    is_list = isinstance(value, list | tuple)
    return value is None or (
        is_list and all(_are_columns(v) and len(flatten(v)) == 2 for v in value)
    )


def _are_directions(value: Any) -> bool:
    return value is None or (
        isinstance(value, Mapping) and all(v in (-1, 0, 1) for v in value.values())
    )


_RULES = {
    "smooth": Rule("a list of columns", _are_columns),
    "shrink": Rule("a list of columns", _are_columns),
    "monotonic_cst": Rule("a dict from column to 1 (rising), -1 (falling) or 0", _are_directions),
    "interactions": Rule('a list of pairs of columns, such as [("age", "sex")]', _are_pairs),
    "base_levels": Rule("a dict from column to level", lambda v: isinstance(v, Mapping | None)),
    "freq": Rule("a pandas frequency such as 'Y'", lambda value: isinstance(value, str | None)),
    "fit_intercept": FLAG,
    "alpha": NON_NEGATIVE,
    "cov_type": one_of("hessian", "robust", None),
    "max_iter": whole(1),
    "tol": NON_NEGATIVE,
    "warm_start": FLAG,
    "n_jobs": Rule(
        "None or a whole number other than 0",
        lambda v: v is None or (isinstance(v, Integral) and v != 0),
    ),
    "verbose": Rule("a flag or a whole number", lambda v: isinstance(v, Integral | np.bool_)),
}


@dataclass(kw_only=True, repr=False, eq=False)
class Options(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Dataclass fields give each estimator the explicit signature that scikit-learn reads."""

    lag_cols: Any = None
    exposure_col: Any = None
    id_col: str | int | None = None
    time_col: str | int | None = None
    freq: str | None = None
    features: Any = None
    fit_intercept: bool = True
    alpha: float = 0.0
    cov_type: str | None = "hessian"
    max_iter: int = 200
    tol: float = 1e-10
    warm_start: bool = False
    n_jobs: int | None = None
    verbose: int = 0
    exposure_lag_cols: Any = None
    smooth: Any = None
    shrink: Any = None
    monotonic_cst: Any = None
    interactions: Any = None
    base_levels: Any = None

    #: The estimator's mathematics. The estimator has a field for each of its options.
    _model_class: ClassVar[type[Model]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__doc__:
            cls.__doc__ = docstrings.fill_in(cls.__doc__, counts=hasattr(cls, "max_count"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # the score is a log-likelihood, not R^2
        return tags

    def _public_name(self) -> str:
        """The name of this class or, for a user's subclass, of the skcount class it extends."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("skcount."))

    def _new_model(self) -> Model:
        """Check all the options, and build the model that they describe."""
        rules = self._model_class.rules()
        own = {"split_periods": FLAG} if hasattr(self, "split_periods") else {}
        check_options(self, _RULES | own | rules)
        given = {name: getattr(self, name) for name in rules}
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}
        return self._model_class(**plain)

    def _reader(self, model: Model) -> Reader:
        specs = {role: getattr(self, option) for role, option in OPTIONS.items()}
        may_split = bool(getattr(self, "split_periods", False))
        terms = TermOptions(*(getattr(self, option.name) for option in fields(TermOptions)))
        return Reader(type(self).__name__, specs, self.freq, model.count_limit, may_split, terms)

    def _fit_options(self, model: Model) -> FitOptions:
        features = {prefix: getattr(self, f"{prefix}features") for prefix in model.prefixes}
        return FitOptions(
            estimator=type(self).__name__,
            # By default the rates use every feature, and any other predictors none.
            features={k: [] if k and v is None else v for k, v in features.items()},
            fit_intercept=self.fit_intercept,
            alpha=self.alpha,
            cov_type=self.cov_type,
            max_count=getattr(self, "max_count", None),
            tol=self.tol,
            max_iter=self.max_iter,
            verbose=bool(self.verbose),
            n_jobs=self.n_jobs,
        )
