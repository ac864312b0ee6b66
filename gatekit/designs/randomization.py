"""A design on one table of units: its draws and its exact probabilities.

Each draw uses the same number of random values, so the draws do not depend on how they
are batched.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from gatekit.common.arrays import checksum, membership, reciprocal
from gatekit.common.types import Array, Bools, Floats, Sparse

_BATCH_DRAWS = 64
_BATCH_ENTRIES = 64_000_000


@dataclass(frozen=True, eq=False)
class Randomization(ABC):
    """`p` is each unit's probability of treatment."""

    p: Floats
    clusters: Array | None = None
    strata: Array | None = None
    homes: Array | None = None  #: the clusters again, with the ineligible units that live in them

    @cached_property
    def uniform(self) -> bool:
        """Whether all units have the same probability."""
        return bool(self.p.min() == self.p.max())

    @property
    def coin(self) -> str:
        """What each independent draw assigns, in words."""
        return "unit" if self.clusters is None else "cluster"

    @property
    def blocks(self) -> Array | None:
        """The sets of units whose errors may be alike, and are weighted up or down together."""
        return self.clusters if self.homes is None else self.homes

    @cached_property
    def linked(self) -> Array | None:
        """The groups in which a unit's own arm says something of the others' treatments."""
        # In a single stratum it says the same for everyone, which the intercept absorbs.
        return self.strata if self.strata is not None and self.strata.any() else self.clusters

    @property
    def mates(self) -> tuple[Floats | float, Floats | float]:
        """The chance that another unit of one's group is treated, given one's own arm."""
        return 0.0, 1.0

    def among(self, eligible: Bools) -> Self:
        """This design for the eligible units, in a table that also has others, never treated."""
        n_others = np.count_nonzero(~eligible)

        def widened(values: Array, others: Any) -> Array:
            wide = np.empty(len(eligible), values.dtype)
            wide[eligible], wide[~eligible] = values, others
            return wide

        # Each of the others has probability 0, and is a cluster or a stratum by itself.
        clusters, strata = (
            None if codes is None else widened(codes, codes.max() + 1 + np.arange(n_others))
            for codes in (self.clusters, self.strata)
        )
        return replace(self, p=widened(self.p, 0.0), clusters=clusters, strata=strata)

    @cached_property
    def checksum(self) -> int:
        return checksum(*(x for x in (self.p, self.clusters, self.strata) if x is not None))

    def by_coin(self, values: Floats) -> Floats:
        """The units' values, summed over those that one independent draw assigns."""
        return values if self.clusters is None else np.bincount(self.clusters, values).astype(float)

    def scores(self, r: Floats, w: Bools) -> tuple[Floats, float]:
        """The terms of sum_i r_i (W_i - p_i) by coin, and the exact variance of that sum."""
        each = self.p * (1 - self.p)
        if self.strata is not None:
            size = np.bincount(self.strata)[self.strata]
            r = r - np.bincount(self.strata, r)[self.strata] / size
            return r * (w - self.p), float((each * size * reciprocal(size - 1)) @ r**2)
        # The covariance of two treatments in one cluster.
        shared = 0 * each if self.clusters is None else self.p * (self.mates[1] - self.p)
        variance = (each - shared) @ r**2 + self.by_coin(shared * r) @ self.by_coin(r)
        return self.by_coin(r * (w - self.p)), float(variance)

    def inverse_probability(self, w: Bools) -> Floats:
        """Weights that undo unequal probabilities, and 1 where there are none to undo."""
        return self._ones if self.uniform else reciprocal(np.where(w, self.p, 1 - self.p))

    @cached_property
    def _ones(self) -> Floats:
        ones = np.ones(len(self.p))
        ones.flags.writeable = False
        return ones

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Bools:
        """One assignment."""

    @abstractmethod
    def given(self, w: Bools, fixed: Bools) -> "Randomization":
        """The design conditional on the `fixed` units keeping their treatments in `w`."""

    @abstractmethod
    def at_least(self, neighbours: Sparse, needed: Array, arm: int, own: int) -> Floats:
        """P(at least `needed` neighbours are in `arm`), given that the unit is in `own`."""

    def batches(self, n_draws: int, rng: np.random.Generator) -> Iterator[Bools]:
        """Assignments in columns, a bounded number at a time."""
        size = int(np.clip(_BATCH_ENTRIES // len(self.p), 1, _BATCH_DRAWS))
        for start in range(0, n_draws, size):
            yield np.array([self.draw(rng) for _ in range(min(size, n_draws - start))]).T


def tails(
    neighbours: Sparse, groups: Array, needed: Array, pmf: Callable[[int, int, bool], Floats]
) -> Floats:
    """Tail probabilities of a count that is a sum over independent groups.

    `pmf(group, size, is_own)` is the distribution of the count among `size` neighbours in
    one group. Adding a group at a time is the dynamic program of Ugander et al. (2013).
    """
    sizes, pmf = neighbours @ membership(groups), cache(pmf)
    starts, found, counts = sizes.indptr.tolist(), sizes.indices, sizes.data.astype(int)
    chances = np.empty(len(groups))
    for i, own_group in enumerate(groups.tolist()):
        row, total = slice(starts[i], starts[i + 1]), np.ones(1)
        for group, size in zip(found[row].tolist(), counts[row].tolist(), strict=True):
            total = np.convolve(total, pmf(group, size, group == own_group))
        chances[i] = total[int(needed[i]) :].sum()
    return chances
