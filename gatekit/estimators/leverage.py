"""How much noise a fit hides from its residuals, and how to make up for it.

A fit shrinks each residual by its leverage, which HC2 and CR2 undo. At a leverage of 1, as for the
only treated unit of a stratum with its own intercept, the residual is 0 whatever the noise was.
That noise is still in the estimate, so its size is taken from the other residuals of the cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gatekit.common.arrays import membership
from gatekit.common.types import Array, Floats, Sparse
from gatekit.estimators.cell import Cell

_ONE = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class Leverage:
    """The diagonal of a cell's hat matrix H or, with `clusters`, its blocks H_gg."""

    cell: Cell
    clusters: Array | None  #: for the cell's rows, numbered from 0

    @classmethod
    def of(cls, cell: Cell, clusters: Array | None) -> "Leverage":
        if clusters is None:
            return cls(cell, None)
        return cls(cell, np.unique(clusters[cell.rows], return_inverse=True)[1])

    def inflated(self, residuals: Floats) -> Floats:
        """(I - H)^(-1/2) e, which undoes the shrinking. It is 0 where the leverage is 1."""
        return self._apply(lambda h: (h < _ONE) / np.sqrt(1 - np.minimum(h, _ONE)), residuals)

    def stretched(self, x: Floats) -> Floats:
        """The same with leverages of at most a half, for counting degrees of freedom."""
        return self._apply(lambda h: 1 / np.sqrt(1 - np.minimum(h, 0.5)), x)

    @cached_property
    def hides_noise(self) -> bool:
        return bool(self._spectrum[0].max() >= _ONE)

    def hidden(self, a: Floats) -> Floats:
        """The part of the weights `a` that falls on noise which no residual shows."""
        return self.cell.v * self._apply(lambda h: (h >= _ONE).astype(float), a / self.cell.v)

    def hidden_variance(self, a: Floats, residuals: Floats) -> float:
        """The variance of that part, if the hidden noise is like the rest of the cell's."""
        hidden, units = self.hidden(a), Leverage(self.cell, None)
        by_unit = np.mean(units.inflated(residuals)[units._spectrum[0] < _ONE] ** 2)
        if self.clusters is None or not self._measured.any():
            return float(by_unit * (hidden @ hidden))
        v, total = self.cell.v, self._total
        means = (total(v * self.inflated(residuals)) ** 2 - by_unit * total(v**2)) / total(v) ** 2
        by_cluster = max(means[self._measured].mean(), 0)
        return float(by_unit * (hidden @ hidden) + by_cluster * np.sum(total(hidden) ** 2))

    @cached_property
    def residual_df(self) -> float:
        """How many units' or clusters' worth of residuals are left to measure the noise."""
        if self.clusters is None:
            return len(self.cell.rows) - self.cell.rank
        v = self.cell.v
        left = self._total(v * self._apply(lambda h: 1 - h, np.ones(len(v)))) / self._total(v)
        return float(left[self._measured].sum())

    @cached_property
    def _measured(self) -> Array:
        """The clusters whose mean residual is mostly free to differ from 0."""
        return np.asarray(2 * self._total(self.hidden(self.cell.v)) < self._total(self.cell.v))

    def _total(self, x: Floats) -> Floats:
        return x if self.clusters is None else np.bincount(self.clusters, x).astype(float)

    def _apply(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """f(H) x. Outside a block's few eigenvectors, its eigenvalue is 0."""
        values, vectors = self._spectrum
        if self.clusters is None:
            return function(values) * x
        at_zero, root = function(np.zeros(1)), np.sqrt(self.cell.v)
        along = self._by_cluster @ (vectors * (root * x)[:, None]) * (function(values) - at_zero)
        return np.asarray(at_zero * x + (vectors * along[self.clusters]).sum(axis=1) / root)

    @cached_property
    def _by_cluster(self) -> Sparse:
        assert self.clusters is not None
        return membership(self.clusters).T

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues, a row for each cluster, and the eigenvectors, a row for each unit."""
        cell, X = self.cell, self.cell.X
        if self.clusters is None:
            quadratic = np.einsum("ki,ki->i", cell.inverse @ X.T, X.T)
            return cell.v * (1 / cell.v.sum() + quadratic), X[:0]
        # H = Q Q', so a block's eigenvectors are the singular vectors of its rows of Q.
        scales, axes = np.linalg.eigh(cell.inverse)
        basis = X @ (axes * np.sqrt(np.maximum(scales, 0)))
        Q = np.column_stack([np.full(len(X), cell.v.sum() ** -0.5), basis])
        Q *= np.sqrt(cell.v)[:, None]
        size, order = np.bincount(self.clusters), np.argsort(self.clusters, kind="stable")
        values, vectors = np.zeros((len(size), Q.shape[1])), np.zeros(Q.shape)
        # Clusters of about one size are decomposed together, padded with rows of 0.
        starts, padded = np.cumsum(size) - size, 2 ** np.ceil(np.log2(size)).astype(int)
        for length in np.unique(padded):
            chosen = np.flatnonzero(padded == length)
            real = np.arange(length) < size[chosen, None]
            rows = order[(starts[chosen, None] + np.arange(length))[real]]
            blocks = np.zeros((*real.shape, Q.shape[1]))
            blocks[real] = Q[rows]
            left, singular, _ = np.linalg.svd(blocks, full_matrices=False)
            values[chosen, : singular.shape[1]] = singular**2
            vectors[rows, : singular.shape[1]] = left[real]
        return values, vectors
