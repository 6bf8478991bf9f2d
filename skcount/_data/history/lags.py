"""Each row's last few periods, and how their exposures compare with the row's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skcount._utils.arrays import Array, Selection, select

#: Exposures that differ by less than this share are equal but for rounding, as in a sum of parts.
_ROUNDING = 1e-9


def capped_ratio(part: Array, whole: Array) -> Array:
    """``min(1, part / whole)``: 0 if ``part`` is, and otherwise 1 if ``whole`` is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(part >= whole * (1.0 - _ROUNDING), 1.0 * (part > 0), part / whole)


def full_period(exposure: Array) -> Array:
    """The exposure assumed for a past period that has none given: the row's, but at least 1."""
    return np.asarray(np.maximum(exposure, 1.0))


@dataclass(frozen=True)
class Lags:
    """Past periods, most recent first. A period without cover is an unknown one."""

    #: ``(lags, m, n)``, NaN where unknown.
    counts: Array
    #: ``(lags, 1 or m, n)``; positive where the count is known, and of no meaning elsewhere.
    exposure: Array
    #: Whether the user gave no exposures for these periods, which then count as full ones.
    is_exposure_assumed: bool = False

    @classmethod
    def of(cls, counts: Array, exposure: Array) -> Lags:
        """From ``counts`` that may be 0 where ``exposure`` is 0; those become NaN, in place."""
        if not (exposure > 0).all():
            np.copyto(counts, np.nan, where=~(exposure > 0))
        return cls(counts, np.broadcast_to(exposure, (len(counts), *exposure.shape[1:])))

    @classmethod
    def of_full_periods(cls, counts: Array, exposure: Array) -> Lags:
        """Lags whose exposures are not given, for rows or periods with this ``exposure``."""
        return replace(cls.of(counts, full_period(exposure)[None]), is_exposure_assumed=True)

    def for_periods(self, exposure: Array) -> Lags:
        """These lags as the past of whole periods, in which the rows have this total exposure."""
        return self.of_full_periods(self.counts, exposure) if self.is_exposure_assumed else self

    @classmethod
    def none_known(cls, n_lags: int, m: int, n_rows: int) -> Lags:
        return cls(np.broadcast_to(np.nan, (n_lags, m, n_rows)), np.zeros((n_lags, 1, n_rows)))

    def __len__(self) -> int:
        return len(self.counts)

    def latest(self, n_lags: int) -> Lags:
        return replace(self, counts=self.counts[:n_lags], exposure=self.exposure[:n_lags])

    def take(self, rows: Selection) -> Lags:
        return replace(self, counts=select(self.counts, rows), exposure=select(self.exposure, rows))

    def equals(self, other: Lags) -> Array:
        """Whether each row has the same counts in both, and the same ones unknown."""
        same = np.nan_to_num(self.counts, nan=-1.0) == np.nan_to_num(other.counts, nan=-1.0)
        return np.asarray(same.all(axis=(0, 1)))

    def known_exposure(self) -> Array:
        """``(lags, m, n)``, 0 where the count is unknown."""
        return np.where(np.isnan(self.counts), 0.0, self.exposure)

    def has_constant_exposure(self, exposure: Array) -> bool:
        """Whether each row has one positive exposure for all targets and all known periods."""
        same = (self.exposure == exposure[0]) | np.isnan(self.counts)
        return bool(same.all() and (exposure == exposure[0]).all() and exposure[0].all())

    def unknown_share(self, exposure: Array) -> Array:
        """The share ``max(0, 1 - past / exposure)`` of each lag that was not observed."""
        missing = np.isnan(self.counts)
        if self.has_constant_exposure(exposure):
            return np.asarray(missing, dtype=float)
        return np.where(missing, 1.0, 1.0 - capped_ratio(self.exposure, exposure))

    def regressors(self, exposure: Array, typical_exposure: Sequence[float] | None) -> Array:
        """Per lag: ``log1p`` of each count (0 if unknown), then the share that is unknown.

        That share is the smallest among the covers that are in force in the row. A count on
        more than its target's ``typical_exposure`` is scaled down to that, so that a fleet is
        read by its claim frequency.
        """
        counts = np.fmax(self.counts, 0.0, dtype=float)
        if typical_exposure is not None:
            typical = np.array(typical_exposure)[:, None]
            typical = full_period(typical) if self.is_exposure_assumed else typical
            counts *= capped_ratio(typical, self.known_exposure())
        logs = np.log1p(counts)
        in_force = (exposure > 0) | ~exposure.any(axis=0)
        unknown = np.where(in_force, self.unknown_share(exposure), 1.0).min(axis=1, keepdims=True)
        return np.concatenate([logs, unknown], axis=1).reshape(-1, logs.shape[-1])
