"""Weighted least squares on one set of units, with care for collinear columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gatekit.common.arrays import ROUNDING
from gatekit.common.types import Array, Bools, Floats

# On the correlation scale. Collinear columns leave an eigenvalue near 1e-16.
_RANK = 1e-12
_ROW_SPACE = 1e-6
# Residuals this small, beside the outcome's spread and beside its size, are rounding error.
_EXACT_FIT, _LAST_DIGITS = 1e-9, 1e-14


@dataclass(frozen=True, eq=False)
class Cell:
    """The units that share one regression, such as an arm.

    The columns are centred, so that the intercept stands apart. A *target* is a point at which to
    predict: target @ coefficients, both with the intercept's entry first.
    """

    rows: Array  #: the cell's units that have an outcome
    v: Floats  #: their weights
    mean: Floats  #: the columns' weighted means
    X: Floats  #: the columns less their means
    constant: Bools  #: the columns with no variation
    gram: Floats  #: X'VX
    inverse: Floats  #: its inverse
    null: Floats  #: combinations of columns with no variation

    @classmethod
    def of(cls, columns: Sequence[Floats], rows: Array, v: Floats) -> "Cell":
        X = np.empty((len(rows), len(columns)), order="F")
        for k, column in enumerate(columns):
            column.take(rows, out=X[:, k], mode="clip")
        low, high = X.min(axis=0), X.max(axis=0)
        constant = high - low <= ROUNDING * np.maximum(-low, high)
        mean = np.where(constant, low, v @ X / v.sum())
        X -= mean
        X[:, constant] = 0
        gram = (X.T * v) @ X
        return cls(rows, v, mean, X, constant, gram, *generalized_inverse(gram))

    def fit(self, y: Floats) -> tuple[Floats, Floats]:
        """The coefficients, intercept first, and the residuals."""
        y_mean = self.v @ y / self.v.sum()
        slopes = self.inverse @ (self.X.T @ (self.v * (y - y_mean)))
        intercept = y_mean - self.mean @ slopes
        return np.append(intercept, slopes), y - y_mean - self.X @ slopes

    def is_exact(self, y: Floats, residuals: Floats) -> bool:
        """Whether the residuals are rounding error, which must not pass for measured noise."""
        about_first = y - y[0]
        rounding = _EXACT_FIT * np.linalg.norm(about_first) + _LAST_DIGITS * np.linalg.norm(y)
        return bool(np.linalg.norm(residuals) <= rounding or not about_first.any())

    def weights(self, target: Floats) -> Floats:
        """The weights a for which a @ y = target @ coefficients, whatever y is."""
        return np.asarray(self.v * (target[0] / self.v.sum() + self.X @ self.gradient(target)))

    def gradient(self, target: Floats) -> Floats:
        """lambda: how a unit's weight changes with each of its columns, divided by its v."""
        return np.asarray(self.inverse @ (target[1:] - target[0] * self.mean))

    @property
    def rank(self) -> int:
        return 1 + len(self.mean) - int(self.null.shape[1])

    def unidentified(self, target: Floats, optional: Bools) -> Bools:
        """The columns that put a target outside the row space, where no data reach."""
        if not self.null.size:
            return np.zeros(len(self.mean), dtype=bool)
        gap = target[1:] - target[0] * self.mean
        stuck = self.constant & ~optional & (np.abs(gap) > _ROW_SPACE * np.abs(self.mean))
        # With columns in standard deviations, the part of the gap that lies in the null space.
        spread = np.sqrt(self.v @ self.X**2)
        outside = spread * (self.null @ (self.null.T @ np.where(self.constant, 0, gap)))
        return np.asarray(stuck | (np.abs(outside) * np.sqrt(self.v.sum()) > _ROW_SPACE))

    def without(self, columns: Bools, target: Floats) -> Floats:
        """The target at which this fit predicts what a fit without these columns would."""
        kept = ~columns
        inverse = generalized_inverse(self.gram[np.ix_(kept, kept)])[0]
        gradient = inverse @ (target[1:] - target[0] * self.mean)[kept]
        return np.append(target[0], target[0] * self.mean + self.gram[:, kept] @ gradient)

    def static_fit(self, a: Floats, static: Bools) -> Floats:
        """The part of the weights `a` that the intercept and the static columns explain."""
        slopes = np.zeros(len(static))
        inverse = generalized_inverse(self.gram[np.ix_(static, static)])[0]
        slopes[static] = inverse @ (a @ self.X)[static]
        return np.asarray(self.v * (a.sum() / self.v.sum() + self.X.dot(slopes)))


def generalized_inverse(gram: Floats) -> tuple[Floats, Floats]:
    """Invert a Gram matrix where it can be, and give the directions in which it cannot."""
    spread = np.sqrt(np.diag(gram))
    spread = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(spread, spread))
    kept, vectors = values > _RANK * len(values), vectors / spread[:, None]
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, vectors[:, ~kept]
