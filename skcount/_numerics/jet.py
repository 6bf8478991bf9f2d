"""Values that carry their exact first and second derivatives.

A model writes its formula once, on `Jet` objects. With constant inputs that is the prediction;
with variable inputs the same code yields the gradient and the Hessian by the chain rule. Partials
are kept in dictionaries, so a quantity pays only for the variables it depends on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from skcount._utils.arrays import Array, Selection, Value, select

Pair = tuple[int, int]
Key = TypeVar("Key")

#: Recognised by identity, so that multiplying by it costs nothing.
ONE = np.float64(1.0)


class Jet:
    """A value per row, with its partial derivatives with respect to numbered variables.

    ``first[v]`` is d/dv and ``second[v, w]``, for ``v <= w``, is d2/dv dw; absent entries are
    zero. ``second`` is None when second derivatives are not tracked. Jets are never changed.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # makes ``array * jet`` defer to the Jet

    def __init__(
        self,
        value: Value,
        first: dict[int, Value] | None = None,
        second: dict[Pair, Value] | None = None,
    ) -> None:
        self.value: Value = np.float64(value) if type(value) in (int, float) else value
        self.first = first or {}
        self.second = second

    @classmethod
    def variable(cls, value: Value, key: int, order: int) -> Jet:
        """Variable number ``key``, tracking derivatives up to ``order`` (0, 1 or 2)."""
        return cls(value, {key: ONE} if order else None, {} if order == 2 else None)

    @property
    def order(self) -> int:
        """How many derivatives are tracked."""
        return 0 if not self.first else 1 if self.second is None else 2

    @property
    def is_zero(self) -> bool:
        """Whether this is the constant 0, so that a term it multiplies can be skipped."""
        return not self.first and not np.count_nonzero(self.value)

    def map(self, linear: Callable[[Value], Value]) -> Jet:
        """Apply a linear operation to the value and to every partial."""
        second = None if self.second is None else {k: linear(p) for k, p in self.second.items()}
        return Jet(linear(self.value), {k: linear(p) for k, p in self.first.items()}, second)

    def __getitem__(self, rows: Selection) -> Jet:
        return self.map(lambda part: select(part, rows) if part.ndim else part)

    def __add__(self, other: Jet | Array | float) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        if not other.first and other.second is None:
            return Jet(self.value + other.value, self.first, self.second)
        first = dict(self.first)
        _add_scaled(first, other.first, ONE)
        if self.second is None and other.second is None:
            return Jet(self.value + other.value, first)
        second = dict(self.second or {})
        _add_scaled(second, other.second, ONE)
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Jet | Array | float) -> Jet:
        if not isinstance(other, Jet):
            factor = np.float64(other) if type(other) in (int, float) else other
            scaled = None if self.second is None else _scaled(self.second, factor)
            return Jet(_times(self.value, factor), _scaled(self.first, factor), scaled)
        first = _scaled(self.first, other.value)
        _add_scaled(first, other.first, self.value)
        value = _times(self.value, other.value)
        if self.second is None and other.second is None:
            return Jet(value, first)
        second = _scaled(self.second or {}, other.value)
        _add_scaled(second, other.second, self.value)
        for v, a in self.first.items():
            for w, b in other.first.items():
                cross = _times(a, b)
                _accumulate(second, (v, w) if v < w else (w, v), 2 * cross if v == w else cross)
        return Jet(value, first, second)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Jet:
        return self.map(np.negative)

    def __sub__(self, other: Jet | Array | float) -> Jet:
        return self + -_as_jet(other)

    def __rsub__(self, other: Array | float) -> Jet:
        return -self + other

    def __truediv__(self, other: Jet | Array | float) -> Jet:
        return self * _as_jet(other).reciprocal()

    def __rtruediv__(self, other: Array | float) -> Jet:
        return self.reciprocal() * other

    def apply(
        self,
        value: Value,
        first_derivative: Callable[[], Value],
        second_derivative: Callable[[], Value],
    ) -> Jet:
        """A function of this Jet, from its value and its first and second derivatives.

        The derivatives are given as functions, which are called only when they are needed.
        """
        if not self.first:
            return Jet(value)
        slope = first_derivative()
        first = _scaled(self.first, slope)
        if self.second is None:
            return Jet(value, first)
        curvature, second = second_derivative(), _scaled(self.second, slope)
        bent = first if curvature is slope else _scaled(self.first, curvature)
        _add_products(second, self.first, bent)
        return Jet(value, first, second)

    def reciprocal(self) -> Jet:
        value = 1.0 / self.value
        return self.apply(value, lambda: -value * value, lambda: 2 * value * value * value)

    def exp(self) -> Jet:
        value = np.exp(self.value)
        return self.apply(value, lambda: value, lambda: value)

    def log(self) -> Jet:
        return self._logarithm(np.log(self.value), self.value)

    def log1p(self) -> Jet:
        return self._logarithm(np.log1p(self.value), 1.0 + self.value)

    def _logarithm(self, value: Value, argument: Value) -> Jet:
        """The Jet of ``log(argument)``, where ``argument`` has this Jet's derivatives."""
        if not self.first:
            return Jet(value)
        scaled = Jet(ONE, self.first, self.second) * (1.0 / argument)
        if scaled.second is not None:
            _add_products(scaled.second, scaled.first, {w: -b for w, b in scaled.first.items()})
        return Jet(value, scaled.first, scaled.second)

    def clip(self, low: float, high: float = np.inf) -> Jet:
        """Limit the value to an interval; an entry that is clipped becomes a constant."""
        if low <= self.value.min(initial=high) and self.value.max(initial=low) <= high:
            return self
        value = np.clip(self.value, low, high)
        inside = self * (value == self.value).astype(float) if self.first else self
        return Jet(value, inside.first, inside.second)

    def put(self, rows: Array, other: Jet, n_rows: int) -> Jet:
        """A copy with the entries at ``rows`` replaced by ``other``."""

        def replaced(parts: Sequence[Value]) -> Array:
            out = np.empty(n_rows)
            out[:], out[rows] = parts
            return out

        return combine(replaced, [self, other])


ZERO = Jet(0.0)


class SweptJet(Jet):
    """Terms whose second derivatives link different rows, and so come as one matrix.

    ``hessian(design, weights, size)`` gives the Hessian ``(size, size)`` of the terms' weighted
    sum. Its variables are the coefficients of each predictor on ``design`` ``(columns, rows)``,
    followed by the shared variables. Any part that stays within rows may be left to ``second``.
    """

    __slots__ = ("hessian",)

    def __init__(
        self,
        value: Array,
        first: dict[int, Value],
        hessian: Callable[[Array, Array, int], Array],
        second: dict[Pair, Value] | None = None,
    ) -> None:
        super().__init__(value, first, second)
        self.hessian = hessian


def compose(
    value: Value,
    inputs: Sequence[Jet],
    first_derivatives: Callable[[], Sequence[Value]],
    second_derivatives: Callable[[], Mapping[Pair, Value]],
) -> Jet:
    """A function of several Jets, by the chain rule.

    ``first_derivatives()`` gives its derivative in each input, and ``second_derivatives()`` its
    second derivatives for pairs of input positions ``a <= b``. Each is called only when needed.
    """
    if not any(x.first for x in inputs):
        return Jet(value)
    gradient = first_derivatives()
    first: dict[int, Value] = {}
    for x, derivative in zip(inputs, gradient, strict=True):
        _add_scaled(first, x.first, derivative)
    if all(x.second is None for x in inputs):
        return Jet(value, first)
    hessian = second_derivatives()
    second: dict[Pair, Value] = {}
    for a, x in enumerate(inputs):
        if not x.first:
            continue
        _add_scaled(second, x.second, gradient[a])
        hessian_row: dict[int, Value] = {}
        lowest = min(x.first)
        for b, paired_input in enumerate(inputs):
            if (entry := hessian.get((a, b) if a < b else (b, a))) is not None:
                later = {w: partial for w, partial in paired_input.first.items() if w >= lowest}
                _add_scaled(hessian_row, later, entry)
        _add_products(second, x.first, hessian_row)
    return Jet(value, first, second)


def as_one_operation(function: Callable[[Sequence[Jet]], Jet], inputs: Sequence[Jet]) -> Jet:
    """``function(inputs)``, differentiated in the inputs and only then in their variables.

    The function's steps then carry one partial for each input, however many the inputs have.
    """
    local = function([Jet.variable(x.value, i, x.order) for i, x in enumerate(inputs)])
    gradient = [local.first.get(i, 0.0) for i in range(len(inputs))]
    # A coupling starts at 0, where most blocks of its Hessian vanish and need not be summed.
    second = {pair: p for pair, p in (local.second or {}).items() if _is_nonzero(p)}
    return compose(local.value, inputs, lambda: gradient, lambda: second)


def _is_nonzero(partial: Value) -> bool:
    """Whether any entry is not 0; the first one nearly always settles that."""
    entries = np.asarray(partial)
    return bool(entries.size and (entries.flat[0] or entries.any()))


def combine(linear: Callable[[Sequence[Value]], Value], jets: Sequence[Jet]) -> Jet:
    """Apply a linear operation on several arrays to the Jets' values and to each partial."""

    def combine_partials(partials: list[dict[Key, Value]]) -> dict[Key, Value]:
        keys = dict.fromkeys(key for of_jet in partials for key in of_jet)
        return {key: linear([of_jet.get(key, 0.0) for of_jet in partials]) for key in keys}

    tracked = any(jet.second is not None for jet in jets)
    return Jet(
        linear([jet.value for jet in jets]),
        combine_partials([jet.first for jet in jets]),
        combine_partials([jet.second or {} for jet in jets]) if tracked else None,
    )


def total(jets: Iterable[Jet]) -> Jet:
    """The sum of some Jets."""
    result = ZERO
    for jet in jets:
        result = jet if result is ZERO else result + jet
    return result


def signed_total(terms: Sequence[tuple[float, Jet]]) -> Jet:
    """``sum(sign * jet)``, which keeps the Hessians of `SweptJet` terms."""
    plain = total(jet if sign == 1 else jet * sign for sign, jet in terms)
    swept = [(sign, jet) for sign, jet in terms if isinstance(jet, SweptJet)]
    if not swept:
        return plain

    def hessian(design: Array, weights: Array, size: int) -> Array:
        return np.asarray(sum(sign * jet.hessian(design, weights, size) for sign, jet in swept))

    return SweptJet(plain.value, plain.first, hessian, plain.second)


def _times(a: Value, b: Value) -> Value:
    return b if a is ONE else a if b is ONE else a * b


def _accumulate(partials: dict[Key, Value], key: Key, term: Value) -> None:
    partials[key] = partials[key] + term if key in partials else term


def _add_scaled(
    partials: dict[Key, Value], terms: Mapping[Key, Value] | None, factor: Value
) -> None:
    """Add ``factor * terms`` to ``partials``, in place."""
    for key, partial in terms.items() if terms else ():
        term = partial if factor is ONE else factor if partial is ONE else partial * factor
        partials[key] = partials[key] + term if key in partials else term


def _scaled(partials: Mapping[Key, Value], factor: Value) -> dict[Key, Value]:
    if factor is ONE:
        return dict(partials)
    return {key: factor if p is ONE else p * factor for key, p in partials.items()}


def _add_products(
    second: dict[Pair, Value], left: Mapping[int, Value], right: Mapping[int, Value]
) -> None:
    """Add ``left[v] * right[w]`` to ``second[v, w]`` for ``v <= w``, in place."""
    for v, a in left.items():
        for w, b in right.items():
            if v <= w:
                term = b if a is ONE else a if b is ONE else a * b
                second[v, w] = second[v, w] + term if (v, w) in second else term


def _as_jet(operand: Jet | Array | float) -> Jet:
    return operand if isinstance(operand, Jet) else Jet(operand)
