"""Every public function, method and display, with how to call it on a `Book`.

The tests of the rules run over `CALLS`, so a new tool is covered by being listed here, and
`test_calls.py` fails until it is. `figures` turns any result into labelled numbers, which compare
whatever the order of the rows and of the targets.
"""

import tempfile
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skcount
from skcount import inference, metrics, model_selection, plotting, ratemaking
from skcount._base.meta_estimators import final_estimator
from skcount.plotting._display import Display
from skcount.preprocessing import BoostedRates
from tests import zoo
from tests.rules import books
from tests.rules.books import EXPOSURES, KEYS, TARGETS

#: The public names that are not listed, as patterns, with the reason.
EXEMPT = {
    "exceptions.*": "They compute nothing.",
    "datasets.*": "It takes neither rows nor a model.",
    "distributions.*": "Results, which are read through predict_distribution and the portfolio.",
    "inference.LikelihoodRatioTest": "A result.",
    "inference.PanelDescription": "A result.",
    "metrics.GoodnessOfFit": "A result.",
    "skcount.load_model": "It is called with save_model.",
    "set_fitted_params": "It is called with get_fitted_params.",
    "plotting.*.plot": "It draws the table that from_estimator has made.",
    "ratemaking.Tariff.*_in_": "They are those of its frequency.",
    "support_": "The labels of predict_proba.",
    "cov_params_": "It is read through summary and term_tests.",
    "params_": "It is the first column of summary.",
    "*.get_feature_names_out": "It gives no numbers.",
    "*.get_n_splits": "It is called with split.",
    "*.transform": "It is called with fit.",
}


def always(model):
    return True


def has(method):
    return lambda model: hasattr(model, method)


counts = has("predict_distribution")


def is_a_product(model):
    """Whether a new customer's price is a base rate times relativities."""
    options = model.get_params()
    return not (options.get("thinning") == "full" or options.get("zero_features"))


def is_coupled(model):
    return model.get_params().get("dependence") == "sarmanov"


def has_whole_histories(model):
    return hasattr(model, "t_plot_values") and model.lag_cols is None


def is_a_plain_maximum(model):
    return not (model.alpha or model.smooth or getattr(model, "split_periods", False))


@dataclass(frozen=True, eq=False)
class Call:
    """How to call one public name, and what its result may depend on."""

    #: ``run(model, book, **keywords)``, where the keywords go to the function under test.
    run: Callable
    #: Whether it takes this bare estimator.
    applies: Callable = counts
    #: Where the model comes in: "argument", "self" for a method, or None for a tool without one.
    model: str | None = "argument"
    #: The rows that it reads: "observed" (X and y), "priced" (X alone) or None.
    rows: str | None = "observed"
    #: Whether it takes ``sample_weight``. Otherwise it must refuse one.
    weighs: bool = False
    #: Whether each row has its own figures, labelled by its index.
    by_row: bool = False
    #: Whether it fits models. If so, it gets the larger book, and is tried on fewer models.
    refits: bool = False
    #: What it rightly changes with: the "order" of its random draws, the "base" or the "unit".
    varies_with: tuple[str, ...] = ()
    #: For the figures with this word among their labels, the power of the unit of exposure.
    units: dict[str, int] = field(default_factory=dict)
    #: Its relative error, beyond which two results differ.
    rtol: float = 1e-7

    def book(self, case):
        """The book to try it on."""
        return books.simulated(case) if self.refits else books.held_out(case)

    @cache  # noqa: B019
    def usual(self, case):
        """Its figures for the case's own model and book, which several rules compare against."""
        return self(books.fitted(case), self.book(case))

    @property
    def tolerances(self):
        """For `assert_same`. Two fits agree only as far as the solver has converged."""
        return {"rtol": 1e-3, "atol": 1e-5} if self.refits else {"rtol": self.rtol}

    def __call__(self, model, book, **keywords):
        """The result's `figures`. Displays make their tables, but do not draw them."""
        undrawn = mock.patch.object(Display, "plot", lambda display, ax=None: display)
        with undrawn, books.tolerating_small_books():
            result = figures(self.run(model, book, **keywords))
        for word, power in self.units.items():
            result[[word in label.split("|") for label in result.index]] /= book.year**power
        return result


def figures(result):
    """All the numbers in a result, as a Series whose labels are their paths, joined by bars."""
    pairs = [("|".join(map(str, path)), value) for path, value in _numbers(result, ())]
    return pd.Series([value for _, value in pairs], [label for label, _ in pairs], dtype=float)


def _numbers(result, path):
    if isinstance(result, Display):
        panels = {panel.title: panel for panel in getattr(result, "_panels", None) or ()}
        result = {"table": result.table} | panels
    elif is_dataclass(result):
        result = {part.name: getattr(result, part.name) for part in fields(result)}
    elif isinstance(result, np.ndarray | list | tuple):
        result = dict(enumerate(result))
    if isinstance(result, pd.DataFrame):
        for row, values in zip(result.index, result.to_numpy(dtype=object), strict=True):
            for column, value in zip(result.columns, values, strict=True):
                if isinstance(value, int | float | np.number):
                    yield (*path, *_as_tuple(row), *_as_tuple(column)), value
    elif isinstance(result, dict | pd.Series):
        for key, value in result.items():
            yield from _numbers(value, (*path, *_as_tuple(key)))
    elif isinstance(result, int | float | np.number):
        yield path, result


def _as_tuple(label):
    return label if isinstance(label, tuple) else (label,)


def assert_same(actual, expected, rtol=1e-7, atol=1e-9):
    """Two `figures` have the same labels, and the same numbers under them."""
    assert len(expected), "The call gave no figures."
    assert actual.index.is_unique and expected.index.is_unique
    unmatched = actual.index.symmetric_difference(expected.index)
    assert unmatched.empty, f"Only one result has {[*unmatched[:6]]}"
    both = pd.DataFrame({"actual": actual, "expected": expected})
    differs = ~np.isclose(both["actual"], both["expected"], rtol, atol, equal_nan=True)
    assert not differs.any(), f"{differs.sum()} of {len(both)} differ:\n{both[differs].head(8)}"


def _by_target(model, values, X):
    return pd.DataFrame(values, X.index, final_estimator(model).target_names_)


def _by_vector(table, names):
    """A table whose columns are count vectors, with their counts in the order of `TARGETS`."""
    return table.rename_axis(columns=names).reorder_levels(TARGETS, axis=1)


def _probabilities(model, values, X):
    columns = pd.MultiIndex.from_arrays(model.support_.T)
    return _by_vector(pd.DataFrame(values, X.index, columns), model.target_names_)


def _distribution(joint, X):
    """Some figures of the joint distribution, of a margin and of the total."""
    margin, total = joint.marginal("water"), joint.total()
    columns = {"mean": margin.mean(), "cdf": margin.cdf(1), "cov": joint.cov()[:, 0, 1]}
    return pd.DataFrame(columns | {"pmf": joint.pmf([1, 1]), "var": total.var()}, X.index)


def _portfolio(model, book, **keywords):
    """In number and in money, with the period risk learned from the book's own rows."""
    options = {"period_risk": (book.X, book.y)} | keywords
    number = ratemaking.portfolio_distribution(model, book.renewals, **options)
    money = ratemaking.portfolio_distribution(
        model, book.renewals, target="fire", claim_cost=book.costs, **options
    )
    return {
        name: np.array([total.mean(), np.sqrt(total.var()), *total.ppf([0.5, 0.99])]) / unit
        for name, total, unit in (("number", number, 1), ("money", money, book.money))
    }


def _premiums(function):
    def run(model, book, **keywords):
        variances = {target: cost**2 for target, cost in book.costs.items()}
        options = {"claim_cost": book.costs, "claim_cost_variance": variances, "loading": 0.1}
        return function(model, book, principle="standard_deviation", **options, **keywords)

    return run


@_premiums
def _loaded_premiums(model, book, **options):
    return ratemaking.loaded_premiums(model, book.X, **options) / book.money


@_premiums
def _price_book(model, book, **options):
    prices = ratemaking.price_book(model, book.renewals, past=(book.X, book.y), **options)
    return prices.filter(like="expected_").join(prices.filter(like="premium_") / book.money)


_HISTORY = pd.DataFrame({"fire": [2, 0], "water": [0, 1]})


def _premium_table(model, book, **keywords):
    histories = {"new": [], "claims": _HISTORY}
    return ratemaking.premium_table(
        model, book.profiles, histories, exposure=book.year, exposure_lag=book.year, **keywords
    )


def _rating_table(model, book, **keywords):
    table = ratemaking.rating_table(model, book.X, book.y, **keywords)
    table = table.set_index(["target", "factor", "level"])
    is_rate = table.index.get_level_values("factor") == "(base rate)"
    table.loc[is_rate, ["relativity", "ci_lower", "ci_upper"]] *= book.year
    return table


def _tariff(model, book, **keywords):
    """A tariff around the fitted model, whose costs are stated and rise with age."""
    costs = skcount.GammaGLM().set_fitted_params(
        intercept=np.log([*book.costs.values()]),
        coef=[[0.3], [0.1]],
        shape=[2.0, 2.0],
        feature_names=["age"],
        target_names=TARGETS,
    )
    tariff = ratemaking.Tariff(FrozenEstimator(model), FrozenEstimator(costs), loading=0.1)
    return tariff.fit(book.X, book.y, **keywords)


def _tariff_prices(model, book, **keywords):
    prices = _tariff(model, book).price(book.X, **keywords)
    return prices.filter(regex="^expected_").join(
        prices.filter(regex="^(tariff|premium)_") / book.money
    )


def _tariff_premiums(model, book, **keywords):
    return _by_target(model, _tariff(model, book).predict(book.X, **keywords), book.X) / book.money


def _updated_tariff(model, book, is_cleared=False, **keywords):
    tariff = _tariff(model, book)
    (tariff.clear_history() if is_cleared else tariff).update(book.X, book.y, **keywords)
    return _by_target(model, tariff.predict(book.renewals), book.renewals) / book.money


def _checks_in_money(model, book, **keywords):
    """The score, and the metrics that take a tariff."""
    keywords["amounts"] = book.amounts
    tariff = _tariff(model, book, **keywords)
    by_zone = metrics.actual_vs_expected(tariff, book.X, book.y, "zone", **keywords)
    return {
        "score": tariff.score(book.X, book.y, **keywords) / book.money,
        "gini": metrics.gini(tariff, book.X, book.y, **keywords),
        "by zone": by_zone[["ratio", "ci_lower", "ci_upper"]],
    }


def _fitted_tariff(model, book, **keywords):
    """With the default severity, a cap and limits; its table, without the curve."""
    options = {"large_loss": book.costs["fire"] * 3, "experience_limits": (0.9, 1.2)}
    tariff = ratemaking.Tariff(model, **options).fit(book.X, book.y, book.amounts, **keywords)
    table = ratemaking.rating_table(tariff).query("factor in ['(base rate)', 'zone', 'urban']")
    table = table.set_index(["target", "factor", "level"])[["relativity", "ci_lower"]]
    table[table.index.isin(["(base rate)"], "factor")] *= book.year / book.money
    return table, pd.Series(tariff.off_balance_, tariff.target_names_)


def _compared_premiums(model, book, **keywords):
    current, losses = book.money * (2 + book.X["urban"]), book.amounts["fire"]
    new = book.money * np.exp(book.X["age"])
    tables = (
        ratemaking.compare_premiums(new, current, losses=losses, by=by, **keywords)
        for by in (None, book.X["zone"])
    )
    return [table.filter(regex="policies|change|ratio") for table in tables]


def _frequencies(function):
    """Call it for one margin and for the vectors, whose counts go in the order of `TARGETS`."""

    def run(model, book, **keywords):
        tables = [function(model, book.X, book.y, target=t, **keywords) for t in ("fire", None)]
        margin, joint = (getattr(table, "table", table) for table in tables)
        step = 1 if final_estimator(model).target_names_ == TARGETS else -1
        cells = [cell if cell == "rest" else cell[::step] for cell in joint.index]
        return margin, joint.set_axis([*map(str, cells)])

    return run


def _goodness_of_fit(model, book, **keywords):
    tests = (
        metrics.goodness_of_fit(model, book.X, book.y, target=target, min_expected=2, **keywords)
        for target in ("water", "total", None)
    )
    return [[test.statistic, test.df, test.pvalue] for test in tests]


def _pairs(table):
    """A table with a row for each pair of targets, whichever of the two came first."""
    return table.droplevel(["first", "second"]) if table.index.nlevels > 2 else table.to_numpy()


def _saved(model, book):
    with tempfile.TemporaryDirectory() as folder:
        skcount.save_model(model, path := Path(folder, "model.json"))
        return _by_target(model, skcount.load_model(path).predict(book.X), book.X)


def _fit(model, book, **keywords):
    model = clone(model).fit(book.X, book.y, **keywords)
    names = ["log_likelihood_", "n_params_", "aic_", "bic_", "n_samples_fit_"]
    return {name: getattr(model, name) for name in names}


def _likelihood_ratio(model, book, **keywords):
    """Against the same model without one feature, which is fitted to the book."""
    features = {target: ["age", "zone"] for target in TARGETS}
    null = clone(final_estimator(model)).set_params(features=features).fit(book.X, book.y)
    return inference.likelihood_ratio_test(null, model, **keywords)


def _compare(model, book, **keywords):
    plain = skcount.SarmanovGLM(margins="poisson", dependence="none", exposure_col=EXPOSURES)
    shared = ["id_col", "time_col", "lag_cols", "exposure_lag_cols", "split_periods"]
    plain.set_params(**{name: getattr(final_estimator(model), name) for name in shared})
    models, cv = {"model": clone(model), "plain": plain}, model_selection.PanelSplit("year", 1)
    return model_selection.compare_models(models, book.X, book.y, cv=cv, **keywords)


def _out_of_fold(model, book, **keywords):
    cv = model_selection.PanelSplit("year", 1)
    table = model_selection.cross_val_predict_proba(model, book.X, book.y, cv=cv, **keywords)
    return _by_vector(table, table.columns.names)


def _panel_split(model, book, **keywords):
    cv = model_selection.PanelSplit("year")
    splits = list(cv.split(book.X, **keywords))
    assert len(splits) == cv.get_n_splits(book.X)
    return [[np.sort(book.X.index[rows]) for rows in split] for split in splits]


def _raw(function):
    def run(model, book, **keywords):
        X = book.X.drop(columns=book.X.filter(like="_lag").columns)
        options = {"exposure_col": EXPOSURES, "split_periods": model.split_periods}
        return function(X, book.y, **KEYS, **options, **keywords)

    return run


def _add_lags(model, book, **keywords):
    table = _raw(skcount.add_lags)(model, book, **keywords)
    return table[books.LAGS].join(table[books.LAG_EXPOSURES] / book.year)


def _build_panel(model, book, **keywords):
    """From a spell for each row, which runs into the next year, and a record for each claim."""
    start = pd.to_datetime(book.X["year"].astype(str) + "-10-01")
    spells = book.X[["policy"]].assign(row=book.X.index, start=start)
    spells["end"] = start + pd.Timedelta(days=200)
    cells = book.y.stack()
    row, cover = zip(*cells.index.repeat(cells), strict=True)
    claims = pd.DataFrame({"row": row, "cover": cover, "amount": 250.0 * book.money})
    claims["date"] = start[claims["row"]].to_numpy()
    X, y, amounts = skcount.build_panel(
        spells,
        claims,
        id_col="policy",
        start_col="start",
        end_col="end",
        claim_date_col="date",
        on="row",
        claim_type_col="cover",
        amount_col="amount",
        **keywords,
    )
    table = pd.concat([X[["exposure"]], y, amounts.add_prefix("amount_") / book.money], axis=1)
    return table.set_axis(pd.MultiIndex.from_frame(X[["row", "period"]]))


def _boosted_rates(model, book, **keywords):
    """The rates of other policies, from trees fitted to the book."""
    roles = {name: getattr(model, name) for name in ("lag_cols", "exposure_lag_cols")}
    boosted = BoostedRates(cv=2, exposure_col=EXPOSURES, **KEYS, **roles)
    boosted.fit(book.X, book.y, **keywords)
    new = books.held_out("glm").X.reindex(columns=book.X.columns)
    return np.exp(boosted.transform(new).filter(like="log_rate_")) * book.year


def _cross_fitted_rates(model, book, **keywords):
    roles = {name: getattr(model, name) for name in ("lag_cols", "exposure_lag_cols")}
    boosted = BoostedRates(cv=2, exposure_col=EXPOSURES, **KEYS, **roles)
    rates = boosted.fit_transform(book.X, book.y, **keywords).filter(like="log_rate_")
    return np.exp(rates) * book.year


def _on_rows(function, *arguments, **options):
    """The call ``function(model, X, y)``."""
    return lambda m, book, **k: function(m, book.X, book.y, *arguments, **options, **k)


def _method(run, applies=always, **traits):
    return Call(run, applies, model="self", **traits)


def _priced(run, applies=always, **traits):
    """A method that gives figures for each row of ``X``."""
    return _method(run, applies, rows="priced", by_row=True, **traits)


def _updated(model, book, **keywords):
    model = deepcopy(model).update(book.X, book.y, **keywords)
    return _by_target(model, model.predict(book.renewals), book.renewals)


def _cleared(model, book):
    return _updated(deepcopy(model).clear_history(), book)


def _restored(model, book):
    model = clone(model).set_fitted_params(**model.get_fitted_params())
    return _by_target(model, model.predict(book.X), book.X)


def _summary(model, book):
    """The coefficients alone, since the other parameters' labels follow the targets' order."""
    return model.summary().filter(regex=r"^coef\[", axis=0)[["estimate", "std_error"]]


_FREQUENCIES = {"exposure": 1, "observed": -1, "expected": -1, "predicted": -1, "std_error": -1}
_RANDOM = {"varies_with": ("order",)}
_SEEDED = {"random_state": 0}
_MEASURES = ["holdout_log_likelihood", "squared_prediction_error", "absolute_prediction_error"]
_MEASURES += ["poisson_deviance", "gini"]
#: Without weights, these take a total's distribution from a coarser integration.
_RANKED = ["holdout_scores", "ranked_probability_score"]
_SCORERS = [name for name in metrics.__all__ if name.endswith("_scorer") and "make" not in name]

#: The methods of the estimators, by name.
_METHODS = {
    "fit": _method(_fit, weighs=True, refits=True),
    "predict": _priced(lambda m, b, **k: _by_target(m, m.predict(b.X, **k), b.X)),
    "score": _method(lambda m, b, **k: m.score(b.X, b.y, **k), weighs=True),
    "pointwise_log_likelihood": _method(
        lambda m, b, **k: pd.Series(np.exp(m.pointwise_log_likelihood(b.X, b.y, **k)), b.X.index),
        by_row=True,
    ),
    "update": _method(_updated, by_row=True),
    "clear_history": _method(_cleared, rows=None),
    "get_fitted_params": _method(_restored, rows=None),
    "simulate": _method(
        lambda m, b, **k: _by_target(m, m.simulate(b.X, 0, **k), b.X), rows="priced", **_RANDOM
    ),
    "forecast": _priced(
        lambda m, b, **k: m.forecast(b.renewals, (), n_paths=20, **_SEEDED, **k).to_frame()
    ),
    "summary": _method(_summary, rows=None, varies_with=("base",)),
    "terms_": _method(lambda m, b: m.terms_.set_index(["target", "term"])["edf"], rows=None),
    "trend_": _method(
        lambda m, b: pd.DataFrame(m.trend_, m.target_names_), lambda model: model.trend, rows=None
    ),
    "importances_": _method(lambda m, b: pd.Series(m.importances_, m.feature_names_in_), rows=None),
    "predict_proba": _priced(
        lambda m, b, **k: _probabilities(m, m.predict_proba(b.some.X, **k), b.some.X), counts
    ),
    "predict_log_proba": _priced(
        lambda m, b, **k: pd.DataFrame(m.predict_log_proba(b.X, _HISTORY, **k), b.X.index), counts
    ),
    "predict_distribution": _priced(
        lambda m, b, **k: _distribution(m.predict_distribution(b.X, **k), b.X), counts
    ),
    # A cover that is not in force is given the exposure 1, in whatever unit.
    "experience_factor": _priced(
        lambda m, b, **k: _by_target(m, m.experience_factor(b.X, **k), b.X).where(
            b.X[EXPOSURES].set_axis(TARGETS, axis=1).gt(0).all(axis=1), 1.0, axis=0
        ),
        counts,
    ),
    "autocovariance": _method(
        lambda m, b, **k: np.trace(m.autocovariance(b.X, **k), axis1=-2, axis2=-1).sum(),
        lambda model: hasattr(model, "autocovariance") and model.order == 1,
        rows="priced",
    ),
    "t_plot_values": _method(
        lambda m, b, **k: m.t_plot_values(b.X, b.y, 0, **k), has_whole_histories, **_RANDOM
    ),
    "predict_quantile": _priced(
        lambda m, b, **k: _by_target(m, m.predict_quantile(b.X, 0.9, **k), b.X),
        has("predict_quantile"),
    ),
    "predict_cdf": _method(
        lambda m, b, **k: _by_target(m, m.predict_cdf(b.X, b.y, **k), b.X),
        has("predict_cdf"),
        by_row=True,
    ),
}

#: All else, by its path under ``skcount``.
_TOOLS = {
    "skcount.predict_distribution": Call(
        lambda m, b, **k: _distribution(skcount.predict_distribution(m, b.X, y=b.y, **k), b.X),
        by_row=True,
    ),
    "skcount.save_model": Call(_saved, always, rows=None),
    "skcount.add_lags": Call(_add_lags, model=None, by_row=True),
    "skcount.build_panel": Call(_build_panel, model=None, by_row=True),
    "preprocessing.BoostedRates.fit": Call(_boosted_rates, model=None, weighs=True, refits=True),
    "preprocessing.BoostedRates.fit_transform": Call(
        _cross_fitted_rates, model=None, weighs=True, by_row=True, refits=True
    ),
    **{f"metrics.{n}": Call(_on_rows(getattr(metrics, n)), weighs=True) for n in _MEASURES},
    **{f"metrics.{n}": Call(_on_rows(getattr(metrics, n)), weighs=True) for n in _SCORERS},
    **{
        f"metrics.{n}": Call(_on_rows(getattr(metrics, n)), weighs=True, rtol=1e-4) for n in _RANKED
    },
    "metrics.make_count_scorer": Call(
        _on_rows(metrics.make_count_scorer("gini", target="total")), weighs=True
    ),
    "metrics.frequency_table": Call(_frequencies(metrics.frequency_table), weighs=True),
    "metrics.goodness_of_fit": Call(_goodness_of_fit, weighs=True),
    "metrics.actual_vs_expected": Call(
        _on_rows(metrics.actual_vs_expected, "age", n_bins=4), weighs=True, units=_FREQUENCIES
    ),
    "metrics.quantile_residuals": Call(
        _on_rows(metrics.quantile_residuals, **_SEEDED), always, **_RANDOM
    ),
    "model_selection.PanelSplit.split": Call(_panel_split, model=None, rows="priced"),
    "model_selection.compare_models": Call(_compare, weighs=True, refits=True),
    "model_selection.cross_val_predict_proba": Call(
        _out_of_fold, weighs=True, by_row=True, refits=True
    ),
    "inference.describe_panel": Call(
        _raw(inference.describe_panel), model=None, units={"exposure": 1, "frequency": -1}
    ),
    "inference.dependence_tests": Call(
        lambda m, b, **k: _pairs(inference.dependence_tests(b.y, n_resamples=9, **k))["statistic"],
        model=None,
    ),
    "inference.likelihood_ratio_test": Call(
        _likelihood_ratio, is_a_plain_maximum, rows=None, refits=True
    ),
    "inference.omega_bounds": Call(
        lambda m, b, **k: _pairs(inference.omega_bounds(m, b.X, **k)), is_coupled, rows="priced"
    ),
    "inference.t_plot_test": Call(
        _on_rows(inference.t_plot_test, **_SEEDED), has_whole_histories, **_RANDOM
    ),
    "inference.term_tests": Call(lambda m, b: inference.term_tests(m), always, rows=None),
    "ratemaking.Tariff.fit": Call(_fitted_tariff, weighs=True, refits=True),
    "ratemaking.Tariff.predict": Call(_tariff_premiums, by_row=True),
    "ratemaking.Tariff.price": Call(_tariff_prices, by_row=True),
    "ratemaking.Tariff.score": Call(_checks_in_money, weighs=True),
    "ratemaking.Tariff.clear_history": Call(
        lambda m, b: _updated_tariff(m, b, is_cleared=True), rows=None
    ),
    "ratemaking.Tariff.update": Call(_updated_tariff, by_row=True),
    "ratemaking.compare_premiums": Call(_compared_premiums, model=None),
    "ratemaking.backtest": Call(_on_rows(ratemaking.backtest, n_periods=1), refits=True),
    "ratemaking.check_prices": Call(_on_rows(ratemaking.check_prices), weighs=True),
    "ratemaking.explain": Call(
        lambda m, b, **k: ratemaking.explain(m, b.X, **k).drop(columns="experience"),
        is_a_product,
        rows="priced",
        by_row=True,
        varies_with=("base",),
        units={"exposure": 1, "base_rate": -1},
    ),
    "ratemaking.loaded_premiums": Call(_loaded_premiums, rows="priced", by_row=True),
    "ratemaking.portfolio_distribution": Call(_portfolio),
    "ratemaking.premium_table": Call(_premium_table, rows=None),
    "ratemaking.price_book": Call(_price_book, by_row=True),
    "ratemaking.rating_table": Call(
        _rating_table, is_a_product, weighs=True, varies_with=("base",), units={"exposure": 1}
    ),
    "ratemaking.relativities": Call(
        lambda m, b: ratemaking.relativities(m), always, rows=None, varies_with=("base",)
    ),
}

#: The displays' ``from_estimator``, by class.
_DISPLAYS = {
    "BacktestDisplay": Call(
        _on_rows(plotting.BacktestDisplay.from_estimator, n_periods=1), refits=True
    ),
    "DecileDisplay": Call(
        _on_rows(plotting.DecileDisplay.from_estimator, n_bins=7), weighs=True, units=_FREQUENCIES
    ),
    "DoubleLiftDisplay": Call(
        lambda m, b, **k: plotting.DoubleLiftDisplay.from_estimator(
            m, _rival(m, b), b.X, b.y, names=("expected", "predicted"), n_bins=7, **k
        ),
        weighs=True,
        units=_FREQUENCIES,
    ),
    "FrequencyDisplay": Call(_frequencies(plotting.FrequencyDisplay.from_estimator), weighs=True),
    "JointProbabilityDisplay": Call(
        lambda m, b, **k: plotting.JointProbabilityDisplay.from_estimator(
            m, b.X, targets=TARGETS, max_count=2, **k
        ),
        rows="priced",
    ),
    "LorenzDisplay": Call(_on_rows(plotting.LorenzDisplay.from_estimator), weighs=True),
    "OneWayDisplay": Call(
        _on_rows(plotting.OneWayDisplay.from_estimator, "zone"), weighs=True, units=_FREQUENCIES
    ),
    "PPPlotDisplay": Call(
        _on_rows(plotting.PPPlotDisplay.from_estimator, **_SEEDED), always, **_RANDOM
    ),
    "PremiumPathDisplay": Call(
        lambda m, b, **k: plotting.PremiumPathDisplay.from_estimator(
            m, b.profiles[:1], _HISTORY, exposure=b.year, exposure_lag=b.year, **k
        ),
        rows=None,
    ),
    "RelativityDisplay": Call(
        _on_rows(plotting.RelativityDisplay.from_estimator),
        always,
        weighs=True,
        varies_with=("base",),
        units={"exposure": 1},
    ),
    "ResidualQQDisplay": Call(
        _on_rows(plotting.ResidualQQDisplay.from_estimator, **_SEEDED), always, **_RANDOM
    ),
    "TPlotDisplay": Call(
        _on_rows(plotting.TPlotDisplay.from_estimator, **_SEEDED), has_whole_histories, **_RANDOM
    ),
}


def _rival(model, book):
    """A Poisson regression with stated rates, which reads the same columns as ``model``."""
    roles = ["id_col", "time_col", "exposure_col", "lag_cols", "exposure_lag_cols", "split_periods"]
    options = {name: getattr(final_estimator(model), name) for name in roles}
    rival = skcount.SarmanovGLM(margins="poisson", dependence="none", **options)
    rival.set_fitted_params(
        intercept=np.log([0.9 / book.year, 1.1 / book.year]),
        coef=[[0.3], [0.1]],
        feature_names=["age"],
        target_names=TARGETS,
    )
    return make_pipeline(FunctionTransformer(lambda X: X.drop(columns=["urban", "zone"])), rival)


CALLS = _METHODS | _TOOLS | {f"plotting.{n}.from_estimator": c for n, c in _DISPLAYS.items()}


#: Every estimator's own methods are tried on every case. The other tools read a model through its
#: distributions alone, so they are tried on these cases: one of each class, and the variants.
EVERY_KIND = [*zoo.CLASSES, *(case for case in books.CASES if "-" in case)]
#: On these the tools are tried that fit models themselves, or that take none.
_REFITTED = ["mvnb", "glm-lags", "poisson_gamma-split", "inar-trend"]
#: Enough for what concerns only the reading of the rows, which all estimators share.
EVERY_INPUT = ["glm", "gb2", "glm-lags", "poisson_gamma-split", "inar-trend"]


def calls_for(case, tools_on=EVERY_KIND):
    """The calls to try on a case, by name."""
    model, calls = books.blank(case), {}
    for name, call in CALLS.items():
        cases = _REFITTED if call.refits or call.model is None else tools_on
        is_tried = case in cases or (call.model == "self" and not call.refits)
        if is_tried and call.applies(model):
            calls[name] = call
    return calls


def check_each(case, check, where=always, tools_on=EVERY_KIND):
    """Run ``check(call)`` on the case's calls that ``where`` picks, and report all that fail."""
    failures = []
    for name, call in calls_for(case, tools_on).items():
        try:
            if where(call):
                check(call)
        except (Exception, pytest.fail.Exception) as error:
            failures.append(f"{name}: {type(error).__name__}: {error}")
    assert not failures, "\n".join(failures)
