"""Joint fits with standard errors, against other packages' fits of one target at a time."""

from collections.abc import Callable
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import real_panels
import statsmodels.api as sm
import superglm
from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution
from measure import fit, medians, peak_mb
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from skcount import MultivariateINARRegressor, SarmanovGLM

ALPHA = 1e-4


def by_statsmodels(X, y) -> None:
    design = sm.add_constant(X)
    for counts in y.T:
        result = sm.NegativeBinomial(counts, design).fit(disp=0, maxiter=500)
        if not (result.mle_retvals["converged"] and np.isfinite(result.bse).all()):
            raise RuntimeError("statsmodels did not converge")


def separately(models: list, X, y, **row_inputs) -> None:
    for model, counts in zip(models, y.T, strict=True):
        if model.fit(X, counts, **row_inputs).n_iter_ >= model.max_iter:
            raise RuntimeError(f"{type(model).__name__} did not converge")


def glum(shapes, alpha: float) -> list:
    families = [NegativeBinomialDistribution(max(1 / shape, 1e-6)) for shape in shapes]
    return [GeneralizedLinearRegressor(family=f, alpha=alpha, l1_ratio=0) for f in families]


def report(title: str, jobs: dict[str, Callable], repeats: int) -> None:
    seconds = medians(jobs, repeats)
    print(f"\n{title}")
    for name, job in jobs.items():
        ratio, peak = seconds["skcount"] / seconds[name], peak_mb(job)
        print(f"  {name:17}{seconds[name]:8.3f} s, skcount takes {ratio:.3f}; peak {peak:.0f} MB")


def simulated(n_rows: int, n_features: int, is_binary: bool, repeats: int, others: bool) -> None:
    X, y, keys = cases.portfolio(n_rows, n_features, is_binary)
    jobs = {
        "skcount": lambda: fit(MultivariateINARRegressor, X, y, keys),
        "glum": lambda: separately(glum(cases.SHAPE, 0), X, y),
    }
    if others:
        jobs["statsmodels"] = lambda: by_statsmodels(X, y)
        jobs["PoissonRegressor"] = lambda: separately([PoissonRegressor(alpha=0)] * 3, X, y)
    kind = "binary" if is_binary else "continuous"
    report(f"{n_rows:,} rows, {n_features} {kind} features", jobs, repeats)


def binary(repeats: int, _: Path) -> None:
    simulated(100_000, 5, True, 3 * repeats, others=False)


def million(repeats: int, _: Path) -> None:
    simulated(1_000_000, 20, False, repeats, others=False)


def other_peers(repeats: int, _: Path) -> None:
    simulated(100_000, 5, True, repeats, others=True)
    simulated(1_000_000, 20, False, 1, others=True)


def tariff(title: str, X: pd.DataFrame, y: pd.DataFrame, exposure, repeats: int) -> None:
    X = X.astype({name: "category" for name in X if not pd.api.types.is_numeric_dtype(X[name])})
    row_inputs = {} if exposure is None else {"exposure": exposure}
    offset = {} if exposure is None else {"offset": np.log(exposure)}
    shapes = fit(SarmanovGLM, X, y, row_inputs, alpha=ALPHA).shape_
    jobs = {
        "skcount": lambda: fit(SarmanovGLM, X, y, row_inputs, alpha=ALPHA),
        "glum": lambda: separately(glum(shapes, ALPHA), X, y.to_numpy(), **offset),
    }
    report(title, jobs, 3 * repeats)


def coverages(repeats: int, folder: Path) -> None:
    table = pd.read_csv(folder / "french_motor_coverages.csv.gz")
    X, y = table.loc[:, "DrivAge":"Region"], table[["TPL", "Windscreen", "Damage"]]
    X = X.fillna({"MaritalStatus": "unknown"})  # glum takes no missing level
    tariff("French coverages: 3 targets, 12 rating factors", X, y, None, repeats)


def postcodes(repeats: int, folder: Path) -> None:
    X, y, _ = real_panels.belgian(folder)
    exposure = X["expo"].to_numpy()
    tariff("Belgian data: 583 postcodes", X.drop(columns="expo"), y.to_frame(), exposure, repeats)


def by_superglm(X: pd.DataFrame, y: pd.Series, exposure: np.ndarray) -> superglm.SuperGLM:
    features = {name: superglm.Categorical() for name in X}
    features |= {name: superglm.Spline(k=12) for name in real_panels.BELGIAN_CURVES}
    features["postcode"] = superglm.RandomEffect()
    model = superglm.SuperGLM("poisson", selection_penalty=0.0, discrete=True, features=features)
    if not model.fit_reml(X, y.to_numpy(), offset=np.log(exposure)).reml_diagnostics()["converged"]:
        raise RuntimeError("superglm did not converge")
    return model


def smooths(repeats: int, folder: Path) -> None:
    """Both packages estimate the smoothing parameters, and give each curve 12 B-splines."""
    X, y, tested = real_panels.belgian(folder)
    X = X.astype({name: "category" for name in X if not pd.api.types.is_numeric_dtype(X[name])})
    exposure, tested = X.pop("expo").to_numpy(), tested.to_numpy()
    train, years = (X[~tested], y[~tested]), exposure[~tested]
    terms = {"margins": "poisson", "smooth": real_panels.BELGIAN_CURVES, "shrink": ["postcode"]}
    jobs = {
        "skcount": lambda: fit(SarmanovGLM, *train, {"exposure": years}, **terms),
        "superglm": lambda: by_superglm(*train, years),
    }
    means = {  # these first fits also compile superglm's kernels
        "skcount": jobs["skcount"]().predict(X[tested], exposure=exposure[tested]),
        "superglm": jobs["superglm"]().predict(X[tested], offset=np.log(exposure[tested])),
    }
    report("Belgian data: Poisson, four smooths and 583 shrunk postcodes", jobs, 3 * repeats)
    for name, mean in means.items():
        deviance = mean_poisson_deviance(y[tested], mean) * tested.sum()
        print(f"  {name:17}held-out deviance {deviance:,.1f}")
