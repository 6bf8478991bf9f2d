"""Discounted sums over each subject's earlier periods, and derivatives through them."""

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
        self._link = np.exp(np.maximum(np.diff(age), 0.0) * np.log(discount)) * (place[1:] > 0)
        self._steps: list[tuple[int, Array]] = []
        link, reach, longest = self._link, 1, place.max(initial=0)
        while reach < longest:
            self._steps.append((reach, link))
            link, reach = link[reach:] * link[:-reach], 2 * reach

    def forward(self, u: Array) -> Array:
        z = np.zeros(u.shape)
        np.multiply(u[..., :-1], self._link, out=z[..., 1:])
        for reach, link in self._steps:
            z[..., reach:] += link * z[..., :-reach]
        return z

    def backward(self, g: Array) -> Array:
        """The transposed operator: a discounted sum over the later periods."""
        z = np.zeros(g.shape)
        np.multiply(g[..., 1:], self._link, out=z[..., :-1])
        for reach, link in self._steps:
            z[..., :-reach] += link * z[..., reach:]
        return z


class SplitScan:
    """A `Scan` over rows that may share a period, in which none sees those of its own."""

    def __init__(self, scan: Scan, periods: Periods) -> None:
        self.age, self.discount = scan.age, scan.discount
        self._scan, self._periods = scan, periods

    def forward(self, u: Array) -> Array:
        return select(self._scan.forward(u), self._periods.first[self._periods.of_row])

    def backward(self, g: Array) -> Array:
        on_first = np.zeros(g.shape)
        on_first[..., self._periods.first] = self._periods.sum(g)
        return self._scan.backward(on_first)


class CarriedSum:
    """``base + scan.forward(term)`` as a variable of its own, since it depends on other rows."""

    def __init__(
        self, number: int, scan: Scan | SplitScan, term: Jet, discount: Jet, base: Jet
    ) -> None:
        self.key, self.scan = FIRST_CARRIED + number, scan
        self.term, self.discount, self.base = term, discount, base
        self._sum = scan.forward(term.value)
        order = 1 if term.second is None and discount.second is None else 2
        self.variable = Jet.variable(base.value + self._sum, self.key, order)

    def pull_back(self, slope: Array) -> Jet:
        """``sum_t slope_t z_t``, credited to the rows that the terms come from.

        Its derivatives, with ``slope`` held fixed, involve each row's own variables only.
        """
        age, v, backward = self.scan.age, self.scan.discount, self.scan.backward
        weight = backward(slope)
        if not self.discount.first:
            return self.base * slope + self.term * weight
        by_age = backward(slope * age)
        by_distance = by_age - age * weight

        def bend() -> Array:
            by_square = backward(slope * age * age) - age * (by_age + by_distance)
            return np.asarray((by_square - by_distance) / v**2)

        moving_weight = self.discount.apply(weight, lambda: by_distance / v, bend)
        return self.base * slope + self.term * moving_weight

    def discount_slope(self) -> Array:
        """``dz/d discount`` with the terms held fixed."""
        age = self.scan.age
        by_distance = age * self._sum - self.scan.forward(age * self.term.value)
        return np.asarray(by_distance / self.scan.discount)
