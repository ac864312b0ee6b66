"""Designs that treat a fixed number of units, overall or in each stratum."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from gatekit import tables
from gatekit.common.arrays import reciprocal
from gatekit.common.errors import InputError, check_share, counted, some
from gatekit.common.types import Array, Bools, Floats, Sparse
from gatekit.designs.base import Design, Resolved
from gatekit.designs.randomization import Randomization, tails


@dataclass(frozen=True, eq=False, kw_only=True)
class Shuffle(Randomization):
    """A fixed number treated in each stratum, every such choice equally likely."""

    strata: Array

    @classmethod
    def of(cls, w: Bools, strata: Array) -> "Shuffle":
        """The design that treats as many in each stratum as `w` does."""
        return cls((np.bincount(strata, w) / np.bincount(strata))[strata], strata=strata)

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        """Each stratum's size and number treated."""
        return np.bincount(self.strata), np.bincount(self.strata, self.p).round().astype(int)

    @cached_property
    def _tickets(self) -> Bools:
        """The treatments to hand out, stratum by stratum."""
        size, treated = self._counts
        place = np.arange(len(self.p)) - np.repeat(np.cumsum(size) - size, size)
        return np.asarray(place < np.repeat(treated, size))

    @cached_property
    def mates(self) -> tuple[Floats, Floats]:
        """Of the other m - 1 units, k are treated, or k - 1 if the unit itself is."""
        size, treated = (x[self.strata] for x in self._counts)
        others = reciprocal(size - 1)
        return np.minimum(treated * others, 1), np.maximum((treated - 1) * others, 0)

    def draw(self, rng: np.random.Generator) -> Bools:
        w = np.empty(len(self.p), dtype=bool)
        w[np.argsort(2 * self.strata + rng.random(len(w)))] = self._tickets
        return w

    def given(self, w: Bools, fixed: Bools) -> "Shuffle":
        # The fixed units of each arm become a stratum with nothing left to shuffle.
        strata = np.where(fixed, self.strata.max() + 1 + w, self.strata)
        return Shuffle.of(w, np.unique(strata, return_inverse=True)[1])

    def at_least(self, neighbours: Sparse, needed: Array, arm: int, own: int) -> Floats:
        from scipy.stats import hypergeom

        size, treated = self._counts
        in_arm = treated if arm else size - treated

        @cache
        def among(total: int, good: int, drawn: int) -> Floats:
            return np.asarray(np.exp(hypergeom.logpmf(np.arange(drawn + 1), total, good, drawn)))

        def hypergeometric(group: int, drawn: int, is_own: bool) -> Floats:
            # In its own stratum, the unit's treatment is already drawn, so one fewer remains.
            total = size[group] - is_own
            return among(total, min(max(in_arm[group] - (is_own and own == arm), 0), total), drawn)

        return tails(neighbours, self.strata, needed, hypergeometric)


class _FixedCounts(Design):
    """A design that treats a fixed number in each stratum."""

    p: float | None

    def __post_init__(self) -> None:
        if self.p is not None:
            check_share("p", self.p)

    @abstractmethod
    def _strata(self, units: pd.DataFrame, ids: pd.Index) -> tuple[Array, pd.Index]:
        """Each unit's stratum, and the strata's labels."""

    def _planned(self, units: pd.DataFrame, rng: np.random.Generator) -> Randomization:
        strata = self._strata(units, units.index)[0]
        size = np.bincount(strata)
        # Rounding at random keeps every unit's probability at p.
        treated = np.floor(np.round(size * (self.p or 0), 9) + rng.random(len(size)))
        return Shuffle((treated / size)[strata], strata=strata)

    def _resolve(self, units: pd.DataFrame, ids: pd.Index, w: Bools) -> Resolved:
        strata, labels = self._strata(units, ids)
        size, treated = np.bincount(strata), np.bincount(strata[w], minlength=len(labels))
        if self.p is not None and (off := np.abs(treated - self.p * size) > 1 - 1e-9).any():
            found = zip(treated[off], size[off], labels[off], strict=True)
            raise InputError(
                f"{self!r} could not have produced this assignment, which treats "
                f"{some(f'{k} of {m} in {label}' for k, m, label in found)}. Leave p out to "
                "take the numbers treated from the data."
            )
        one_arm = (treated == 0) | (treated == size)
        if one_arm.all():
            raise InputError(
                f"Under {self!r} no stratum has both arms, so no treatment is random. If "
                "whole groups were assigned together, they are clusters."
            )
        note = (
            f"Kept {counted(one_arm.sum(), 'stratum', 'strata')} with one arm only "
            f"({counted(size[one_arm].sum(), 'unit')}): {some(labels[one_arm])}."
        )
        return Shuffle.of(w, strata), [note] if one_arm.any() else []


@dataclass(frozen=True)
class Complete(_FixedCounts):
    """A fixed number of units treated, chosen at random.

    This is complete randomization. An analysis uses the observed number treated.

    Parameters
    ----------
    p : float, optional
        The share to treat. If given, the observed number must agree with it, up to rounding.

    Examples
    --------
    >>> gk.Complete(0.5).assign(pd.DataFrame(index=range(8)), rng=0).tolist()
    [1, 1, 1, 0, 0, 0, 0, 1]
    """

    p: float | None = None

    def _strata(self, units: pd.DataFrame, ids: pd.Index) -> tuple[Array, pd.Index]:
        return np.zeros(len(units), dtype=int), pd.Index(["all"])


@dataclass(frozen=True)
class Stratified(_FixedCounts):
    """Complete randomization within each stratum (a group of units).

    In an experiment, each stratum's probability is its observed share.

    Parameters
    ----------
    column : column name
        Each unit's stratum.
    p : float, optional
        The share to treat. If given, every stratum must agree with it, up to rounding.

    Examples
    --------
    >>> units = pd.DataFrame({"village": ["a", "a", "b", "b", "b", "b"]})
    >>> gk.Stratified("village", 0.5).assign(units, rng=0).tolist()
    [0, 1, 0, 0, 1, 1]
    """

    column: Hashable
    p: float | None = None

    def _strata(self, units: pd.DataFrame, ids: pd.Index) -> tuple[Array, pd.Index]:
        return tables.groups(units, self.column, ids, "stratum")
