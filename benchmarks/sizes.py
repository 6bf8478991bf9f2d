"""How often each test rejects a true hypothesis at 5%, on simulated data; see reliability.py."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skcount import (
    DynamicSarmanov,
    LongitudinalCopulaGLM,
    MultivariateINARRegressor,
    SarmanovGLM,
    inference,
    metrics,
)
from skcount.model_selection import compare_models

MEANS, N_SUBJECTS, N_PERIODS = (0.2, 2, 50), 250, 4
ROLES = {"id_col": "id", "time_col": "t"}


def of_terms(X: pd.DataFrame, y: np.ndarray, rng: np.random.Generator) -> dict:
    """None of the added columns has any effect."""
    X = X.assign(
        number=rng.normal(size=len(X)),
        factor=rng.choice([*"abcd"], len(X)),
        smooth=rng.uniform(size=len(X)),
        monotone=rng.uniform(size=len(X)),
        shrunk=rng.integers(0, 30, len(X)),
    )
    terms = {"smooth": ["smooth", "monotone"], "monotonic_cst": {"monotone": 1}}
    model = SarmanovGLM(shrink=["shrunk"], **terms, **ROLES).fit(X, y)
    tests = inference.term_tests(model).loc["y0", "p_value"]
    return {"summary: a coefficient": model.summary()["p_value"]["coef[y0, number]"]} | {
        f"term_tests: {name}": tests[name] for name in ("factor", "smooth", "monotone", "shrunk")
    }


def of_nested(X: pd.DataFrame, y: np.ndarray, lasting: np.ndarray) -> dict:
    """``y`` is independent over time and across targets; ``lasting`` has a fixed risk."""
    small = MultivariateINARRegressor(thinning="none", dependence="none", **ROLES).fit(X, y)
    coupled = MultivariateINARRegressor(thinning="none", **ROLES).fit(X, y)
    thinned = MultivariateINARRegressor(dependence="none", **ROLES).fit(X, y)
    static, fading = (DynamicSarmanov(dynamic=d, **ROLES).fit(X, lasting) for d in (False, True))
    return {
        "summary: omega": coupled.summary()["p_value"]["omega[y0, y1]"],
        "summary: discount": fading.summary()["p_value"]["discount[y0]"],
        "likelihood_ratio_test: omega": inference.likelihood_ratio_test(small, coupled).pvalue,
        "likelihood_ratio_test: thinning": inference.likelihood_ratio_test(small, thinned).pvalue,
        "likelihood_ratio_test: discount": inference.likelihood_ratio_test(static, fading).pvalue,
    }


def of_fit(truth: SarmanovGLM, X: pd.DataFrame, y: np.ndarray) -> dict:
    def chi_square(*arguments, **options) -> float:
        try:
            return metrics.goodness_of_fit(*arguments, **options).pvalue
        except ValueError:  # too few cells expect enough
            return np.nan

    row = metrics.actual_vs_expected(truth, X, y, X["x"] > 0, target=0).iloc[0]
    return {
        "goodness_of_fit: frequency_table": chi_square(metrics.frequency_table(truth, X, y)),
        "goodness_of_fit: joint": chi_square(truth, X, y),
        "goodness_of_fit: a margin": chi_square(truth, X, y, target=0),
        "actual_vs_expected": float(row["ci_lower"] <= 1 <= row["ci_upper"]),
    }


def of_raw_counts(mean: float, rng: np.random.Generator) -> dict:
    y = rng.negative_binomial(2, 2 / (2 + mean), (300, 2))
    table = inference.dependence_tests(y, n_resamples=99, random_state=rng).loc["y0", "y1"]
    return {f"dependence_tests: {name}": p for name, p in table["p_value"].items()}


def of_copula(X: pd.DataFrame, mean: float, rng: np.random.Generator) -> dict:
    truth = LongitudinalCopulaGLM(n_draws=64, random_state=0, **ROLES)
    truth.set_fitted_params(intercept=np.log(mean), coef=[0.3], shape=2.0, rho=0.5)
    test = inference.t_plot_test(truth, X[:200], truth.simulate(X[:200], rng), random_state=rng)
    return {"t_plot_test": test["p_value"].item()}


def of_comparison(X: pd.DataFrame, mean: float, rng: np.random.Generator) -> dict:
    """Two models that each know one of two equally strong features."""
    X = X[["x"]].assign(other=rng.uniform(-1, 1, len(X)))
    y = rng.negative_binomial(2, 2 / (2 + mean * np.exp(0.8 * X.sum(axis=1))))
    worse = compare_models([SarmanovGLM(features=[k]) for k in X], X, y, in_sample=False).iloc[1]
    return {"compare_models: cv_gap": float(-worse["cv_gap"] < 1.96 * worse["cv_gap_se"])}


def rejections(mean: float, seed: int) -> pd.Series:
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng(seed)
    subject, period = np.divmod(np.arange(N_SUBJECTS * N_PERIODS), N_PERIODS)
    X = pd.DataFrame({"id": subject, "t": period, "x": rng.uniform(-1, 1, len(subject))})
    truth = SarmanovGLM(dependence="none", max_count=int(2 * mean) + 3, **ROLES)
    truth.set_fitted_params(intercept=[np.log(mean)] * 2, coef=[[0.3]] * 2, shape=[2.0, 2.0])
    y, risks = truth.simulate(X, rng), rng.gamma(2.0, 0.5, N_SUBJECTS)[subject]
    p_values = of_terms(X, y[:, 0], rng) | of_nested(X, y, rng.poisson(mean * risks))
    p_values |= of_fit(truth, X, y) | of_raw_counts(mean, rng)
    p_values = pd.Series(p_values | of_copula(X, mean, rng) | of_comparison(X, mean, rng))
    is_refused = p_values.isna() & p_values.index.str.startswith("goodness")
    return (p_values <= 0.05).mask(is_refused).astype(float)


def print_sizes(n_sets: int) -> None:
    shares = {
        f"mean {mean}": pd.DataFrame(
            Parallel(n_jobs=-1)(delayed(rejections)(mean, seed) for seed in range(n_sets))
        ).mean()
        for mean in MEANS
    }
    print(pd.DataFrame(shares).to_string(float_format="{:.1%}".format, na_rep="refused"))
