"""The holdout measures as scikit-learn scorers, which receive routed row inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sklearn.utils.metadata_routing import MetadataRequest

from skcount._composite import unwrap
from skcount._evaluation import Evaluation, choose
from skcount._inputs.roles import OPTIONS
from skcount.metrics._holdout import MEASURES, measure


@dataclass(frozen=True)
class CountScorer:
    """An object and not a function, since routing sends a plain callable no metadata."""

    measure: str
    target: Any = None

    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None, **row_inputs: Any
    ) -> float:
        if self.measure == "log_likelihood" and self.target is None:
            estimator, X = unwrap(estimator, X)
            return float(estimator.score(X, y, sample_weight, **row_inputs))
        evaluation = Evaluation(estimator, X, y, row_inputs, sample_weight)
        targets = evaluation.targets
        labels = targets if self.target is None else [choose(self.target, targets)]
        value = float(measure(self.measure, evaluation, labels).mean())
        return value if self.measure == "log_likelihood" else -value

    def _accept_sample_weight(self) -> bool:
        """A search with several scorers asks each of them this."""
        return True

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=type(self).__name__)
        for name in (*OPTIONS, "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request


def make_count_scorer(measure: str, *, target: str | int | None = None) -> CountScorer:
    """A scorer for ``scoring=``. Higher is better, so the losses are negated.

    Parameters
    ----------
    measure : str
        A column of `holdout_scores`: ``"log_likelihood"``, ``"squared_error"``,
        ``"absolute_error"``, ``"ranked_probability_score"`` or ``"poisson_deviance"``.
    target : str or int, optional
        One target, or ``"total"``. By default the log-likelihood is the joint one, and a loss is
        averaged over the targets.

    Returns
    -------
    callable
        ``scorer(model, X, y, sample_weight=None, **row_inputs)``. Under metadata routing it
        requests the weights and the row inputs.
    """
    if measure not in MEASURES:
        raise ValueError(f"measure must be one of {[*MEASURES]}, not {measure!r}.")
    return CountScorer(measure, target)


log_likelihood_scorer = make_count_scorer("log_likelihood")
neg_squared_error_scorer = make_count_scorer("squared_error")
neg_absolute_error_scorer = make_count_scorer("absolute_error")
neg_ranked_probability_scorer = make_count_scorer("ranked_probability_score")
neg_poisson_deviance_scorer = make_count_scorer("poisson_deviance")
