"""Fit every count estimator to awkward data of every size, and check that its answers agree.

    python benchmarks/sweep.py [--model NAME ...] [--kind NAME ...] [--mean NUMBER ...] [--seed 0]

All the data are simulated. A case passes if its fit converges, reaches the model nested in it, and
gives distributions whose mean, var, pmf, cdf, sf, ppf, rvs and portfolio agree; or if it is refused
for a limit that the manual states.
"""

import argparse
import re
import time
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

import skcount as sk
from skcount.exceptions import ApproximationWarning, HeavyTailWarning

MEANS = [0.001, 0.3, 20, 1000, 300_000]
KINDS = ["near_poisson", "heavy", "zeros", "far_modes"]
INAR, EFFECTS, COPULA = sk.MultivariateINARRegressor, sk.RandomEffectsGLM, sk.LongitudinalCopulaGLM
_POISSON = sk.SarmanovGLM(margins="poisson", dependence="none")
_NEGBIN, _DRAWS = sk.SarmanovGLM(dependence="none"), {"n_draws": 64, "random_state": 0}

#: name: (the model, one that is nested in it)
MODELS = {
    "glm": (sk.SarmanovGLM(order=1, three_way=True), _NEGBIN),
    "glm_poisson_zeros": (sk.SarmanovGLM(margins="poisson", zero_inflated=True), _POISSON),
    "glm_frailty": (sk.SarmanovGLM(kernel="frailty", method="two_step"), _NEGBIN),
    "glm_mixture": (sk.SarmanovGLM(kernel="poisson_mixture"), _NEGBIN),
    "mvnb": (sk.MultivariateNegativeBinomial(order=1), _POISSON),
    "inar": (INAR(), _NEGBIN),
    "inar_zeros": (INAR(zero_inflated=True, dependence="none"), _NEGBIN),
    "inar_full_shock": (INAR(thinning="full", dependence="common_shock"), _NEGBIN),
    "inar_order2": (INAR(margins="poisson", order=2), _POISSON),
    "inar_static_shock": (INAR(thinning="none", dependence="common_shock"), _NEGBIN),
    "dynamic": (sk.DynamicSarmanov(), EFFECTS()),
    "dynamic_reverting": (sk.DynamicSarmanov(mean_reversion=True), _NEGBIN),
    "stationary": (sk.StationarySarmanov(), EFFECTS()),
    "poisson_gamma": (EFFECTS(), _POISSON),
    "poisson_normal": (EFFECTS(family="poisson_normal"), _POISSON),
    "negbin_normal": (EFFECTS(family="negbin_normal"), _NEGBIN),
    "negbin_beta": (EFFECTS(family="negbin_beta"), EFFECTS()),
    "re_zip": (EFFECTS(family="poisson_normal", zero_inflated=True, n_nodes=9), _POISSON),
    "re_zinb": (EFFECTS(family="negbin_normal", zero_inflated=True, n_nodes=9), _NEGBIN),
    "copula": (COPULA(**_DRAWS), _NEGBIN),
    "copula_poisson": (COPULA(margins="poisson", correlation="toeplitz", **_DRAWS), _POISSON),
    "copula_jitter": (COPULA(method="jitter", **_DRAWS), _NEGBIN),
    "copula_t": (COPULA(copula="t", correlation="exchangeable", **_DRAWS), _NEGBIN),
    "credibility": (sk.CredibilityGLM(), _NEGBIN),
    "credibility_plain": (
        sk.CredibilityGLM(margins="poisson", dynamic=False, dependence="none"),
        _POISSON,
    ),
}
#: Smaller means for the cases that take many minutes, as their sums grow with the counts.
SLOW = {("inar_order2", 1000): 150, ("inar_static_shock", 300_000): 20_000}
#: The refusals that state a limit, and the warnings after which no number claims to be right.
REFUSALS = "above the limit|counts beyond|too improbable|too large to"
CAUTIONS = (ApproximationWarning, HeavyTailWarning)


def simulate(kind: str, mean: float, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n_subjects = 1500 if mean < 0.01 else 60 if mean < 10 else 16
    subject, period = np.divmod(np.arange(4 * n_subjects), 4)
    X = pd.DataFrame({"id": subject, "t": period, "x": rng.uniform(-1, 1, len(subject))})
    size = (len(X), 2)
    factor = {
        "near_poisson": lambda: np.ones(size),
        "heavy": lambda: (
            rng.gamma(2, 0.5, (n_subjects, 1))[subject] * rng.gamma(0.7, 1 / 0.7, size)
        ),
        "zeros": lambda: 1.6 * (rng.random(size) > 0.4) * rng.gamma(30, 1 / 30, size),
        "far_modes": lambda: rng.choice([0.02, 2.0], (n_subjects, 2))[subject],
    }[kind]()
    rates = mean * factor * np.exp(0.2 * X[["x"]].to_numpy()) * [1.0, 0.5]
    return X, np.minimum(rng.poisson(rates), 10**6)


def disagreements(distribution, tolerance: float) -> list[str]:
    """Of one count's distribution, for a few rows."""
    mean, var, found = distribution.mean(), distribution.var(), []

    def check(name: str, holds) -> None:
        found.extend([] if np.all(holds) else [name])

    levels = np.array([[0.01], [0.5], [0.99]])
    at = distribution.ppf(levels)
    upto, below = distribution.cdf(at), distribution.cdf(at - 1)
    check("ppf", (upto >= levels - tolerance) & (below <= levels + tolerance))
    check("sf", np.abs(distribution.sf(at) + upto - 1) <= tolerance)
    check(
        "pmf",
        np.abs(distribution.pmf(at) - (upto - below)) <= 10 * tolerance * (upto - below) + 1e-9,
    )
    draws = distribution.rvs(1000, random_state=0)
    shares = (draws[:, None] <= at).mean(axis=0)
    check("rvs", np.abs(shares - upto) <= 5 * np.sqrt(upto * (1 - upto) / 1000) + 0.003)
    if (np.sqrt(var) > 1e5).any():  # its tail is beyond the tables, and a portfolio is refused
        return found
    book = distribution.sum()
    check(
        "the portfolio's moments", np.allclose([book.mean(), book.var()], [mean.sum(), var.sum()])
    )
    table_mean = book.counts @ book.probabilities
    spread = (book.counts - table_mean) ** 2 @ book.probabilities
    if var.sum() < 1e3 * (mean**2 + mean).sum():  # or else they lie in a tail beyond any table
        slack = tolerance * (mean.sum() + np.sqrt(var.sum())) + 1e-7
        check(
            f"mean {mean.sum():.7g}, of the table {table_mean:.7g}",
            abs(table_mean - mean.sum()) <= slack,
        )
        is_close = abs(spread - var.sum()) <= 30 * tolerance * var.sum() + 1e-6
        check(f"var {var.sum():.7g}, of the table {spread:.7g}", is_close)
    return found


def faults(name: str, X: pd.DataFrame, y: np.ndarray) -> Iterator[str]:
    model, nested = (clone(m).set_params(id_col="id", time_col="t") for m in MODELS[name])
    model.fit(X, y)
    if not model.converged_:
        yield "did not converge"
    if (gap := nested.fit(X, y).log_likelihood_ - model.log_likelihood_) > 1.0:
        yield f"{gap:.3g} short of its nested model"
    new = pd.DataFrame({"id": [0, -1], "t": 4, "x": [-0.5, 0.0]})
    joint = model.predict_distribution(new)
    if not np.allclose(joint.mean(), model.predict(new)):
        yield "predict differs from the mean"
    yield from (f"margin: {fault}" for fault in disagreements(joint.marginal(0), 1e-3))
    yield from (f"total: {fault}" for fault in disagreements(joint.total(), 3e-3))


def run_case(name: str, kind: str, mean: float, seed: int = 0) -> tuple[str, str]:
    """The outcome (passed, limit or FAILED), and what there is to say of it."""
    found, refusal = [], ""
    mean = SLOW.get((name, mean), mean)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            for fault in faults(name, *simulate(kind, mean, seed)):
                found.append(fault)
        except (ValueError, FloatingPointError) as error:
            refusal = repr(error)[:150]
    if warned := [w.category.__name__ for w in caught if w.category in CAUTIONS]:
        return "limit", "; ".join([warned[0], *found])
    found += [repr(w.message)[:100] for w in caught if w.category is RuntimeWarning]
    if not found and (limit := re.search(REFUSALS, refusal)):
        return "limit", limit[0]
    return "FAILED" if found or refusal else "passed", "; ".join(dict.fromkeys([*found, refusal]))


def timed(*case) -> tuple:
    start = time.perf_counter()
    return *case[:3], *run_case(*case), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--mean", nargs="+", type=float, default=MEANS)
    parser.add_argument("--seed", type=int, default=0)
    args, outcomes = parser.parse_args(), []
    cases = product(args.mean, args.model, args.kind)
    jobs = (delayed(timed)(name, kind, mean, args.seed) for mean, name, kind in cases)
    for name, kind, mean, outcome, text, seconds in Parallel(-1, return_as="generator_unordered")(
        jobs
    ):
        outcomes.append(outcome)
        if outcome != "passed" or seconds > 20:
            print(f"{outcome}: {name}, {kind}, mean {mean:g}, {seconds:.0f} s. {text}", flush=True)
    print(pd.Series(outcomes).value_counts().to_dict())
    raise SystemExit("FAILED" in outcomes)


if __name__ == "__main__":
    main()
