"""The holdout measures as scikit-learn scorers, which receive routed row inputs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest

from skcount._base.meta_estimators import route_to_estimator
from skcount._data.validation.roles import ROLE_OPTIONS
from skcount.metrics._evaluation import Evaluation, target_label
from skcount.metrics._holdout import MEASURES, measure
from skcount.metrics._lift import gini_of

_METADATA = (*ROLE_OPTIONS, "sample_weight")


@dataclass(unsafe_hash=True)
class CountScorer:
    """A scorer for ``scoring=``, as `make_count_scorer` builds one. Higher is better.

    It is an object and not a function, since routing sends a plain callable no metadata.
    """

    measure: str
    target: Any = None
    #: The requests that are not the default, True.
    requests: tuple[tuple[str, bool | str | None], ...] = field(default=(), hash=False, repr=False)

    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None, **row_inputs: Any
    ) -> float:
        if self.measure == "log_likelihood" and self.target is None:
            weights = {} if sample_weight is None else {"sample_weight": sample_weight}
            estimator, X, inputs = route_to_estimator(estimator, X, row_inputs | weights)
            return float(estimator.score(X, y, **inputs))
        evaluation = Evaluation(estimator, X, y, row_inputs, sample_weight)
        targets = evaluation.targets
        labels = targets if self.target is None else [target_label(self.target, targets)]
        if self.measure == "gini":
            return float(np.mean([gini_of(evaluation, label) for label in labels]))
        value = float(measure(self.measure, evaluation, labels).mean())
        return value if self.measure == "log_likelihood" else -value

    def _accept_sample_weight(self) -> bool:
        """A search with several scorers asks each of them this."""
        return True

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """As for scikit-learn's scorers: True, False, None or an alias, by name of the metadata."""
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "This method is only available when metadata routing is enabled. Call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        if unknown := requests.keys() - _METADATA:
            raise TypeError(f"Unexpected metadata {sorted(unknown)}; it takes {[*_METADATA]}.")
        changed = replace(self, requests=(*(dict(self.requests) | requests).items(),))
        changed.get_metadata_routing()  # refuses a bad alias
        self.requests = changed.requests
        return self

    def get_metadata_routing(self) -> Any:
        """The weights and the row inputs that routing should send to this scorer."""
        request = MetadataRequest(owner=type(self).__name__)
        for name in _METADATA:
            request.score.add_request(param=name, alias=dict(self.requests).get(name, True))
        return request


def make_count_scorer(measure: str, *, target: str | int | None = None) -> CountScorer:
    """A scorer for ``scoring=``. Higher is better, so the losses are negated.

    Parameters
    ----------
    measure : str
        A column of `holdout_scores`: ``"log_likelihood"``, ``"squared_error"``,
        ``"absolute_error"``, ``"ranked_probability_score"`` or ``"poisson_deviance"``. Or
        ``"gini"``.
    target : str or int, optional
        One target, or ``"total"``. By default the log-likelihood is the joint one, and any other
        measure is averaged over the targets.

    Returns
    -------
    callable
        ``scorer(model, X, y, sample_weight=None, **row_inputs)``. Under metadata routing it
        requests the weights and the row inputs, unless its ``set_score_request`` says otherwise.
    """
    if measure not in (known := [*MEASURES, "gini"]):
        raise ValueError(f"measure must be one of {known}, not {measure!r}.")
    return CountScorer(measure, target)


log_likelihood_scorer = make_count_scorer("log_likelihood")
neg_squared_error_scorer = make_count_scorer("squared_error")
neg_absolute_error_scorer = make_count_scorer("absolute_error")
neg_ranked_probability_scorer = make_count_scorer("ranked_probability_score")
neg_poisson_deviance_scorer = make_count_scorer("poisson_deviance")
gini_scorer = make_count_scorer("gini")
