"""Discounted sums over each subject's earlier periods, and derivatives through them.

`Scan` computes the sums, and `SplitScan` does so where several rows share a period. `PeriodScan`
sums over the rows of the same period instead. `CarriedSum` makes any such sum a variable of a
`Jet`, and carries derivatives in it back to the rows that were summed.
"""

import numpy as np

from skcount._data.history.periods import Periods
from skcount._numerics.jet import Jet
from skcount._utils.arrays import Array, select

#: Carried sums are numbered from here, above the predictors and the shared parameters.
FIRST_CARRIED = 1 << 20


class Scan:
    """The operator ``z_t = sum_{s < t} discount^(age_t - age_s) u_s`` within each subject.

    It runs by doubling, on all subjects at once and without padding: a history of ``T`` periods
    takes ``log2(T)`` vector steps.
    """

    def __init__(self, age: Array, place: Array, discount: float) -> None:
        self.age, self.discount = age, discount
        self._decay = np.exp(np.maximum(np.diff(age), 0.0) * np.log(discount)) * (place[1:] > 0)
        self._steps: list[tuple[int, Array]] = []
        decay, stride, longest = self._decay, 1, place.max(initial=0)
        while stride < longest:
            self._steps.append((stride, decay))
            decay, stride = decay[stride:] * decay[:-stride], 2 * stride

    def forward(self, u: Array) -> Array:
        z = np.zeros(u.shape)
        np.multiply(u[..., :-1], self._decay, out=z[..., 1:])
        for stride, decay in self._steps:
            z[..., stride:] += decay * z[..., :-stride]
        return z

    def backward(self, g: Array) -> Array:
        """The transposed operator: a discounted sum over the later periods."""
        z = np.zeros(g.shape)
        np.multiply(g[..., 1:], self._decay, out=z[..., :-1])
        for stride, decay in self._steps:
            z[..., :-stride] += decay * z[..., stride:]
        return z


class SplitScan:
    """A `Scan` over rows that may share a period: each row sums over earlier periods only."""

    def __init__(self, scan: Scan, periods: Periods) -> None:
        self.age, self.discount = scan.age, scan.discount
        self._scan, self._periods = scan, periods

    def forward(self, u: Array) -> Array:
        return select(self._scan.forward(u), self._periods.first[self._periods.of_row])

    def backward(self, g: Array) -> Array:
        on_first = np.zeros(g.shape)
        on_first[..., self._periods.first] = self._periods.sum(g)
        return self._scan.backward(on_first)


class PeriodScan:
    """The operator that gives each row the sum over its own period. It is its own transpose."""

    def __init__(self, periods: Periods) -> None:
        self.age, self.discount = np.zeros(len(periods.of_row)), 1.0
        self._periods = periods

    def forward(self, u: Array) -> Array:
        return select(self._periods.sum(u), self._periods.of_row)

    backward = forward


class CarriedSum:
    """``base + scan.forward(term)`` as a variable of its own, since it depends on other rows."""

    def __init__(
        self, number: int, scan: Scan | SplitScan | PeriodScan, term: Jet, discount: Jet, base: Jet
    ) -> None:
        self.key, self.scan = FIRST_CARRIED + number, scan
        self.term, self.discount, self.base = term, discount, base
        self._sum = scan.forward(term.value)
        order = 1 if term.second is None and discount.second is None else 2
        self.variable = Jet.variable(base.value + self._sum, self.key, order)

    def pull_back(self, adjoint: Array) -> Jet:
        """``sum_t adjoint_t z_t``, credited to the rows that the terms come from.

        Its derivatives, with ``adjoint`` fixed, involve each row's own variables only.
        """
        age, discount, backward = self.scan.age, self.scan.discount, self.scan.backward
        weight = backward(adjoint)
        if not self.discount.first:
            return self.base * adjoint + self.term * weight
        age_weighted = backward(adjoint * age)
        distance_weighted = age_weighted - age * weight

        def second_derivative() -> Array:
            square_weighted = backward(adjoint * age * age) - age * (
                age_weighted + distance_weighted
            )
            return np.asarray((square_weighted - distance_weighted) / discount**2)

        weight_jet = self.discount.apply(
            weight, lambda: distance_weighted / discount, second_derivative
        )
        return self.base * adjoint + self.term * weight_jet

    def discount_derivative(self) -> Array:
        """The derivative of the sum in the discount, with the terms fixed."""
        age = self.scan.age
        distance_weighted = age * self._sum - self.scan.forward(age * self.term.value)
        return np.asarray(distance_weighted / self.scan.discount)
