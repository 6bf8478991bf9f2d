"""Next period's prices for a whole book, in memory or left on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.meta_estimators import predictor_of, route_to_count_estimator
from skcount._base.prediction.rows import joint_distribution
from skcount._data.dask_frames.frames import (
    Frames,
    Partition,
    as_frame,
    categories_of,
    row_names,
    with_categories,
    without_categories,
)
from skcount._data.dask_frames.shuffle import (
    ID,
    ORIGIN,
    Packing,
    in_order,
    plain_ids,
    shuffle_as_pickles,
)
from skcount._data.dask_frames.tasks import OnCluster, on_worker, task
from skcount._data.reader import Data
from skcount._data.validation.roles import with_total
from skcount._data.validation.table import as_pandas, is_dask, with_new_columns
from skcount.exceptions import NoHistoryWarning, ReplacedHistoryWarning
from skcount.ratemaking._premiums import PremiumPrinciple


def price_book(
    model: Any,
    X: Any,
    *,
    past: tuple[Any, Any] | None = None,
    claim_cost: Any = None,
    claim_cost_variance: Any = 0.0,
    principle: str = "expected_value",
    loading: float = 0.0,
) -> Any:
    """Each row's expected claims and premiums, given its subject's past.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
        It is not changed.
    X : data frame or Dask frame
        The rows to price, with the row inputs as columns.
    past : (X, y), optional
        Observed rows, taken in as by ``update``. They are Dask frames if ``X`` is one.
    claim_cost, claim_cost_variance, principle, loading
        As in `loaded_premiums`. For a Dask frame, a cost that varies by row is a fitted regressor.

    Returns
    -------
    DataFrame, or a lazy Dask frame
        The columns of ``X``, and ``expected_<target>``; with a ``claim_cost``, also
        ``premium_<target>`` and ``premium_total``. With a ``past``, or where a row's price needs
        the other rows of its split period, Dask shuffles the rows by id: use the result's own
        columns then, since its rows no longer line up with those of ``X``.
    """
    if claim_cost is None and (loading or np.any(claim_cost_variance != 0)):
        raise ValueError("A loading or a claim_cost_variance needs a claim_cost, which may be 1.")
    if past is not None and not (isinstance(past, tuple | list) and len(past) == 2):
        raise ValueError("past must be the pair (X, y) of the observed rows.")
    if any(is_dask(part) != is_dask(X) for part in past or ()):
        raise ValueError("X and both parts of past must all be Dask frames, or none of them.")
    pricer = _Pricer(model, PremiumPrinciple(principle, loading, claim_cost, claim_cost_variance))
    if not is_dask(X):
        return pricer.prices(as_pandas(X), past and pricer.read_past(*past))
    n_targets = len(route_to_count_estimator(model, None, {}).estimator.target_names_)
    for name, cost in (("claim_cost", claim_cost), ("claim_cost_variance", claim_cost_variance)):
        if not _suits_any_rows(cost, n_targets):
            raise ValueError(
                f"For a Dask frame, {name} must be a number or a fitted regressor, or one of them "
                "for each target. To use a column of costs, multiply the expected claims by it."
            )
    pricer, frames = deepcopy(pricer), Frames.of({}, X=X)  # the result is lazy, and models change
    assert frames is not None
    first, past_frames = pricer.read_partition(frames.first), None
    if past is not None and first.is_timed and first.lags is None:
        past_frames = Frames.of({}, X=past[0], y=past[1])
    if past_frames or (first.is_timed and predictor_of(model).needs_whole_periods):
        return _price_by_subject(pricer, frames, past_frames)
    price_partition = partial(_without_history_warning, pricer.price_partition)
    return frames.map_rows(price_partition, _like(pricer.price_partition(frames.first), frames))


def _like(prices: pd.DataFrame, frames: Frames) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """A function that gives empty rows of ``X`` the columns that ``prices`` has added."""
    added = dict.fromkeys(prices.columns[frames.first.X.shape[1] :], np.zeros(0))
    return lambda X: X.assign(**added)


def _suits_any_rows(cost: Any, n_targets: int) -> bool:
    """Whether ``cost`` applies to any set of rows, as it must for a Dask frame.

    Values by row do not, since they would be read anew against each partition.
    """
    if is_dask(cost):
        return False
    if isinstance(cost, Mapping):
        cost = list(cost.values())
    is_list = isinstance(cost, list | tuple) or getattr(cost, "ndim", 0) == 1
    if is_list and len(cost) > n_targets:
        return False
    entries = cost if is_list else [cost]
    return all(
        hasattr(entry, "predict") or not pd.api.types.is_list_like(entry) for entry in entries
    )


@dataclass(frozen=True)
class _Pricer:
    """Prices a frame in memory, which may be one partition of a Dask frame."""

    model: Any
    principle: PremiumPrinciple

    def prices(self, X: Any, past: Data | None) -> pd.DataFrame:
        estimator, features, _ = route_to_count_estimator(self.model, X, {})
        predictor = predictor_of(estimator)
        if past is not None:
            predictor = predictor.updated(past)
        rows = predictor.with_past(predictor.read(features, None, {}))
        joint = joint_distribution(rows, predictor.fitted.schema)
        names = joint.target_names
        columns = {f"expected_{k}": mean for k, mean in zip(names, joint.mean().T, strict=True)}
        if self.principle.claim_cost is not None:
            premiums = self.principle.premiums(joint, X).T
            columns |= {f"premium_{k}": v for k, v in zip(with_total(names), premiums, strict=True)}
        return with_new_columns(X, columns)

    def read_past(self, X: Any, y: Any) -> Data:
        estimator, features, _ = route_to_count_estimator(self.model, X, {})
        return predictor_of(estimator).read(features, y, {}, with_keys=True, keys_beside_lags=True)

    def read_partition(self, rows: Partition, **needs: bool) -> Data:
        estimator, features, _ = route_to_count_estimator(self.model, rows.X, {})
        features = pd.DataFrame(as_pandas(features))
        return predictor_of(estimator).read_partition(replace(rows, X=features), **needs)

    def price_partition(self, rows: Partition) -> pd.DataFrame:
        id_col = route_to_count_estimator(self.model, None, {}).estimator.id_col
        return self.prices(rows.with_row_names(id_col).X, None).set_axis(rows.X.index)


def _without_history_warning(work: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    """Call ``work`` on a worker, ignoring `NoHistoryWarning`.

    The client has already warned if the model lacks a history, or else has a past to give it.
    """
    with on_worker(ignored=NoHistoryWarning):
        return work(*arguments)


def _price_by_subject(pricer: _Pricer, new: Frames, past: Frames | None) -> Any:
    """Shuffle the rows by id, and price each partition from its own part of any ``past``."""
    read_past = partial(pricer.read_partition, with_keys=True, keys_beside_lags=True)
    first_past = None if past is None else read_past(past.first)
    schema = predictor_of(pricer.model).fitted.schema
    packing = Packing.of(schema, first_past or pricer.read_partition(new.first))

    def with_origin(rows: Partition) -> pd.DataFrame:
        keys, n_rows = pricer.read_partition(rows).keys, len(rows.X)
        assert keys is not None
        origin = dict(zip(ORIGIN, (np.full(n_rows, rows.number), np.arange(n_rows)), strict=True))
        if keys.id_column is not None:
            origin[ID] = plain_ids(keys.id_column, packing.has_text_ids)
        return without_categories(rows.X).assign(**origin)

    def price_shuffled(categories: Any, rows: Any, packed_past: Any = None) -> pd.DataFrame:
        if rows is None:
            return like(with_categories(empty, categories))
        rows = in_order(rows)
        names = row_names(*(rows[name].to_numpy() for name in ORIGIN), rows.get(ID))  # type: ignore[call-arg]
        X = with_categories(rows.drop(columns=[ID, *ORIGIN], errors="ignore"), categories)
        partition_past = None if packed_past is None else packing.unpack(packed_past)
        prices = _without_history_warning(pricer.prices, X.set_axis(names), partition_past)
        return prices.set_axis(rows.index)

    with on_worker(ignored=ReplacedHistoryWarning):  # the first rows may be only parts of periods
        like = _like(pricer.prices(new.first.X, first_past), new)
    empty = without_categories(new.empty)
    with_origin(new.first)  # so that ids of another type than the past's fail here
    sources = [new.partitions.map(with_origin)]
    if past is not None:
        sources.append(past.partitions.map(read_past).map(packing.pack))
    n_partitions, categories = max(len(rows.tasks) for rows in sources), categories_of(new)
    pairs = zip(*(shuffle_as_pickles(rows, n_partitions) for rows in sources), strict=True)
    tasks = [task(price_shuffled, categories, *pair) for pair in pairs]
    return as_frame(OnCluster(tasks), like(new.empty))
