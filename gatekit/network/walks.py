"""Operators that look further than one step."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gatekit.common.arrays import (
    less,
    membership,
    reciprocal,
    row_blocks,
    scale_rows,
    walk_counts,
    with_data,
)
from gatekit.common.errors import InputError
from gatekit.common.types import Array, Floats, Sparse
from gatekit.network.operators import Operator

#: The most pairs that a two-step neighbourhood may hold: about 2.4 GB once built.
MAX_TWO_STEP_PAIRS = 200_000_000
_PROBES = 32


def two_step(adjacency: Sparse) -> Sparse:
    """A 1 for each other unit that a walk of exactly two steps reaches."""
    pattern = with_data(adjacency, np.ones(adjacency.nnz, dtype=bool))
    bound = walk_counts(adjacency, 2)
    if bound.sum() > MAX_TWO_STEP_PAIRS:
        # Walks overcount in a close-knit network, so measure some rows before refusing.
        # Rows are picked in proportion to their bound, which cannot miss the large ones.
        rows = np.searchsorted(np.cumsum(bound), (np.arange(64) + 0.5) / 64 * bound.sum())
        pairs = bound.sum() * np.mean([(pattern[[i]] @ pattern).nnz / bound[i] for i in rows])
        if pairs > MAX_TWO_STEP_PAIRS:
            raise InputError(
                f"The two-step neighbourhoods hold about {pairs:,.0f} pairs of units, too many "
                f"for memory (the limit is {MAX_TWO_STEP_PAIRS:,}). Use the feature 'lim2' "
                "instead, which averages over two steps without listing the pairs."
            )
    blocks = []
    for block in row_blocks(bound):
        reached = pattern[block] @ pattern
        own = np.repeat(np.arange(block.start, block.stop), np.diff(reached.indptr))
        reached.data[reached.indices == own] = False
        reached.eliminate_zeros()
        blocks.append(reached)
    reach = sparse.vstack(blocks, format="csr")
    return with_data(reach, np.ones(reach.nnz))


@dataclass(frozen=True, eq=False)
class Walk(Operator):
    """The power P**steps of a matrix, less its diagonal, applied one step at a time."""

    step: Sparse
    steps: int
    strength: Floats | None = None  #: for an undirected network, its rows' sums
    _derived: dict[bytes, Floats] = field(default_factory=dict, repr=False)

    def _ending_within(self, groups: Array) -> Floats:
        """The weight of each unit's walks that end in its own group."""
        last_step = sparse.csr_array((self.step @ membership(groups)).T)
        entries = walk_counts(self.step, self.steps - 1) + np.diff(last_step.indptr)[groups]
        weight = np.empty(len(groups))
        for rows in row_blocks(entries):
            reached = self.step[rows]
            for _ in range(self.steps - 2):
                reached = reached @ self.step
            weight[rows] = reached.multiply(last_step[groups[rows]]).sum(axis=1)
        return weight

    @cached_property
    def diagonal(self) -> Floats:
        if self.steps == 2 and self.strength is not None:
            # Each edge leads back too, with P[j, i] = P[i, j] * strength[i] / strength[j].
            squared = with_data(self.step, self.step.data**2)
            return np.asarray(self.strength * (squared @ reciprocal(self.strength)))
        return self._ending_within(np.arange(self.step.shape[0]))

    @cached_property
    def row_sums(self) -> Floats:
        return self.apply(np.ones(self.step.shape[0]))

    def _walk(self, step: Sparse, start: Array) -> Floats:
        values: Any = start
        for _ in range(self.steps):
            values = step @ values
        return less(values, scale_rows(self.diagonal, start))

    def apply(self, w: Array) -> Array:
        return self._walk(self.step, w)

    def apply_transposed(self, r: Floats) -> Floats:
        return self._walk(self.step.T, r)

    def within(self, groups: Array) -> Floats:
        key = groups.tobytes()
        if key not in self._derived:
            self._derived[key] = less(self._ending_within(groups), self.diagonal)
        return self._derived[key]


def passed_on(x: Array, step: Sparse, rho: float, steps: int) -> Floats:
    """x + rho P x + ... + rho^steps P^steps x, where the matrix P is `step`."""
    total = x
    for _ in range(steps):
        total = x + rho * (step @ total)
    return total


@dataclass(frozen=True, eq=False)
class PassedOn(Operator):
    """x + rho P x + ... + rho^steps P^steps x for a feature x = scale * (S w).

    A unit's own treatment comes back to it, mostly straight from its neighbours. That first
    echo is taken out. The later ones are faint, and would need the diagonal of every power.
    """

    first: Operator
    scale: Floats
    step: Sparse
    rho: float
    steps: int
    echo: Floats  #: the diagonal of P diag(scale) S
    _derived: dict[bytes, Floats] = field(default_factory=dict, repr=False)

    def apply(self, w: Array) -> Array:
        spread = passed_on(
            scale_rows(self.scale, self.first.apply(w)), self.step, self.rho, self.steps
        )
        return less(spread, self.rho * scale_rows(self.echo, w))

    def apply_transposed(self, r: Floats) -> Floats:
        spread = self.scale * passed_on(r, self.step.T, self.rho, self.steps)
        return self.first.apply_transposed(spread) - self.rho * self.echo * r

    @cached_property
    def row_sums(self) -> Floats:
        return self.apply(np.ones(len(self.scale)))

    def within(self, groups: Array) -> Floats:
        """Exact for a few groups, or for groups that no walk joins; otherwise with a small error.

        One pass for each group would take minutes. So the groups share a few passes, with signs
        that make the others' contributions cancel on average.
        """
        key, units = groups.tobytes(), np.arange(len(groups))
        if key not in self._derived:
            sign = np.random.default_rng(0).choice([-1.0, 1.0], groups.max() + 1)[groups]
            probes = np.zeros((len(groups), min(groups.max() + 1, _PROBES)))
            probes[units, groups % _PROBES] = sign
            self._derived[key] = sign * self.apply(probes)[units, groups % _PROBES]
        return self._derived[key]
