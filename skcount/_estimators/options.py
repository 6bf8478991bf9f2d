"""The options that all estimators share, and the checks on any estimator's options."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin


class Rule(NamedTuple):
    """The values that an option takes, in words and as a test."""

    words: str
    allows: Callable[[Any], bool]


def one_of(*choices: str | None) -> Rule:
    return Rule(
        "one of " + ", ".join(map(repr, choices)),
        lambda value: isinstance(value, str | None) and value in choices,
    )


def whole(least: int, *others: str | None) -> Rule:
    return Rule(
        " or ".join([f"a whole number from {least}", *map(repr, others)]),
        lambda v: int(v) >= least if isinstance(v, Integral) else one_of(*others).allows(v),
    )


FLAG = Rule("True or False", lambda value: isinstance(value, bool | np.bool_))
MARGINS = one_of("negbin", "poisson")
_AMOUNT = Rule("a number from 0", lambda v: isinstance(v, Real) and 0 <= float(v) < np.inf)

_RULES = {
    "freq": Rule("a pandas frequency such as 'Y'", lambda value: isinstance(value, str | None)),
    "fit_intercept": FLAG,
    "alpha": _AMOUNT,
    "cov_type": one_of("hessian", "robust", None),
    "max_iter": whole(1),
    "tol": _AMOUNT,
    "warm_start": FLAG,
    "n_jobs": Rule("None or a whole number other than 0", lambda v: v is None or _nonzero(v)),
    "verbose": Rule("a flag or a whole number", lambda v: isinstance(v, Integral | np.bool_)),
}

_SHARED_PARAMETERS = """\
lag_cols : list or dict, optional
    The columns of ``X`` with past counts: one per target for the last period, then for the
    one before, and so on; or a dict from target to its columns. The keyword is ``y_lag``.
exposure_col : str, int, list or dict, optional
    The exposure column of ``X``, or one per target. The keyword is ``exposure``.
id_col, time_col : str or int, optional
    The columns of ``X`` with the subject and the period, by which a row's past is looked up.
    The keywords are ``ids`` and ``time``.
freq : str, optional
    The length of a period, such as ``"Y"``, when the times are dates.
features : dict, optional
    The columns that each target uses. A target that is left out uses all.
fit_intercept : bool, default=True
alpha : float, default=0
    Adds ``alpha / 2 * ||coef||^2`` to the mean negative log-likelihood.
cov_type : {"hessian", "robust", None}, default="hessian"
    Standard errors from the observed information, robust ones (clustered by id when there
    is one), or none.
max_iter : int, default=200
tol : float, default=1e-10
    Stop when a Newton step promises no more than this in log-likelihood per row.
warm_start : bool, default=False
    Start from the last fit, if it had the same features and targets.
n_jobs : int, optional
    Threads to work with. The results do not depend on it.
verbose : int, default=0
    Print a line per iteration."""

_COUNT_PARAMETERS = """
max_count : int, list or dict, optional
    Each target's top level in ``predict_proba``, which means "or more". By default the levels
    below it cover 99.9% of the training counts, within at most 1,000 cells."""

_SHARED_ATTRIBUTES = """\
intercept_ : ndarray of shape (m,)
coef_ : ndarray of shape (m, p)
    On the features' own scale, for the columns ``coef_names_``.
coef_names_, target_names_ : list of str
params_ : Series
    Every parameter, labelled as in `summary`.
cov_params_ : DataFrame
    Their covariance. A parameter without a standard error counts as fixed, with zeros.
log_likelihood_, aic_, bic_ : float
    Totals over the fitted rows, without the penalty.
n_params_, n_iter_ : int
converged_ : bool
n_samples_fit_ : float
    The number of fitted rows, weighted.
fingerprint_ : str
    Equal for fits to the same counts, in any order."""

_COUNT_ATTRIBUTES = """
shape_ : ndarray of shape (m,)
    Negative binomial or gamma shapes; ``inf`` is the Poisson.
omega_, omega3_ : ndarrays of shape (m, m) and (m, m, m)
    The Sarmanov coefficients, symmetric; zeros without a coupling.
max_count_ : ndarray of shape (m,)
support_ : ndarray of shape (K, m)
    The count vector of each column of ``predict_proba``."""


def _nonzero(value: Any) -> bool:
    return isinstance(value, Integral) and value != 0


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

    #: The options that define the model's mathematics, which its parameters depend on.
    _model_rules: ClassVar[Mapping[str, Rule]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        counts = hasattr(cls, "max_count")
        for mark, text in (
            ("{shared_parameters}", _SHARED_PARAMETERS + _COUNT_PARAMETERS * counts),
            ("{shared_attributes}", _SHARED_ATTRIBUTES + _COUNT_ATTRIBUTES * counts),
        ):
            if cls.__doc__ and mark in cls.__doc__:
                indent = cls.__doc__.partition(mark)[0].rpartition("\n")[2]
                cls.__doc__ = cls.__doc__.replace(mark, textwrap.indent(text, indent).lstrip())

    def _check_options(self) -> None:
        for name, rule in {**_RULES, **self._model_rules}.items():
            if not rule.allows(value := getattr(self, name)):
                raise ValueError(
                    f"The {name!r} parameter of {type(self).__name__} must be {rule.words}, "
                    f"not {value!r}."
                )

    def _model_options(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._model_rules}
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
