"""From per-row derivatives to derivatives in the coefficients, by matrix products.

Variable ``k`` of a Jet is predictor ``k``; the next ones are the shared entries; and those from
`FIRST_CARRIED` on are sums over earlier rows. Results are in the full vector of `Layout`.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from skcount._likelihood.base import Rows
from skcount._numerics.jet import Jet, Pair, SweptJet, total
from skcount._numerics.linalg import Assembly, Matrix, dense
from skcount._numerics.recursion import FIRST_CARRIED, CarriedSum, PeriodScan
from skcount._optimize.sample import Shard
from skcount._utils.arrays import Array, Selection, Value, slices

#: The smallest Hessian that is stored as sparse. A smaller one is faster when dense.
_MIN_SPARSE_SIZE = 400
#: How many blocks of the Hessian are summed at once. Each needs cross-tabulations of its own.
_PAIRS_PER_PASS = 6


class ChainRule:
    """The derivatives of the weighted sum of ``jet`` over a shard's rows."""

    def __init__(
        self, jet: Jet, rows: Rows, shard: Shard, n_shared: int, weights: Array | None
    ) -> None:
        self._jet, self._shard, self._block, self._weights = jet, shard, shard.block, weights
        self._width, self._n_rows = self._block.shape
        self._n_predictors = len(rows.eta)
        self._size = self._n_predictors * self._width + n_shared
        carried = rows.past.carried if rows.past else []
        self._carried = [z for z in carried if z.key in jet.first]
        local = total([jet, *map(self._pulled_back, self._carried)])
        self._first = {v: p for v, p in local.first.items() if v < FIRST_CARRIED}
        self._second = {vw: p for vw, p in (local.second or {}).items() if vw[1] < FIRST_CARRIED}

    def _pulled_back(self, z: CarriedSum) -> Jet:
        """The part of the derivatives that runs through ``z``, in the rows that it sums over."""
        adjoint, weights = self._per_row(self._jet.first[z.key]), self._weights
        if weights is None or not isinstance(z.scan, PeriodScan) or not weights.all():
            return z.pull_back(adjoint)
        # The rows of a period may differ in weight, and each will be weighted by its own.
        return z.pull_back(adjoint * weights) * (1.0 / weights)

    def _per_row(self, partial: Value) -> Array:
        return (
            np.broadcast_to(partial, self._n_rows)
            if np.shape(partial) != (self._n_rows,)
            else partial
        )

    def _weighted(self, partial: Value) -> Array:
        return self._per_row(partial if self._weights is None else partial * self._weights)

    def _sum(self, partial: Value) -> float:
        partial = self._per_row(partial)
        return float(partial.sum() if self._weights is None else partial @ self._weights)

    def _span(self, variable: int) -> slice:
        """The part of the full vector that belongs to one of the Jet's variables."""
        if variable < self._n_predictors:
            return slice(variable * self._width, (variable + 1) * self._width)
        start = self._n_predictors * (self._width - 1) + variable
        return slice(start, start + 1)

    def _stack(self, partials: Sequence[Value]) -> Array:
        """The weighted per-row derivatives, ``(partials, rows)``."""
        out = np.empty((len(partials), self._n_rows))
        for row, partial in zip(out, partials, strict=True):
            row[:] = partial
        if self._weights is not None:
            out *= self._weights
        return out

    def _project(self, partials: Sequence[Value]) -> Array:
        """Multiply each weighted per-row derivative by the transposed design matrix."""
        return self._block.project(self._stack(partials))

    def gradient(self) -> Array:
        out = np.zeros(self._size)
        if predictors := [v for v in self._first if v < self._n_predictors]:
            projected = self._project([self._first[v] for v in predictors])
            for v, values in zip(predictors, projected, strict=True):
                out[self._span(v)] = values
        for v in self._first.keys() - predictors:
            out[self._span(v)] = self._sum(self._first[v])
        return out

    def unit_gradients(self) -> Any:
        """The gradient of each unit's sum, ``(units, full)``; sparse if the design is."""
        bounds, is_sparse = self._shard.bounds, self._block.is_sparse
        n_shared = self._size - self._n_predictors * self._width
        parts = [
            self._weighted(self._first.get(v, 0.0)) for v in range(self._n_predictors + n_shared)
        ]
        stack = [self._block.scaled(part) for part in parts[: self._n_predictors]]
        stack.append(np.reshape(parts[self._n_predictors :], (n_shared, self._n_rows)))
        if not is_sparse:
            return np.add.reduceat(np.vstack(stack), bounds[:-1], axis=1).T
        members = (np.ones(self._n_rows), np.arange(self._n_rows), bounds)
        return sparse.csr_array(members) @ sparse.vstack([*map(sparse.csr_array, stack)]).T

    def outer_product(self) -> Array:
        """The sum of the outer products of the units' gradients, where weights repeat units."""
        gradients, bounds = self.unit_gradients(), self._shard.bounds
        weights = np.maximum.reduceat(self._weighted(1.0), bounds[:-1])
        return dense(gradients.T @ (gradients * (1.0 / np.maximum(weights, 1e-300))[:, None]))

    def hessian(self) -> tuple[Array | None, Matrix]:
        """The rows and columns of the full Hessian that this shard fills, and their entries.

        The first is None if the entries are the full Hessian itself.
        """
        if not self._block.is_sparse:
            return None, self._dense_hessian()
        if not (self._carried or isinstance(self._jet, SweptJet)):
            return None, self._sparse_hessian()
        # Derivatives through earlier rows need dense Jacobians, so keep to the columns in use.
        narrow, n_coefficients = copy(self), self._n_predictors * self._width
        narrow._block, columns = self._block.nonzero_columns()
        coef_indices = (self._width * np.arange(self._n_predictors)[:, None] + columns).ravel()
        indices = np.append(coef_indices, np.arange(n_coefficients, self._size))
        narrow._width, narrow._size = len(columns), len(indices)
        return indices, narrow._dense_hessian()

    def full_hessian(self) -> Matrix:
        return add_hessian(None, *self.hessian(), self._size)

    def _shared_pieces(self) -> Iterator[tuple[int, int, Value]]:
        """The second derivatives in which a shared variable takes part."""
        mixed = [(v, w) for v, w in self._second if v < self._n_predictors <= w]
        if mixed:
            projected = self._project([self._second[pair] for pair in mixed])
            for (v, w), values in zip(mixed, projected, strict=True):
                yield v, w, values[:, None]
        for (v, w), partial in self._second.items():
            if v >= self._n_predictors:
                yield v, w, np.array([[self._sum(partial)]])

    def _predictor_pairs(self) -> Iterator[tuple[list[Pair], Array]]:
        """Pairs of predictors and their weighted second derivatives, to share a pass in groups."""
        pairs = [pair for pair in self._second if pair[1] < self._n_predictors]
        for group in slices(len(pairs), _PAIRS_PER_PASS):
            yield pairs[group], self._stack([self._second[pair] for pair in pairs[group]])

    def _sparse_hessian(self) -> Matrix:
        out, indices = Assembly(self._size, self._size >= _MIN_SPARSE_SIZE), np.arange(self._size)

        def place(v: int, w: int, rows: Selection, columns: Selection, values: Matrix) -> None:
            rows, columns = indices[self._span(v)][rows], indices[self._span(w)][columns]
            out.place(rows, columns, values)
            if v != w:
                out.place(columns, rows, values.T)

        for v, w, values in self._shared_pieces():
            place(v, w, slice(None), slice(None), values)
        for pairs, weights in self._predictor_pairs():
            for rows, columns, parts in self._block.gram_pieces(weights):
                for (v, w), part in zip(pairs, parts, strict=True):
                    place(v, w, rows, columns, part)
        return out.matrix()

    def _dense_hessian(self) -> Array:
        out = np.zeros((self._size, self._size))

        def place(v: int, w: int, values: Array) -> None:
            rows, columns = self._span(v), self._span(w)
            out[rows, columns], out[columns, rows] = values, values.T

        for piece in self._shared_pieces():
            place(*piece)
        for pairs, weights in self._predictor_pairs():
            for (v, w), gram in zip(pairs, self._block.grams(weights), strict=True):
                place(v, w, gram)
        if self._carried:
            self._add_carried(out)
        if isinstance(self._jet, SweptJet):
            out += self._jet.hessian(self._block.dense, self._weighted(1.0), self._size)
        return out

    def _add_carried(self, out: Array) -> None:
        """Add ``J_z' W_zv J_v`` for each carried sum ``z``, the only place that needs Jacobians."""
        jacobians = {z.key: self._carried_jacobian(z) for z in self._carried}
        weights: dict[int, dict[int, Array]] = {}
        for (v, w), partial in (self._jet.second or {}).items():
            if w >= FIRST_CARRIED:
                if v not in jacobians:
                    jacobians[v] = {v: self._direct_jacobian(v)}
                # The wider Jacobian goes into the matrix product, and the narrower is weighted.
                narrow, wide = sorted((v, w), key=lambda u: sum(map(len, jacobians[u].values())))
                weights.setdefault(wide, {})[narrow] = self._weighted(
                    partial / 2 if v == w else partial
                )
        for wide, by_variable in weights.items():
            sums: dict[int, Array] = {}
            for narrow, weight in by_variable.items():
                for u, factor in jacobians[narrow].items():
                    if u in sums:
                        sums[u] += factor * weight
                    else:
                        sums[u] = factor * weight
            (rows, left), (columns, right) = self._stacked(jacobians[wide]), self._stacked(sums)
            cross = left @ right.T
            out[np.ix_(rows, columns)] += cross
            out[np.ix_(columns, rows)] += cross.T

    def _stacked(self, parts: dict[int, Array]) -> tuple[Array, Array]:
        return np.r_[tuple(map(self._span, parts))], np.vstack(list(parts.values()))

    def _direct_jacobian(self, variable: int) -> Array:
        """The Jacobian of a predictor or a shared entry in its parameters, a column per row."""
        return self._block.dense if variable < self._n_predictors else np.ones((1, self._n_rows))

    def _carried_jacobian(self, z: CarriedSum) -> dict[int, Array]:
        """``dz / d parameters`` for each row, by the variable that the parameters belong to."""
        parts = {v: z.scan.forward(self._direct_jacobian(v) * p) for v, p in z.term.first.items()}
        through_discount = [
            (v, partial * z.discount_derivative()) for v, partial in z.discount.first.items()
        ]
        for v, partial in [*through_discount, *z.base.first.items()]:
            parts[v] = parts.get(v, 0.0) + self._direct_jacobian(v) * partial
        return parts


def add_hessian(
    total: Matrix | None, indices: Array | None, shard_hessian: Matrix, size: int
) -> Matrix:
    """Add what `ChainRule.hessian` returns to a running ``total``, which may be overwritten."""
    if indices is None:
        return shard_hessian if total is None else total + shard_hessian
    total = np.zeros((size, size)) if total is None else dense(total)
    total[np.ix_(indices, indices)] += shard_hessian
    return total
