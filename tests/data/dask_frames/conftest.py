from contextlib import contextmanager
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose


@contextmanager
def two_workers():
    """Two worker processes on loopback."""
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "silence_logs": 50}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with two_workers() as client:
        yield client


@pytest.fixture
def local():
    """The same tasks in this thread, for the many cases that need no second process."""
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "disk"}):
        yield


def cut(table, sizes):
    """A Dask frame whose partitions have these shares of the rows."""
    ends = np.round(np.cumsum([0, *sizes]) / sum(sizes) * len(table)).astype(int)
    parts = [dask.delayed(table.iloc[a:b]) for a, b in pairwise(ends)]
    return dd.from_delayed(parts, meta=table.iloc[:0])


def as_dask(X, y, sizes=(1, 0, 3, 2)):
    book = cut(pd.concat([X, y], axis=1), sizes)
    return book[list(X)], book[list(y)]


def assert_same_fit(mine, theirs):
    found, expected = mine.summary(), theirs.summary()
    assert found["note"].equals(expected["note"])
    assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], atol=1e-6, rtol=0)
    assert_allclose(mine.params_, theirs.params_, atol=1e-6, rtol=0)
    assert_allclose([mine.log_likelihood_, mine.aic_], [theirs.log_likelihood_, theirs.aic_])
    assert mine.fingerprint_ == theirs.fingerprint_ and mine.converged_
    assert mine.max_count_.tolist() == theirs.max_count_.tolist()
    assert_allclose(mine.importances_, theirs.importances_, atol=1e-6)
