import numpy as np
import pytest

from skcount._estimators import credibility
from skcount._optimize.cholesky import CholeskyPoint
from skcount._optimize.strategy import Optimizer


class Captured(Exception):
    pass


@pytest.fixture
def objective_of(monkeypatch):
    """Gives the objective that a fit would maximise, and a point inside its bounds."""

    # The filter's Hessian is that of the integral, not of a coarse rule.
    monkeypatch.setattr(credibility, "nodes_for", lambda sigma: 121)

    def stop(self, objective, x, warm):
        raise Captured(objective, x)

    def stop_at_root(self, search, hessian):
        raise Captured(self.objective, self.x)

    def capture(model, X, y, **keywords):
        with monkeypatch.context() as patch, pytest.raises(Captured) as caught:
            patch.setattr(Optimizer, "maximise", stop)
            patch.setattr(Optimizer, "approach_on_pilot", lambda self, objective, x: (x, None))
            patch.setattr(CholeskyPoint, "solve", stop_at_root)
            model.fit(X, y, **keywords)
        objective, x = caught.value.args
        return objective, x + np.random.default_rng(0).uniform(0.02, 0.08, len(x))

    with np.errstate(all="ignore"):
        yield capture
