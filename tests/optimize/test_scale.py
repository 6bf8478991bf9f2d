"""The paths that only large data take give the small data's answers. Timings are in benchmarks/."""

import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

from skcount import SarmanovGLM
from skcount._base.fitting import training
from skcount._data.reader import Data
from skcount._optimize import strategy
from skcount._optimize.sample import Sample
from skcount.exceptions import UnboundedEstimateWarning
from skcount.model_selection import PanelSplit, compare_models
from skcount.ratemaking import backtest
from tests import zoo


@pytest.mark.parametrize(
    "name", zoo.slow_for(["inar", "glm", "dynamic", "credibility"], "credibility", "dynamic")
)
def test_merging_equal_rows_or_histories_changes_nothing(name, monkeypatch):
    X, y = zoo.panel(name, 5000)
    X["age"], y, weights = np.sign(X["age"]) / 3, y.clip(upper=2), X.index % 3
    if name in zoo.FULL_HISTORY:
        X, y = zoo.panel(name, 300)
        copies = [X.assign(policy=X["policy"] + 1000 * k)[X["year"] < 2022 + k] for k in range(12)]
        y, X = y.loc[pd.concat(copies).index].to_numpy(), pd.concat(copies, ignore_index=True)
        weights = X["policy"] % 7
    model, sizes, merge = zoo.blank(name, cov_type="robust"), [], training.merge_equal_units
    monkeypatch.setattr(
        training, "merge_equal_units", lambda s: sizes.append(merge(s).n_rows) or merge(s)
    )
    merged = clone(model).fit(X, y, weights)
    assert sizes[0] < len(X) / 4
    monkeypatch.setattr(training, "merge_equal_units", lambda sample: sample)
    assert_allclose(
        merged.summary().iloc[:, :2], model.fit(X, y, weights).summary().iloc[:, :2], rtol=1e-6
    )


@pytest.fixture
def two_threads():
    """Under xdist BLAS has one thread, and a fit that failed to restore it would not show."""
    with threadpool_limits(2):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("name", ["inar", "dynamic_reverting"])
def test_the_pilot_sample_and_the_threads_change_nothing(name, monkeypatch):
    X, y = zoo.panel(name, 35_000)
    X["age"] += np.random.default_rng(0).normal(0, 0.01, len(X))
    X["rare"] = X.index.isin(y.index[y.min(axis=1) > 0][:2])
    pools = threadpool_info()
    serial, threaded = (zoo.blank(name, n_jobs=n).fit(X, y) for n in (None, 2))
    assert serial.summary().equals(threaded.summary()) and threadpool_info() == pools
    assert_array_equal(
        serial.pointwise_log_likelihood(X, y), threaded.pointwise_log_likelihood(X, y)
    )
    data = Data(None, y.to_numpy().T, None, None, None, None)
    assert strategy.pilot_sample(Sample(data), 20).n_rows < len(X) / 4
    monkeypatch.setattr(strategy, "pilot_sample", lambda sample, _: sample)
    plain = zoo.blank(name).fit(X, y)
    assert_allclose(serial.log_likelihood_, plain.log_likelihood_, rtol=1e-11)
    assert_allclose(serial.params_, plain.params_, atol=1e-3)
    assert_allclose(serial.summary()["std_error"], plain.summary()["std_error"], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["float32", "memmap", "sparse"])
def test_input_is_never_copied_whole(kind, tmp_path):
    rng, n_rows = np.random.default_rng(0), 400_000
    if kind == "sparse":
        level = rng.integers(0, 2000, n_rows)
        X = sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), level)))
        most = 300e6  # dense, it would take 6,400 MB
    else:
        X = rng.standard_normal((n_rows, 50), dtype=np.float32)
        most = 8 * X.size / 2
        if kind == "memmap":
            np.save(tmp_path / "X.npy", X.astype(float))
            X = np.load(tmp_path / "X.npy", mmap_mode="r")
    y = rng.poisson(0.5, n_rows)
    tracemalloc.start()
    means = SarmanovGLM(margins="poisson").fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < most
    assert_allclose(X.T @ (y - means), 0, atol=0.05)


@pytest.mark.parametrize(
    ("name", "m", "n_policies", "rtol"),
    zoo.slow_except(
        [
            ("dynamic", 2, 500, 1e-5),
            ("credibility", 2, 300, 1e-5),
            ("poisson_normal", 1, 150, 1e-3),
        ],
        "poisson_normal",
    ),
)
def test_a_factor_with_many_levels_equals_its_one_hot_coding(name, m, n_policies, rtol):
    """The last model's Hessian comes from differences, which take other steps in the two fits."""
    X, y = zoo.panel(name.replace("dynamic", "dynamic_reverting"), n_policies, m=m)
    moves = (X["policy"] % 9 == 0) & (X["year"] > 2021)
    zone = pd.Categorical((X["policy"] + moves) % 70)
    options = {"alpha": 1e-3, "cov_type": "robust"}
    coded = zoo.blank(name, **options).fit(X.assign(age=X["age"] + 50, zone=zone), y)
    dummies = pd.get_dummies(zone, prefix="zone", prefix_sep="=")  # under alpha, of every level
    dense = zoo.blank(name, **options).fit(X.assign(age=X["age"] + 50).join(dummies), y)
    (base,) = set(dummies) - set(coded.coef_names_)
    restate = pd.DataFrame(np.eye(len(dense.params_)), dense.params_.index, dense.params_.index)
    for target in y:
        restate.loc[f"intercept[{target}]", f"coef[{target}, {base}]"] = 1
        levels = restate.index.str.startswith(f"coef[{target}, zone")
        restate.loc[levels, f"coef[{target}, {base}]"] = -1
    restate = restate.loc[coded.params_.index]
    errors = np.sqrt(np.diag(restate @ dense.cov_params_ @ restate.T))
    assert_allclose(coded.params_, restate @ dense.params_, rtol=1e-5, atol=1e-7)
    assert_allclose(coded.summary()["std_error"].fillna(0), errors, rtol=rtol, atol=1e-7)


@pytest.mark.parametrize(
    "name",
    zoo.slow_except(["inar", "glm", "dynamic", "poisson_normal", "credibility"], "glm"),
)
def test_warm_start_cuts_the_iterations_along_a_path(name):
    X, y = zoo.panel(name, 300)
    X["age"] += 10
    warm, counts = zoo.blank(name, warm_start=True, alpha=0.1).fit(X, y), []
    for alpha in (0.03, 0.01, 0.003):
        cold = zoo.blank(name, alpha=alpha).fit(X, y)
        counts.append([warm.set_params(alpha=alpha).fit(X, y).n_iter_, cold.n_iter_])
        assert_allclose(warm.params_, cold.params_, atol=1e-4)
    assert np.divide(*np.sum(counts, axis=0)) < 0.7
    assert warm.fit(X.drop(columns="urban"), y).coef_.shape == (2, 1)


@pytest.mark.parametrize("shift", [-2000, 50, 500])
@pytest.mark.parametrize("name", zoo.slow_except(["glm", "inar", "dynamic"], "glm"))
def test_a_warm_start_on_other_data_reaches_the_cold_optimum(name, shift):
    X, y = zoo.panel(name)
    model = zoo.blank(name, warm_start=True).fit(X, y)
    expected = model.log_likelihood_
    assert_allclose(model.fit(X.assign(age=X["age"] + shift), y).log_likelihood_, expected)


def test_a_warm_start_leaves_a_level_that_had_no_claims():
    X, y = zoo.panel("glm", 400)
    X["rare"] = X["policy"] < 2
    with pytest.warns(UnboundedEstimateWarning):
        model = zoo.blank("glm", warm_start=True).fit(X, y.mask(X["rare"], 0))
    y = y.mask(X["rare"], 1)
    assert_allclose(model.fit(X, y).log_likelihood_, zoo.blank("glm").fit(X, y).log_likelihood_)


def test_verbose_prints_a_line_per_iteration(capsys):
    model = zoo.blank("inar", verbose=1).fit(*zoo.panel("inar"))
    first, *iterations, errors, last = capsys.readouterr().out.splitlines()
    assert [f"iteration {i + 1:3d}" in line for i, line in enumerate(iterations)] == [
        True
    ] * model.n_iter_
    assert f"{model.n_params_} parameters" in first and "standard errors" in errors
    assert last.endswith(f"{model.log_likelihood_:,.2f}")


@pytest.mark.parametrize("n_jobs", zoo.slow_for([None, 2], 2))
def test_comparisons_and_backtests_count_their_fits(capsys, n_jobs):
    X, y = zoo.panel("inar")
    models = {"a": zoo.blank("glm", order=0), "b": zoo.blank("inar", thinning="none")}
    quiet = compare_models(models, X, y), backtest(models["b"], X, y, n_periods=2)
    assert not capsys.readouterr().out
    with joblib.parallel_config(backend="threading"):
        assert compare_models(models, X, y, verbose=1, n_jobs=n_jobs).equals(quiet[0])
        assert backtest(models["b"], X, y, n_periods=2, verbose=1).equals(quiet[1])
    lines = [line.partition("] ")[2] for line in capsys.readouterr().out.splitlines()]
    assert lines[:3] == ["1 of 2: a, all rows", "2 of 2: b, all rows", "1 of 6: a, fold 1"]
    assert lines[7:] == ["6 of 6: b, fold 3", "1 of 2: period 2022", "2 of 2: period 2023"]


@pytest.mark.slow
def test_search_on_a_dask_cluster():
    X, y = zoo.panel("inar", 200)
    grid = {"margins": ["poisson", "negbin"], "dependence": ["none", "sarmanov"]}
    search = GridSearchCV(zoo.blank("inar"), grid, cv=PanelSplit("year", 2))
    serial = search.fit(X, y).cv_results_["mean_test_score"]
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        search.set_params(n_jobs=-1).fit(X, y)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2 and sum(executed.values()) > 0
    assert_allclose(search.cv_results_["mean_test_score"], serial, rtol=1e-12)
