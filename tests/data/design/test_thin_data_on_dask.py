"""What a fit finds in thin data does not depend on where the rows lie."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcount import SarmanovGLM
from tests.data.dask_frames.conftest import as_dask
from tests.data.design.test_thin_data import BY_KIND, shares, vehicles


@pytest.mark.slow
def test_partitions_give_the_same_estimates_errors_spans_and_warnings():
    X, y = vehicles(1000)
    X = X.join(shares()[0].round(5)).assign(fleet=X.index // 4, zone=X.index // 8)
    X["use"] = np.select([X["fleet"] == 3, X["fleet"] == 4], ["rare", "idle"], "usual")
    hidden = np.random.default_rng(0).gamma(3.0, 1 / 3, (2, len(X)))
    y = (y * hidden[0] * hidden[1, X["zone"]]).round() * (X["use"] != "idle")
    y = pd.DataFrame({"fire": y})
    model = SarmanovGLM(id_col="fleet", cov_type="robust", shrink=["zone"], **BY_KIND)
    with pytest.warns(UserWarning) as expected:
        in_memory = clone(model).fit(X, y)
    with pytest.warns(UserWarning) as found, dask.config.set(scheduler="sync"):
        model.fit(*as_dask(X, y))
    messages = [str(warning.message) for warning in expected]
    assert [str(warning.message) for warning in found] == messages
    assert "but for rounding" in messages[0] and "where use=idle" in messages[1]
    for fitted in (model, in_memory):
        assert fitted.get_fitted_params()["inputs"]["span_ends"] == [[[40, 1], [159, 4]]]
    found, expected = (
        fitted.summary().query("note != 'no finite estimate'") for fitted in (model, in_memory)
    )
    assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], atol=1e-6)
