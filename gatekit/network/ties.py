"""What every way of holding a network offers: its size, and its operators."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from gatekit.common.arrays import Array, Sparse, checksum, row_normalised
from gatekit.common.errors import InputError
from gatekit.network.operators import Matrix, Operator, Pairs, Walk, two_step

#: The most edges that gatekit lists by itself, from groups or from coordinates: about 2.4 GB.
MAX_LISTED_EDGES = 100_000_000
#: Finding components takes several passes over the edges, and serves one warning only.
MOST_EDGES_FOR_COMPONENTS = 1_000_000


class Ties(ABC):
    """The ties among some nodes. Each operator is built on first use, and lives as they do."""

    ids: pd.Index
    directed: bool
    by_index: bool  #: true if the ids are a table's unnamed index, because no id was named
    distributed = False  #: true if the edges are on Dask's workers, and cannot be listed here

    @property
    @abstractmethod
    def adjacency(self) -> Sparse: ...

    @property
    @abstractmethod
    def weighted(self) -> bool: ...

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]: ...

    @abstractmethod
    def joined(self, units: pd.Index) -> "Ties":
        """The same ties among the units with these keys, in their order."""

    @property
    def degree(self) -> Array:
        """How many units each one is exposed to, whatever the weights."""
        return np.diff(np.asarray(self.adjacency.indptr, dtype=int))

    @property
    def n_edges(self) -> int:
        return int(self.adjacency.nnz) // (1 if self.directed else 2)

    @cached_property
    def checksum(self) -> int:
        A = self.adjacency
        return checksum(A.indptr, A.indices, *[A.data] * self.weighted)

    @cached_property
    def components(self) -> Array | None:
        """Each node's connected component, unless finding them would be slow."""
        from scipy.sparse.csgraph import connected_components

        if self.n_edges > MOST_EDGES_FOR_COMPONENTS:
            return None
        return np.asarray(connected_components(self.adjacency, directed=False)[1])

    @cached_property
    def one_step(self) -> Pairs:
        """The sum over each unit's neighbours."""
        return Matrix(self.adjacency, not self.weighted, not self.directed, hollow=True)

    @cached_property
    def two_steps(self) -> Pairs:
        """The sum over the other units that a walk of exactly two steps reaches."""
        return Matrix(two_step(self.adjacency), True, not self.directed, hollow=True)

    def neighbourhood(self, steps: int) -> Pairs:
        return self.one_step if steps == 1 else self.two_steps

    @cached_property
    def average(self) -> Sparse:
        """The matrix that averages over each unit's neighbours. Only ``@`` and ``.T`` are sure."""
        if self.distributed:
            refuse_distributed("Following spillover from neighbour to neighbour")
        return row_normalised(self.adjacency)

    def walk(self, steps: int) -> Operator:
        """That average taken `steps` times, without the walks that come back."""
        if steps not in self._walks:
            strength = None if self.directed else self.one_step.row_sums
            self._walks[steps] = Walk(self.average, steps, strength)
        return self._walks[steps]

    @cached_property
    def _walks(self) -> dict[int, Walk]:
        return {}


def refuse_distributed(what: str) -> NoReturn:
    raise InputError(
        f"{what} needs all the edges in one place, and these stay on a Dask cluster. There you can "
        "use least squares with num1, frac1 and covariates, under a design that assigns units one "
        "by one or within strata."
    )
