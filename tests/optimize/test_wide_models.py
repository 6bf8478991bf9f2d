"""Cross-tabulations, sparse Hessians and their factors, against plain dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skcount import SarmanovGLM
from skcount._data.design import matrix
from skcount._data.design.blocks import Block, FactorBlock
from skcount._numerics.linalg import Cholesky
from skcount._optimize import chain_rule, objective
from tests import zoo


def tariff(n_rows, n_zones):
    rng = np.random.default_rng(0)
    levels = {"zone": n_zones, "make": 12, "fuel": 3, "use": 4}
    X = pd.DataFrame({k: pd.Categorical(rng.integers(0, n, n_rows)) for k, n in levels.items()})
    X = X.assign(age=rng.integers(18, 80, n_rows), weight=rng.normal(1500, 100, n_rows))
    rate = np.exp(np.sin(X["age"] / 15) + 0.1 * X["use"].astype(int)).to_numpy()
    return X, rng.poisson(rate[:, None] * rng.gamma(2, 0.5, (n_rows, 1)), (n_rows, 2))


@pytest.mark.parametrize(
    ("n_zones", "options"),
    [
        (20, {"interactions": [("fuel", "weight")]}),
        (300, {"interactions": [("fuel", "weight")]}),
        (100, {"interactions": [("zone", "age")]}),  # sparse columns without cells
        (100, None),  # no number but the ones
    ],
)
def test_a_block_of_factors_equals_its_dummy_columns(n_zones, options):
    X, y = tariff(5000, n_zones)
    X, model = X if options else X.drop(columns=["age", "weight"]), SarmanovGLM(**options or {})
    schema, data = model._reader(model._new_model()).read_training(X, y, None, {})
    columns = {"1": np.ones(len(X))}
    for name in schema.design_names:
        pieces = (piece.partition("=") for piece in name.split(":"))
        columns[name] = np.prod([X[k] == int(v) if v else X[k] for k, _, v in pieces], axis=0)
    rows, rng = np.arange(0, len(X), 3), np.random.default_rng(1)
    block, matrix = data.design.block(rows), np.array([*columns.values()], dtype=float)[:, rows]
    weights, coef = rng.normal(size=(6, len(rows))), rng.normal(size=(2, len(matrix)))
    assert isinstance(block, FactorBlock) and block.is_sparse == (n_zones > 20)
    assert_allclose(block.dense, matrix)
    assert_allclose(block.predictors(coef), coef @ matrix)
    for some in (weights[:2], weights):  # a pass for each, or one for all
        assert_allclose(block.project(some), some @ matrix.T, atol=1e-8)
        for each in (block, Block(matrix[:30])):
            part = matrix[: each.shape[0]]
            assert_allclose(each.grams(some), (part * some[:, None]) @ part.T, atol=1e-6)
    assert_allclose(block.gram(weights[0]), (matrix * weights[0]) @ matrix.T, atol=1e-6)
    assert_allclose(block.gram_diagonal(weights[0]), matrix**2 @ weights[0], atol=1e-6)
    assert_allclose(block.max_abs(), np.abs(matrix).max(axis=1))


@pytest.mark.slow
def test_a_fit_by_cells_and_sparse_hessians_equals_the_dense_one(monkeypatch):
    X, y = tariff(6000, 250)
    model, kinds, factor = SarmanovGLM(alpha=1e-3, smooth=["age"]), set(), Cholesky.of
    monkeypatch.setattr(Cholesky, "of", lambda m: kinds.add(sparse.issparse(m)) or factor(m))
    fast = model.fit(X, y).summary()
    assert True in kinds
    monkeypatch.setattr(chain_rule, "_MIN_SPARSE_SIZE", 10**6)
    monkeypatch.setattr(matrix, "_MIN_ROWS_FOR_CELLS", 10**6)
    monkeypatch.setattr(matrix, "_MAX_DENSE_LEVELS", 10**6)
    assert_allclose(fast.iloc[:, :2], model.fit(X, y).summary().iloc[:, :2], rtol=1e-4, atol=1e-6)


def test_the_factor_of_an_arrow_matrix():
    rng = np.random.default_rng(0)
    roots = [rng.normal(size=(k, k + 2)) for k in rng.integers(2, 4, 60)]
    inner = sparse.block_diag([root @ root.T + np.eye(len(root)) for root in roots]).toarray()
    cross = rng.normal(size=(4, len(inner)))
    matrix = np.block([[400 * np.eye(4), cross], [cross.T, inner]])
    order = rng.permutation(len(matrix))
    matrix, values = matrix[np.ix_(order, order)], rng.normal(size=len(matrix))
    factor = Cholesky.of(sparse.csr_array(matrix))
    assert len(factor.border) == 4
    assert_allclose(factor.inverse(), np.linalg.inv(matrix), atol=1e-12)
    assert_allclose(factor.solve_transposed(factor.solve(values)), np.linalg.solve(matrix, values))
    for place in (factor.inner[0], factor.border[0]):
        indefinite = matrix.copy()
        indefinite[place, place] = -1.0
        assert Cholesky.of(sparse.csr_array(indefinite)) is None


@pytest.mark.slow
def test_a_copula_hessian_from_fewer_draws_changes_no_result(monkeypatch):
    X, y = zoo.panel("copula", 400, m=1)
    exact = zoo.blank("copula", n_draws=256).fit(X, y)
    monkeypatch.setattr(objective, "_APPROXIMATION_ROWS", 0)
    rough = zoo.blank("copula", n_draws=256).fit(X, y)
    errors = [model.summary()["std_error"] for model in (rough, exact)]
    assert_allclose(rough.params_, exact.params_, atol=1e-5)
    assert_allclose(*errors, rtol=2e-3)
    assert not errors[0].equals(errors[1])
