"""A design as the user declares it, before it is applied to a table of units."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gatekit import tables
from gatekit.common.errors import InputError, generator
from gatekit.common.types import Bools, Seed
from gatekit.designs.randomization import Randomization

Resolved = tuple[Randomization, list[str]]


class Design(ABC):
    """How treatment is assigned: the base class of all designs.

    Use :class:`Bernoulli`, :class:`Complete`, :class:`Stratified`, :class:`Clustered` or
    :class:`Saturation`. See :doc:`/book/notebooks/11-intervals`.

    Examples
    --------
    >>> exp = gk.datasets.make_villages(rng=0).experiment()
    >>> exp.design
    Bernoulli(p=0.5)
    """

    def assign(self, units: Any, *, rng: Seed = None) -> "pd.Series[int]":
        """Draw a treatment for each unit.

        The design needs its `p`, or its `shares`. If some units are not eligible, give only the
        eligible ones.

        Parameters
        ----------
        units : data frame
            One row per unit, in pandas, Polars or Arrow.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        pandas.Series
            The treatments, 0 or 1, with the index of `units`.

        Examples
        --------
        >>> gk.Complete(0.25).assign(pd.DataFrame(index=range(8)), rng=0).tolist()
        [0, 1, 1, 0, 0, 0, 0, 0]
        """
        table = tables.as_frame(units, "units")
        self._check_complete()
        rng = generator(rng)
        w = self._planned(table, rng).draw(rng)
        return pd.Series(w.astype(int), index=table.index, name="treated")

    def _check_complete(self) -> None:
        """Refuse to assign if the design needs an observed assignment to fill it in."""
        if getattr(self, "p", None) is None:
            raise InputError(f"To assign treatments, {self!r} needs p, the share to treat.")

    @abstractmethod
    def _planned(self, units: pd.DataFrame, rng: np.random.Generator) -> Randomization:
        """The mechanism, before any assignment exists."""

    @abstractmethod
    def _resolve(self, units: pd.DataFrame, ids: pd.Index, w: Bools) -> Resolved:
        """The mechanism that produced `w`, with notes; an error if it could not have."""


def resolve(
    design: Design, units: pd.DataFrame, ids: pd.Index, w: Bools, eligible: Bools
) -> Resolved:
    """The mechanism by which `design` produced `w` among the eligible units, with notes."""
    if not isinstance(design, Design):
        raise InputError(f"design must be a design, such as gk.Bernoulli(0.5); got {design!r}.")
    if eligible.all():
        return design._resolve(units, ids, w)
    randomization, notes = design._resolve(units[eligible], ids[eligible], w[eligible])
    randomization = randomization.among(eligible)
    if (clusters := randomization.clusters) is None:
        return randomization, notes
    labels = tables.categories(tables.column(units, getattr(design, "column", None), "group"))[0]
    home = np.full(labels.max() + 2, -1)
    home[labels[eligible]] = clusters[eligible]
    # A label that most of the ineligible share is a filler, and not where they live.
    home[np.flatnonzero(2 * np.bincount(labels[~eligible] % len(home)) > (~eligible).sum())] = -1
    homes = np.where(eligible | (home[labels] < 0), clusters, home[labels])
    return replace(randomization, homes=homes), notes
