"""Cross-validate the candidates side by side. One that fails is left out, with its reason."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from skcount._arrays import Array
from skcount._cli.candidates import Candidate
from skcount._cli.words import significant
from skcount._progress import Progress
from skcount._warn import redirected
from skcount.model_selection._folds import Dataset, Split
from skcount.model_selection._validation import row_scores, scores_table

#: What a fold's fit may leave ungained, in total log-likelihood. Models differ by far more.
_ENOUGH = 0.01
#: Scores closer than this are those of one model under two names, as with one target some are.
TIE = 1e-6


@dataclass(frozen=True)
class _Outcome:
    name: str
    #: `row_scores` for each fold; none if the model failed.
    scores: list[Array]
    #: Why the model cannot be chosen, if so.
    objection: str = ""


def _validate(candidate: Candidate, rows: Dataset, folds: Sequence[Split]) -> _Outcome:
    quick = {"cov_type": None, "warm_start": True, "tol": _ENOUGH / len(rows.X)}
    model, scores, objection = clone(candidate.estimator).set_params(**quick), [], ""
    said: list[str] = []
    try:
        with redirected(lambda message, _: said.append(message)):
            for train, test in folds:
                model.fit(rows[train].X, rows[train].y)
                objection = objection if model.converged_ else "A fit did not converge."
                scores.append(row_scores(model, rows[test]))
    except (ValueError, FloatingPointError, np.linalg.LinAlgError) as error:
        return _Outcome(candidate.name, [], str(error))
    if not all(np.isfinite(own).all() for own in scores):
        return _Outcome(candidate.name, [], "It takes some observed counts for impossible.")
    if any("Do not price" in message for message in said):
        objection = "Its means rest on a far tail that the data do not show."
    return _Outcome(candidate.name, scores, objection)


def compare(
    candidates: Sequence[Candidate],
    rows: Dataset,
    folds: Sequence[Split],
    n_jobs: int,
    progress: Progress,
) -> pd.DataFrame:
    """The scores of `compare_models` in the candidates' order, with any ``objection``."""
    # The last are the slowest, and would otherwise end alone on one core.
    jobs = (delayed(_validate)(candidate, rows, folds) for candidate in reversed(candidates))
    outcomes = {}
    for own in Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(jobs):
        outcomes[own.name], result = own, "left out"
        if own.scores:
            result = significant(np.mean([fold[0].mean() for fold in own.scores]), 5) + " a row"
        progress.say(f"model {len(outcomes)} of {len(candidates)}, {own.name}: {result}")
    objections = pd.Series({own.name: outcomes[own.name].objection for own in candidates})
    if (objections != "").all():
        raise ValueError(f"No model could be fitted. {objections.iloc[0]}")
    scored = {name: outcomes[name].scores for name in objections.index if outcomes[name].scores}
    table = scores_table([*scored.values()], rows, folds).set_axis(list(scored))
    return table.reindex(objections.index).assign(objection=objections)


def choose(table: pd.DataFrame) -> str:
    """The best model without an objection; of those that tie, the first and simplest."""
    scores = table["cv_score"][table["objection"] == ""]
    return str((scores > scores.max() - TIE).idxmax())
