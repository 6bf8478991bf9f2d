"""The warnings that end a fit whose estimates the user should not take as they stand."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcount._base.fitted import AT_LIMIT, LIMIT_BINDS, NO_PAST, UNBOUNDED, Fitted
from skcount._fitting.partitioned import AnySample
from skcount._fitting.sample import Sample
from skcount._warn import warn
from skcount.exceptions import UnboundedEstimateWarning


def warn_of_doubts(fitted: Fitted, sample: AnySample, estimator: str) -> None:
    if not fitted.statistics["converged"]:
        warn(
            f"{estimator} stopped short of the optimum after {fitted.statistics['n_iter']} "
            "iterations. Raise max_iter, or simplify the model (fewer features, or a larger "
            "alpha).",
            ConvergenceWarning,
        )
        return
    cautions = [
        _open_parameters(fitted, sample),
        fitted.model.caution(fitted.values, fitted.targets),
    ]
    if any(cautions):
        warn("\n".join(filter(None, cautions)), UnboundedEstimateWarning)


def _open_parameters(fitted: Fitted, sample: AnySample) -> str:
    """What the user should be told of parameters that the data leave open, if anything."""
    labels, targets, sentences = fitted.params().index, fitted.targets, []
    has_claims = sample.reduce(lambda own: np.array([(own.in_use(y) > 0).any() for y in own.y]))
    empty = [*compress(targets, ~has_claims)]
    if empty:
        sentences.append(
            f"There are no claims at all for {_some(empty)}, so nothing can be learned about "
            "them. Drop such a target, or add it to another."
        )
    noted = {
        note: [
            label
            for label, own in zip(labels, fitted.diagnostics.notes, strict=True)
            if own == note and not any(f"[{t}," in label or f"[{t}]" in label for t in empty)
        ]
        for note in (UNBOUNDED, AT_LIMIT, LIMIT_BINDS, NO_PAST)
    }
    if noted[UNBOUNDED]:
        sentences.append(
            f"There is no finite estimate of {_some(noted[UNBOUNDED])}. The usual cause is a "
            "factor level or a group of rows with no claims, whose premium is then nearly 0 "
            "(or, for zero_intercept, no extra zeros). "
            "Merge rare levels, or set alpha above 0."
        )
    if noted[AT_LIMIT]:
        sentences.append(
            f"The estimate of {_some(noted[AT_LIMIT])} ran to a limit, beyond which the "
            "likelihood hardly changes. A simpler family fits as well, and such a value means "
            "little by itself."
        )
    if noted[LIMIT_BINDS]:
        sentences.append(
            f"The estimate of {_some(noted[LIMIT_BINDS])} ran to a limit while the likelihood was "
            "still rising. The predictions depend on that limit: compare another family."
        )
    if sample.design.lag_regressors is not None and not sample.reduce(Sample.has_past, max):
        noted[NO_PAST] = ["the lags' coefficients"]
    if noted[NO_PAST]:
        sentences.append(
            f"No row has a known past, so {_some(noted[NO_PAST])} could not be estimated and "
            "are left out of the model. Fit to two periods or more."
        )
    return "\n".join(sentences)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
