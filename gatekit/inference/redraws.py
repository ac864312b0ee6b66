"""How far dependence between units inflates a variance, measured by redrawing the assignment.

This serves weights that are not linear in the assignment. Each function gives the variance of
sum_i a_i e_i over what it would be if the coins' contributions were uncorrelated.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gatekit.common.arrays import less, reciprocal
from gatekit.common.types import Array, Bools, Floats
from gatekit.inference.design_variance import SplitWeights, influence, reciprocal_pairs
from gatekit.network.operators import Pairs

# The slopes serve a sum over all pairs of neighbours, in which their errors average out.
_SLOPE_DRAWS = 50


def variance_by_redraws(
    weights: SplitWeights, e: Floats, redrawn: Iterable[tuple[Bools, Floats]], near: Pairs
) -> tuple[float, float]:
    """The variance with the covariances between units, and without, when each unit has a coin.

    A residual belongs to the arm in which it was seen: where effects vary, the unit would have
    had another in the other arm. So every unit stays in its arm, and only what it sees of the
    others is redrawn. `redrawn` gives each assignment with the weights that result, and
    `weights` holds the observed ones. `near` sums over the neighbours who can move each other.
    """
    p = weights.design.p
    errors: list[float] = []
    total, squares, shocks, along = np.zeros((4, len(e)))
    slopes = _Slopes(len(e))
    for w, a in redrawn:
        if len(errors) < _SLOPE_DRAWS:
            slopes.add(near.apply(w).astype(float), a)
        errors.append(float(a @ e))
        total += a
        squares += a**2
        shocks += w - p
        along += (w - p) * errors[-1]
    n_draws = len(errors)
    if n_draws < 2:
        return 0.0, 0.0
    own = total / n_draws
    through_own = influence(replace(weights, own=own), e)
    alone, others = through_own @ through_own, np.var(errors, ddof=1)
    # xi_j: how much coin j moves the error through other units, by regression over the draws.
    s = (along - shocks * np.mean(errors)) / (n_draws - 1) * reciprocal(p * (1 - p))
    # No covariance can pass this bound, though its estimate might.
    bound = np.sqrt(alone * others)
    between = np.clip(through_own @ weights.by_coin(weights.shock * s), -bound, bound)
    pairs = reciprocal_pairs(replace(weights, pulls={near: slopes.fitted()}), e)
    spreads = (squares - n_draws * own**2) / (n_draws - 1)
    return float(alone + others + 2 * between + max(pairs, 0)), float((own**2 + spreads) @ e**2)


class _Slopes:
    """Each unit's least-squares slope of its weight on its treated neighbours, over the draws."""

    def __init__(self, n_units: int) -> None:
        self.sums = np.zeros((5, n_units))

    def add(self, x: Floats, a: Floats) -> None:
        self.sums += np.array([np.ones(len(x)), x, a, x * x, x * a])

    def fitted(self) -> Floats:
        n, x, a, xx, xa = self.sums
        return np.asarray((n * xa - x * a) * reciprocal(less(n * xx, x * x)))


def variance_by_cluster_redraws(
    e: Floats, clusters: Array, redrawn: Iterable[Floats]
) -> tuple[float, float, int]:
    """The variance with the covariances between clusters, and without, and the number of draws.

    Here a unit's features depend on its own cluster's coin, so its arm cannot be held fixed.
    `redrawn` gives the weights of each refit, and each residual stays at its own unit.
    """
    sums = np.array([np.bincount(clusters, a * e) for a in redrawn], ndmin=2)
    n_draws = len(sums) if sums.size else 0
    return float(np.sum(sums.sum(axis=1) ** 2)), float(np.sum(sums**2)), n_draws
