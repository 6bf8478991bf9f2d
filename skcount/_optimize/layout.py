"""Where each parameter stands in the solver's vector, and on which scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from skcount._likelihood.base import Parameters
from skcount._numerics.jet import Jet
from skcount._numerics.linalg import Matrix, part, rescale, with_diagonal
from skcount._utils.arrays import Array, Value


class Link(NamedTuple):
    """A change of scale that brings the likelihood closer to a quadratic."""

    to_solver: Callable[[Value], Value]
    to_model: Callable[[Jet], Jet]


def _expm1(x: Jet) -> Jet:
    return x.apply(np.expm1(x.value), lambda: np.exp(x.value), lambda: np.exp(x.value))


def _root(x: Jet) -> Jet:
    return (x.log() * 0.5).exp()


LINEAR = Link(lambda value: value, lambda x: x)
LOG = Link(np.log, Jet.exp)
LOG1P = Link(np.log1p, _expm1)
SQUARE = Link(np.square, _root)
#: The logarithm for all practical purposes, but still able to reach 0.
_TINY = 1e-40
LOG_FROM_ZERO = Link(
    lambda value: np.log1p(value / _TINY) + np.log(_TINY),
    lambda x: _expm1(x - np.log(_TINY)) * _TINY,
)


class Entry(NamedTuple):
    """One free number in a shared parameter."""

    position: tuple[int, ...]
    label: str
    start: float = 0.0
    #: The stage of the fit that frees it. Until then it stays at its start: the nested model.
    stage: int = 0


@dataclass(frozen=True)
class SharedParameter:
    """An array of parameters common to all rows, stored in the attribute ``name + "_"``."""

    name: str
    shape: tuple[int, ...]
    entries: Sequence[Entry]
    #: These three are on the scale that the model works with.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    neutral: float = 0.0
    #: The values that `set_fitted_params` takes, where that is more than ``bounds``.
    domain: tuple[float, float] | None = None
    link: Link = LINEAR
    #: If set, the model works with the attribute's reciprocal, under this name.
    inverse: str | None = None
    tie: Literal["none", "symmetric", "correlation", "all"] = "none"
    #: For each bound: whether a fit that ends there has run off to a limit, and should say so.
    limits: tuple[bool, bool] = (False, False)
    #: The link to change to when the solver crawls along a ridge that is curved under ``link``.
    ridge_link: Link | None = None
    #: Whether only rows with a known past say anything about it.
    needs_past: bool = False
    #: Whether its interval is formed in ``arctanh``, as Fisher's for a correlation.
    fisher_interval: bool = False

    @property
    def key(self) -> str:
        return self.inverse or self.name

    def flip(self, values: Value) -> Array:
        """From the attribute's scale to the model's, or back."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.divide(1.0, values) if self.inverse else values, dtype=float)

    def to_attribute(self, values: Sequence[float] | Array) -> Array:
        out = np.full(self.shape, self.neutral)
        if self.tie == "correlation":
            np.fill_diagonal(out, 1.0)
        for entry, value in zip(self.entries, values, strict=True):
            tied = [entry.position] if self.tie == "none" else permutations(entry.position)
            for position in tied:
                out[() if self.tie == "all" else position] = value
        return self.flip(out)

    def from_attribute(self, attribute: Value) -> Array:
        values = self.flip(attribute)
        return np.array([values[entry.position] for entry in self.entries])


@dataclass(frozen=True)
class Layout:
    """The vector ``x``: the active coefficients in units of their columns, then the shared entries.

    The *wide* vector, in which derivatives are gathered, has every coefficient of every predictor
    and the shared entries, all on the model's scale.
    """

    #: ``(predictors, design columns)``: which coefficients are estimated.
    active: Array
    #: Each design column's size, so that a unit of ``x`` moves a predictor by at most about 1.
    scale: Array
    shared_parameters: Sequence[SharedParameter]
    #: Like ``active``: 1 for a coefficient that must not be negative, -1 for one not positive.
    directions: Array | int = 0

    @cached_property
    def entries(self) -> list[tuple[SharedParameter, Entry]]:
        return [(block, entry) for block in self.shared_parameters for entry in block.entries]

    @cached_property
    def n_coefficients(self) -> int:
        return int(self.active.sum())

    @property
    def size(self) -> int:
        return self.n_coefficients + len(self.entries)

    @cached_property
    def predictor_of(self) -> Array:
        return np.nonzero(self.active)[0]

    @cached_property
    def column_of(self) -> Array:
        return np.nonzero(self.active)[1]

    @cached_property
    def _wide_index(self) -> Array:
        shared = self.active.size + np.arange(len(self.entries))
        return np.concatenate([np.flatnonzero(self.active), shared])

    @cached_property
    def bounds(self) -> Array:
        """``(2, size)``."""
        shared = [block.link.to_solver(np.array(block.bounds)) for block, _ in self.entries]
        signs = np.broadcast_to(self.directions, self.active.shape)[self.active]
        own = [np.where(signs > 0, 0.0, -np.inf), np.where(signs < 0, 0.0, np.inf)]
        return np.hstack([own, np.reshape(shared, (-1, 2)).T])

    def on_bound(self, x: Array) -> Array:
        return np.asarray((x <= self.bounds[0]) | (x >= self.bounds[1]))

    def without_error(self, x: Array) -> Array:
        """The shared entries on a bound. A monotone term's flat step keeps its uncertainty."""
        return np.asarray(self.on_bound(x) & (np.arange(self.size) >= self.n_coefficients))

    @cached_property
    def stages(self) -> Array:
        return np.array([0] * self.n_coefficients + [e.stage for _, e in self.entries], dtype=int)

    def target_of(self, m: int) -> Array:
        """Each entry's target, where each of the ``m`` has parameters of its own."""
        return np.array([*(self.predictor_of % m), *(e.position[0] for _, e in self.entries)])

    def named(self, *names: str) -> Array:
        """A mask of the entries of the shared parameters with these names."""
        shared = [block.name in names for block, _ in self.entries]
        return np.array([False] * self.n_coefficients + shared, dtype=bool)

    def pack(self, coef: Array, shared: Sequence[float] | Array) -> Array:
        values = [
            block.link.to_solver(np.clip(value, *block.bounds))
            for (block, _), value in zip(self.entries, shared, strict=True)
        ]
        own = np.clip((coef * self.scale)[self.active], *self.bounds[:, : self.n_coefficients])
        return np.concatenate([own, values])

    def coefficients(self, x: Array) -> Array:
        coef = np.zeros(self.active.shape)
        coef[self.active] = x[: self.n_coefficients]
        return np.asarray(coef / self.scale)

    def shared_values(self, x: Array) -> Array:
        return np.array([jet.value for jet in self._linked(x, 0)])

    def attributes(self, x: Array) -> dict[str, Array]:
        """The shared parameters by name, as users see them."""
        values = iter(self.shared_values(x))
        return {
            b.name: b.to_attribute([next(values) for _ in b.entries])
            for b in self.shared_parameters
        }

    def _linked(self, x: Array, order: int) -> list[Jet]:
        pairs = zip(self.entries, x[self.n_coefficients :], strict=True)
        return [block.link.to_model(Jet.variable(value, 0, order)) for (block, _), value in pairs]

    def parameters(self, x: Array, moving: Array, order: int) -> Parameters:
        """The shared entries for a model; those that are ``moving`` are variables."""
        out: dict[str, dict[tuple[int, ...], Jet]] = {
            block.key: {} for block in self.shared_parameters
        }
        for i, value in enumerate(self.shared_values(x)):
            block, entry = self.entries[i]
            if moving[self.n_coefficients + i]:
                out[block.key][entry.position] = Jet.variable(value, len(self.active) + i, order)
            elif value != block.neutral:
                out[block.key][entry.position] = Jet(value)
        return out

    def slopes(self, x: Array) -> Array:
        """``d wide / d x``, entry by entry."""
        shared = [jet.first[0] for jet in self._linked(x, 1)]
        return np.concatenate([1.0 / self.scale[self.column_of], shared])

    def reduce_gradient(self, x: Array, wide: Array) -> Array:
        """A gradient, or a stack of them, with respect to ``x``."""
        return np.asarray(wide[..., self._wide_index] * self.slopes(x))

    def selector(self, x: Array) -> sparse.csr_array:
        """`reduce_gradient` as a matrix ``(wide, size)``, for gradients that may be sparse."""
        shape = (self.active.size + len(self.entries), self.size)
        return sparse.csr_array((self.slopes(x), (self._wide_index, np.arange(self.size))), shape)

    def reduce_hessian(self, x: Array, gradient: Array, hessian: Matrix) -> Matrix:
        out = rescale(part(hessian, self._wide_index), self.slopes(x))
        diagonal = out.diagonal().copy()
        for i, jet in enumerate(self._linked(x, 2), start=self.n_coefficients):
            diagonal[i] += gradient[self._wide_index[i]] * (jet.second or {}).get((0, 0), 0.0)
        return with_diagonal(out, diagonal)

    def attribute_derivatives(self, x: Array) -> Array:
        """``d attribute / d x`` for the shared entries, with reciprocals undone."""
        slopes = self.slopes(x)[self.n_coefficients :]
        for i, value in enumerate(self.shared_values(x)):
            if self.entries[i][0].inverse:
                slopes[i] *= -1.0 / value**2 if value > 1e-100 else 0.0
        return slopes
