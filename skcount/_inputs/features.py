"""What a fit learns about each feature, and the columns in which ``coef_`` states its effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skcount._arrays import Array
from skcount._inputs.levels import level_name
from skcount._inputs.parts import Curve, Levels, Numbers, Part, Product
from skcount._inputs.splines import splines_at


@dataclass(frozen=True)
class Feature:
    """A number, a factor (with ``levels``) or a curve (with ``knots``), as plain values."""

    name: str
    #: The base first, and None for missing.
    levels: Sequence[Any] | None = None
    #: The place in ``levels`` of the most frequent one, as which an unseen level counts.
    usual: int = 0
    #: For an ordered categorical, the places in ``levels`` from the lowest to the highest.
    order: Sequence[int] | None = None
    #: How many levels at the end no training row had; a monotone factor keeps them in order.
    n_unseen: int = 0
    #: Whether the levels are drawn towards their average, which an unseen level gets.
    shrunk: bool = False
    #: Whether the base has a column too, for want of an intercept.
    keeps_base: bool = False
    knots: Sequence[float] | None = None
    #: Where a curve's effect is 0.
    base: float = 0.0
    #: Whether a curve's training values were whole numbers.
    is_whole: bool = False
    #: A number's or a curve's smallest and largest training value, if known.
    span: Sequence[float] | None = None
    #: 1 if the effect may only rise, and -1 if it may only fall.
    direction: int = 0

    @property
    def is_number(self) -> bool:
        return self.levels is None and self.knots is None

    @property
    def contrast_names(self) -> list[str]:
        """The names of the columns that are 0 at the base."""
        if self.levels is not None:
            return [f"{self.name}={level_name(level)}" for level in self.levels[1:]]
        if self.knots is not None:
            return [f"{self.name}~{i}" for i in range(1, len(self.knots) - 4)]
        return [self.name]

    @property
    def column_names(self) -> list[str]:
        base = [f"{self.name}={level_name(self.levels[0])}"] if self.levels else []
        return base * self.keeps_base + self.contrast_names

    def part(self, values: Array, with_base: bool = False) -> Part:
        """The columns for these numbers or level numbers; one past the last is the average."""
        if self.levels is not None:
            table = sparse.eye_array(len(self.levels), format="csr")
            if self.shrunk:
                average = sparse.csr_array(np.full((1, len(self.levels)), 1 / len(self.levels)))
                table = sparse.vstack([table, average], format="csr")
            return Levels(values, sparse.csr_array(table if with_base else table[:, 1:]))
        if self.knots is not None:
            knots = np.array(self.knots)
            at_base = splines_at(knots, self.base)
            return Curve(values, knots, (np.eye(len(at_base)) - at_base)[:, 1:])
        return Numbers(values)


@dataclass(frozen=True)
class Term:
    """A feature's own effect, or the interaction of two."""

    features: tuple[Feature, ...]
    #: Their places among the features.
    members: tuple[int, ...]

    @property
    def name(self) -> str:
        return ":".join(feature.name for feature in self.features)

    @property
    def kind(self) -> str:
        """``"shrunk"``, ``"smooth"``, ``"factor"`` or ``"linear"``."""
        if any(feature.shrunk for feature in self.features):
            return "shrunk"
        if any(feature.knots is not None for feature in self.features):
            return "smooth"
        return "linear" if any(feature.is_number for feature in self.features) else "factor"

    @property
    def has_strength(self) -> bool:
        """Whether the fit estimates a penalty for it."""
        return self.kind in ("shrunk", "smooth")

    @property
    def column_names(self) -> list[str]:
        if len(self.features) == 1:
            return self.features[0].column_names
        left, right = (feature.contrast_names for feature in self.features)
        return [f"{a}:{b}" for a in left for b in right]

    def part(self, values: Sequence[Array]) -> Part:
        """The columns for these ``values`` of the term's own features."""
        if len(self.features) == 1:
            return self.features[0].part(values[0], self.features[0].keeps_base)
        return Product(*(f.part(own) for f, own in zip(self.features, values, strict=True)))


def list_terms(features: Sequence[Feature], interactions: Sequence[Sequence[int]]) -> list[Term]:
    groups = [*((i,) for i in range(len(features))), *map(tuple, interactions)]
    return [Term(tuple(features[i] for i in members), members) for members in groups]
