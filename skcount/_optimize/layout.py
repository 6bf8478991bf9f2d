"""Where each parameter stands in the solver's vector, and on which scale.

A model has regression coefficients, and shared parameters that are common to all rows, such as a
shape. A `SharedParameter` describes one array of the latter: its estimated numbers (each an
`Entry`), their bounds, and the `Link` to the scale on which the solver works. A `Layout` packs all
of these into one vector, and converts values and derivatives between the scales.
"""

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
from skcount._numerics.linalg import Matrix, rescale, submatrix, with_diagonal
from skcount._utils.arrays import Array, Value

#: The offset that lets `LOG_FROM_ZERO` reach 0.
_LOG_OFFSET = 1e-40


class Link(NamedTuple):
    """A change of scale that brings the likelihood closer to a quadratic."""

    to_solver: Callable[[Value], Value]
    to_model: Callable[[Jet], Jet]


def _expm1(x: Jet) -> Jet:
    return x.apply(np.expm1(x.value), lambda: np.exp(x.value), lambda: np.exp(x.value))


def _sqrt(x: Jet) -> Jet:
    return (x.log() * 0.5).exp()


LINEAR = Link(lambda value: value, lambda x: x)
LOG = Link(np.log, Jet.exp)
LOG1P = Link(np.log1p, _expm1)
SQUARE = Link(np.square, _sqrt)
#: The logarithm for all practical purposes, but still able to reach 0.
LOG_FROM_ZERO = Link(
    lambda value: np.log1p(value / _LOG_OFFSET) + np.log(_LOG_OFFSET),
    lambda x: _expm1(x - np.log(_LOG_OFFSET)) * _LOG_OFFSET,
)


class Entry(NamedTuple):
    """One free number in a shared parameter."""

    position: tuple[int, ...]
    label: str
    start: float = 0.0
    #: The stage of the fit that first estimates it. Until then it is fixed at ``start``, which
    #: gives a simpler, nested model.
    stage: int = 0


@dataclass(frozen=True)
class SharedParameter:
    """An array of parameters common to all rows, stored in the attribute ``name + "_"``."""

    name: str
    shape: tuple[int, ...]
    entries: Sequence[Entry]
    #: ``bounds``, ``neutral`` and ``domain`` are on the scale that the model works with.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    #: The value that switches the parameter off, and that positions without an entry have.
    neutral: float = 0.0
    #: The values that `set_fitted_params` takes, where that is more than ``bounds``.
    domain: tuple[float, float] | None = None
    link: Link = LINEAR
    #: If set, the model works with the attribute's reciprocal, under this name.
    inverse: str | None = None
    #: Which positions share an entry's value: none, the permutations of its position ("symmetric",
    #: or "correlation" with a unit diagonal), or all.
    tie: Literal["none", "symmetric", "correlation", "all"] = "none"
    #: For each bound: whether a fit that ends there has run off to a limit, and should say so.
    limits: tuple[bool, bool] = (False, False)
    #: The link to change to when the solver crawls along a ridge that is curved under ``link``.
    ridge_link: Link | None = None
    #: Whether only rows with a known past say anything about it.
    needs_past: bool = False
    #: Whether an entry's position lists targets that it links, each of which must have claims.
    links_targets: bool = False
    #: Whether its confidence interval uses Fisher's z transformation, as for a correlation.
    fisher_interval: bool = False

    @property
    def key(self) -> str:
        """Its name in the `Parameters` that a model receives."""
        return self.inverse or self.name

    def flip(self, values: Value) -> Array:
        """From the attribute's scale to the model's, or back."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.divide(1.0, values) if self.inverse else values, dtype=float)

    def to_attribute(self, values: Sequence[float] | Array) -> Array:
        """The estimator's attribute, from the entries' values on the model's scale."""
        out = np.full(self.shape, self.neutral)
        if self.tie == "correlation":
            np.fill_diagonal(out, 1.0)
        for entry, value in zip(self.entries, values, strict=True):
            tied = [entry.position] if self.tie == "none" else permutations(entry.position)
            for position in tied:
                out[() if self.tie == "all" else position] = value
        return self.flip(out)

    def from_attribute(self, attribute: Value) -> Array:
        """The entries' values on the model's scale, from the estimator's attribute."""
        values = self.flip(attribute)
        return np.array([values[entry.position] for entry in self.entries])


@dataclass(frozen=True)
class Layout:
    """The solver's vector ``x``: the scaled active coefficients, then the shared entries.

    Derivatives are first accumulated in the *full* vector, which has every coefficient of every
    linear predictor, active or not, and then the shared entries, all on the model's scale.
    """

    #: ``(predictors, design columns)``: which coefficients are estimated.
    active: Array
    #: Each design column's size, so that a unit of ``x`` moves a predictor by at most about 1.
    scale: Array
    shared_parameters: Sequence[SharedParameter]
    #: Like ``active``: 1 for a coefficient that must not be negative, -1 for one not positive.
    directions: Array | int = 0
    #: Like ``active``: the values of the coefficients that are given, and 0 for the others.
    fixed: Array | float = 0.0

    @cached_property
    def entries(self) -> list[tuple[SharedParameter, Entry]]:
        return [
            (parameter, entry)
            for parameter in self.shared_parameters
            for entry in parameter.entries
        ]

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
    def _full_index(self) -> Array:
        shared = self.active.size + np.arange(len(self.entries))
        return np.concatenate([np.flatnonzero(self.active), shared])

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper bounds of ``x``, ``(2, size)``."""
        shared_bounds = [
            parameter.link.to_solver(np.array(parameter.bounds)) for parameter, _ in self.entries
        ]
        signs = np.broadcast_to(self.directions, self.active.shape)[self.active]
        coef_bounds = [np.where(signs > 0, 0.0, -np.inf), np.where(signs < 0, 0.0, np.inf)]
        return np.hstack([coef_bounds, np.reshape(shared_bounds, (-1, 2)).T])

    def on_bound(self, x: Array) -> Array:
        return np.asarray((x <= self.bounds[0]) | (x >= self.bounds[1]))

    def has_no_standard_error(self, x: Array) -> Array:
        """A mask of the shared entries on a bound, which get no standard error.

        A monotone term's coefficient keeps its standard error on its bound.
        """
        return np.asarray(self.on_bound(x) & (np.arange(self.size) >= self.n_coefficients))

    @cached_property
    def stages(self) -> Array:
        return np.array([0] * self.n_coefficients + [e.stage for _, e in self.entries], dtype=int)

    def target_of(self, m: int) -> Array:
        """The target of each entry of ``x``, if none of the ``m`` targets shares a parameter."""
        return np.array([*(self.predictor_of % m), *(e.position[0] for _, e in self.entries)])

    def named(self, *names: str) -> Array:
        """A mask of the entries of the shared parameters with these names."""
        shared = [parameter.name in names for parameter, _ in self.entries]
        return np.array([False] * self.n_coefficients + shared, dtype=bool)

    def pack(self, coef: Array, shared: Sequence[float] | Array) -> Array:
        """The vector ``x`` for these coefficients and shared entries, clipped to the bounds."""
        values = [
            parameter.link.to_solver(np.clip(value, *parameter.bounds))
            for (parameter, _), value in zip(self.entries, shared, strict=True)
        ]
        scaled_coef = np.clip(
            (coef * self.scale)[self.active], *self.bounds[:, : self.n_coefficients]
        )
        return np.concatenate([scaled_coef, values])

    def coefficients(self, x: Array) -> Array:
        coef = np.zeros(self.active.shape)
        coef[self.active] = x[: self.n_coefficients]
        return np.asarray(coef / self.scale + self.fixed)

    def shared_values(self, x: Array) -> Array:
        return np.array([jet.value for jet in self._shared_jets(x, 0)])

    def attributes(self, x: Array) -> dict[str, Array]:
        """The shared parameters by name, as users see them."""
        values = iter(self.shared_values(x))
        return {
            parameter.name: parameter.to_attribute([next(values) for _ in parameter.entries])
            for parameter in self.shared_parameters
        }

    def _shared_jets(self, x: Array, order: int) -> list[Jet]:
        """The shared entries on the model's scale, with their links' derivatives."""
        pairs = zip(self.entries, x[self.n_coefficients :], strict=True)
        return [
            parameter.link.to_model(Jet.variable(value, 0, order))
            for (parameter, _), value in pairs
        ]

    def parameters(self, x: Array, is_free: Array, order: int) -> Parameters:
        """The shared entries as a model takes them: variables if ``is_free``, else constants."""
        out: dict[str, dict[tuple[int, ...], Jet]] = {
            parameter.key: {} for parameter in self.shared_parameters
        }
        for i, value in enumerate(self.shared_values(x)):
            parameter, entry = self.entries[i]
            if is_free[self.n_coefficients + i]:
                out[parameter.key][entry.position] = Jet.variable(
                    value, len(self.active) + i, order
                )
            elif value != parameter.neutral:
                out[parameter.key][entry.position] = Jet(value)
        return out

    def scale_derivatives(self, x: Array) -> Array:
        """The derivative of the full vector with respect to ``x``, entry by entry."""
        shared = [jet.first[0] for jet in self._shared_jets(x, 1)]
        return np.concatenate([1.0 / self.scale[self.column_of], shared])

    def reduce_gradient(self, x: Array, full_gradient: Array) -> Array:
        """Convert a gradient, or a stack of them, from the full vector to ``x``."""
        return np.asarray(full_gradient[..., self._full_index] * self.scale_derivatives(x))

    def full_jacobian(self, x: Array) -> sparse.csr_array:
        """`reduce_gradient` as a matrix ``(full, size)``, for gradients that may be sparse."""
        shape = (self.active.size + len(self.entries), self.size)
        return sparse.csr_array(
            (self.scale_derivatives(x), (self._full_index, np.arange(self.size))), shape
        )

    def reduce_hessian(self, x: Array, gradient: Array, hessian: Matrix) -> Matrix:
        """Convert a Hessian from the full vector to ``x``; ``gradient`` is the full one too."""
        out = rescale(submatrix(hessian, self._full_index), self.scale_derivatives(x))
        diagonal = out.diagonal().copy()
        for i, jet in enumerate(self._shared_jets(x, 2), start=self.n_coefficients):
            diagonal[i] += gradient[self._full_index[i]] * (jet.second or {}).get((0, 0), 0.0)
        return with_diagonal(out, diagonal)

    def attribute_derivatives(self, x: Array) -> Array:
        """``d attribute / d x`` for the shared entries, with reciprocals undone."""
        derivatives = self.scale_derivatives(x)[self.n_coefficients :]
        for i, value in enumerate(self.shared_values(x)):
            if self.entries[i][0].inverse:
                derivatives[i] *= -1.0 / value**2 if value > 1e-100 else 0.0
        return derivatives
