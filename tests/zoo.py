"""One small model of each kind with known parameters, and simulated panels from them."""

import json
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import skcount
from skcount import (
    CredibilityGLM,
    DynamicSarmanov,
    GammaGLM,
    GB2CopulaRegressor,
    LongitudinalCopulaGLM,
    MultivariateINARRegressor,
    MultivariateNegativeBinomial,
    RandomEffectsGLM,
    SarmanovGLM,
    StationarySarmanov,
)

ROLES = {"id_col": "policy", "time_col": "year", "exposure_col": "exposure"}
WISCONSIN = {"id_col": "PolicyNum", "time_col": "Year"}
TARGETS = ["fire", "water", "theft"]

_SHAPE = {"shape": [1.2, 2.0, 1.6]}
_OMEGA = {"omega": [[0, 1.0, 0.6], [1.0, 0, -0.4], [0.6, -0.4, 0]]}
_DIAGONAL = {"thinning": [np.diag([0.3, 0.15, 0.2])]}
_FULL = np.array([[0.25, 0.2, 0.05], [0.03, 0.15, 0.1], [0.1, 0.05, 0.2]])
_LAGS = {"lag_coef": [_FULL], "lag_unknown_coef": [[0.2, 0.1, 0.1]]}
_DYNAMIC = {
    "discount": [0.7, 0.85, 0.8],
    "borrowing": [[0, 0.6, 0.3], [0.3, 0, 0.5], [0.4, 0.4, 0]],
}
_SIGMA = {"sigma": [0.7, 0.5, 0.6]}
_ZEROS = {
    "zero_intercept": [-0.5, -1.0, -0.8],
    "zero_coef": [[0.6, 0]] * 3,
    "zero_sigma": [1.0] * 3,
}
_CORRELATION = {"correlation": [[1, 0.5, 0.2], [0.5, 1, 0.1], [0.2, 0.1, 1]]}
_RHO = {"rho": [0.5, 0.3, 0.4]}
_EXTRA = {"zero_probability": [0.3, 0.2, 0.25]}
_POWERS = {
    "sigma_power": [0.6, 0.4, 0.5],
    "shape_power": [0.4, 0.7, 0.5],
    "frequency": [0.7, 1.3, 0.7],
}
_COPULA = {"n_draws": 64, "random_state": 0}
_INFLATED = {"zero_inflated": True, "zero_features": ["age"], "n_nodes": 11}

#: name: (estimator, parameters for three targets)
_MODELS = {
    "inar": (MultivariateINARRegressor(), _DIAGONAL | _SHAPE | _OMEGA),
    "inar_full_shock": (
        MultivariateINARRegressor(dependence="common_shock", thinning="full"),
        {"thinning": [_FULL], "common_shock": 0.1} | _SHAPE,
    ),
    "inar_order2_zeros": (
        MultivariateINARRegressor(margins="poisson", order=2, zero_inflated=True),
        {"thinning": [np.diag([0.3, 0.1, 0.2]), np.diag([0.15, 0.25, 0.1])]} | _EXTRA | _OMEGA,
    ),
    "glm": (SarmanovGLM(order=1), _SHAPE | _OMEGA | _LAGS),
    "glm_frailty": (SarmanovGLM(kernel="frailty"), _SHAPE | _OMEGA),
    "glm_mixture": (SarmanovGLM(kernel="poisson_mixture"), _SHAPE | _OMEGA),
    "mvnb": (MultivariateNegativeBinomial(order=1), {"shape": 1.5} | _LAGS),
    "dynamic": (DynamicSarmanov(), _SHAPE | _OMEGA | _DYNAMIC),
    "dynamic_reverting": (DynamicSarmanov(mean_reversion=True), _SHAPE | _OMEGA | _DYNAMIC),
    "stationary": (StationarySarmanov(), _SHAPE | _OMEGA),
    "poisson_gamma": (RandomEffectsGLM(), _SHAPE),
    "poisson_normal": (RandomEffectsGLM(family="poisson_normal"), _SIGMA),
    "negbin_normal": (RandomEffectsGLM(family="negbin_normal"), _SIGMA | _SHAPE),
    "negbin_beta": (RandomEffectsGLM(family="negbin_beta"), {"a": [7, 9, 8], "b": [5, 6, 4]}),
    "re_zip": (RandomEffectsGLM(family="poisson_normal", **_INFLATED), _SIGMA | _ZEROS),
    "re_zinb": (RandomEffectsGLM(family="negbin_normal", **_INFLATED), _SIGMA | _ZEROS | _SHAPE),
    "copula": (LongitudinalCopulaGLM(**_COPULA), _RHO | _SHAPE),
    "copula_t": (
        LongitudinalCopulaGLM(copula="t", correlation="exchangeable", margins="poisson", **_COPULA),
        _RHO | {"df": [5.0, 8.0, 6.0]},
    ),
    "copula_toeplitz": (
        LongitudinalCopulaGLM(correlation="toeplitz", order=2, **_COPULA),
        {"rho": [[0.4, 0.2], [0.3, 0.1], [0.3, 0.3]]} | _SHAPE,
    ),
    "credibility": (CredibilityGLM(), _SHAPE | _SIGMA | _CORRELATION | {"persistence": 0.8}),
    "credibility_power": (
        CredibilityGLM(dispersion="power"),
        _SHAPE | _SIGMA | _CORRELATION | _POWERS | {"persistence": 0.8},
    ),
    "credibility_plain": (
        CredibilityGLM(margins="poisson", dynamic=False, dependence="none"),
        _SIGMA,
    ),
    "gamma": (GammaGLM(), _SHAPE),
    "gb2": (
        GB2CopulaRegressor(),
        {"a": [4.0, 3.0, 5.0], "p": [1.0, 1.5, 1.2], "q": [1.2, 1.0, 0.9]} | _CORRELATION | _SIGMA,
    ),
}
ALL = list(_MODELS)
AMOUNTS = ["gamma", "gb2"]
COUNTS = [name for name in ALL if name not in AMOUNTS]
#: One per class.
COUNT_CLASSES = ["inar", "glm", "mvnb", "dynamic", "stationary", "poisson_normal", "copula"]
COUNT_CLASSES += ["credibility"]
CLASSES = COUNT_CLASSES + AMOUNTS
CLASSES_WITH_PAST = [name for name in CLASSES if name != "gamma"]
FULL_HISTORY = ["dynamic", "stationary", "poisson_normal", "negbin_beta", "copula"]
FULL_HISTORY += ["credibility", "credibility_power", "gb2"]
_SQUARE = {"omega", "borrowing", "correlation", "thinning", "lag_coef"}


def parameters(name, m=2):
    """The true parameters of a model, cut down to ``m`` targets."""
    values = {"intercept": [-0.3, 0.1, -0.5], "coef": [[0.4, -0.3], [-0.2, 0.3], [0.1, 0.2]]}
    for key, value in (values | _MODELS[name][1]).items():
        value = np.array(value, dtype=float)
        if key in _SQUARE:
            value = value[..., :m, :m]
        elif key == "lag_unknown_coef":
            value = value[:, :m]
        values[key] = (
            value[:m] if value.ndim and key not in _SQUARE | {"lag_unknown_coef"} else value
        )
    return values | {"target_names": TARGETS[:m], "feature_names": ["age", "urban"]}


def blank(name, **options):
    """The unfitted estimator, with the roles as columns unless ``options`` say otherwise."""
    return clone(_MODELS[name][0]).set_params(**(ROLES | options))


def truth(name, m=2, **options):
    return blank(name, **options).set_fitted_params(**parameters(name, m))


def rows(n_policies, n_years=4, seed=0):
    """An unbalanced panel with gaps, in which the features change over time."""
    rng = np.random.default_rng(seed)
    policy, year = np.divmod(np.arange(n_policies * n_years), n_years)
    X = pd.DataFrame(
        {
            "policy": policy,
            "year": year + 2020,
            "exposure": rng.choice([1.0, 1.0, 0.5], len(year)),
            "age": rng.integers(-8, 9, len(year)) / 8,
            "urban": rng.integers(0, 2, len(year)),
        }
    )
    return X[rng.random(len(X)) > 0.1].reset_index(drop=True)


@cache
def _panel(name, n_policies, n_years, m, seed):
    X = rows(n_policies, n_years, seed)
    return X, pd.DataFrame(truth(name, m).simulate(X, random_state=seed), columns=TARGETS[:m])


def panel(name, n_policies=100, n_years=4, m=2, seed=0):
    return tuple(part.copy() for part in _panel(name, n_policies, n_years, m, seed))


def split_panel(name, n_policies, m=2):
    """A panel in which most policies have periods of several rows, in no order."""
    whole = rows(n_policies)
    more = [
        rows(n_policies * 2 // 3, seed=seed).sample(frac=0.6, random_state=0) for seed in (1, 2)
    ]
    X = pd.concat([whole, *more]).sample(frac=1, random_state=0).reset_index(drop=True)
    y = truth(name, m, split_periods=True).simulate(X, random_state=0)
    return X, pd.DataFrame(y, columns=TARGETS[:m])


@cache
def fitted_with_terms(name):
    """A fit with a curve, a shrunk factor and a monotone number, and its simulated panel."""
    m = (
        1
        if name in ("gb2", "copula") or name.startswith(("copula_", "re_")) or "normal" in name
        else 2
    )
    X, rng = rows(150), np.random.default_rng(0)
    zone = X["policy"] % 10
    hidden = np.exp(np.cos(3 * X["age"]) * 0.6 + rng.normal(0, 0.6, 10)[zone])
    y = truth(name, m).simulate(X.assign(exposure=X["exposure"] * hidden), random_state=0)
    X, y = X.assign(zone="z" + zone.astype(str)), pd.DataFrame(y, columns=TARGETS[:m])
    model = blank(name, smooth=["age"], shrink=["zone"], monotonic_cst={"urban": -1})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skcount.exceptions.UnboundedEstimateWarning)
        return model.fit(X, y), X, y


def reference(name):
    """Published and independently computed figures; each entry names its source."""
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def from_entry(entry, **options):
    return getattr(skcount, entry["estimator"])(**entry["options"], **options)


def vectors(top, m):
    """Every count vector below ``top``, in C order."""
    return np.array(list(np.ndindex(*[top] * m)))


@contextmanager
def tolerating_limits(model):
    """Small samples may run a GB2 or beta shape to its limit; other models may not warn."""
    with warnings.catch_warnings():
        if isinstance(model, GB2CopulaRegressor) or getattr(model, "family", "") == "negbin_beta":
            warnings.filterwarnings("ignore", "The estimate of .* ran to a limit")
        yield


def slow_for(cases, *chosen):
    """The cases for ``parametrize``, with the chosen ones marked slow.

    A case that is a tuple can be chosen whole, or by its first value.
    """
    return _marked(cases, chosen, chosen_are_slow=True)


def slow_except(cases, *chosen):
    """As `slow_for`, with all but the chosen cases marked slow."""
    return _marked(cases, chosen, chosen_are_slow=False)


def _marked(cases, chosen, chosen_are_slow):
    marked, unmatched = [], set(chosen)
    for case in cases:
        values = case if isinstance(case, tuple) else (case,)
        matches = {choice for choice in chosen if choice in (case, values[0])}
        unmatched -= matches
        is_slow = bool(matches) == chosen_are_slow
        marked.append(pytest.param(*values, marks=pytest.mark.slow) if is_slow else case)
    assert not unmatched, f"{unmatched} are not among the cases"
    return marked
