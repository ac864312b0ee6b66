"""Shuffle the edges into blocks that stay on the workers, and sum over neighbours there."""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow

from gatekit.common.arrays import checksum, scale_rows
from gatekit.common.errors import InputError
from gatekit.common.types import Array, Floats, Sparse
from gatekit.network.operators import Pairs, in_single_precision
from gatekit.network.placement import Ends
from gatekit.network.remote import blocks, tasks
from gatekit.network.remote.tasks import ClusterError, Delayed
from gatekit.network.ties import refuse_on_cluster

#: Sorting a block takes about 30 bytes an edge. Each block adds a vector to every sum.
EDGES_A_BLOCK = 5_000_000


@dataclass(frozen=True, eq=False)
class Stored:
    """The blocks. Dask rebuilds one that is lost, by reading the edges again."""

    futures: list[Any]
    checksums: list[int]
    n_edges: int

    @property
    def checksum(self) -> int:
        return checksum(np.array(self.checksums))

    def total(self, method: Callable[..., Array], combine: Any, *args: Any) -> Array:
        """One pass over the edges: a method of each block, combined on the workers.

        `combine` may overwrite its first argument.
        """
        if any(future.client.status != "running" for future in self.futures):
            raise ClusterError("The cluster that held the edges has been closed.")
        _release_arrow_memory()
        sent = tasks.shared(args)
        totals, steps = [], []
        # Each thread keeps one running total, so that few vectors exist or travel at a time.
        for share in tasks.by_thread(self.futures):
            so_far = None
            for k in share:
                block = self.futures[k], self.checksums[k]
                so_far = tasks.later(_add_block, so_far, *block, method, combine, sent)
                steps.append(tasks.later(len, so_far))
            totals.append(so_far)
        futures = tasks.submit([tasks.reduced(totals, partial(_combined, combine)), *steps])
        total: Array = np.require(tasks.results(futures, "Summing over neighbours")[0], None, "W")
        return total

    def __reduce__(self) -> NoReturn:
        raise InputError(
            "An experiment whose edges are on a Dask cluster cannot be pickled or sent to other "
            "processes. Leave out n_jobs."
        )


def _release_arrow_memory() -> None:
    """Arrow keeps what reading and shuffling have freed, and NumPy cannot use it."""
    pyarrow.default_memory_pool().release_unused()


def _add_block(
    so_far: Array | None, block: blocks.Block, expected: int, method: Any, combine: Any, args: Any
) -> Any:
    if block.checksum != expected:
        raise ClusterError(
            "A lost worker's edges were read again, and had changed. Build the experiment again, "
            "from edges that stay the same. Nothing was estimated."
        )
    _release_arrow_memory()
    part = method(block, *args)
    # The earlier total is left as it was, since Dask may run this task again.
    return part if so_far is None else combine(part, so_far)


def _combined(combine: Any, first: Array, second: Array) -> Any:
    return combine(first.copy(), second)


def _to_shuffle(part: tuple[Ends, Counter[str]], directed: bool) -> tuple[Any, Counter[str]]:
    ends, tally = part
    kept = ends.keeping(ends.source != ends.target)
    counts = Counter(loops=len(ends.source) - len(kept.source), kept=len(kept.source))
    return blocks.owned(kept, directed), tally + counts


def store(
    parts: Sequence[Delayed], n_rows: int, directed: bool, weighted: bool
) -> tuple[Stored, Counter[str]]:
    """The blocks of some parts, each of which is edges with a tally; and the total tally."""
    import dask.dataframe as dd

    pairs = [tasks.later(_to_shuffle, part, directed, outputs=2) for part in parts]
    none = np.zeros(0, np.int32)
    meta = blocks.owned(Ends(none, none, np.zeros(0) if weighted else None), directed)
    frame = dd.from_delayed([pair[0] for pair in pairs], meta=meta, verify_meta=False)
    n_blocks = max(-(-n_rows // EDGES_A_BLOCK), sum(tasks.client().nthreads().values()), 1)
    shuffled = frame.shuffle("owner", ignore_index=True, npartitions=n_blocks, shuffle_method="p2p")
    built = [tasks.later(blocks.block, part, directed) for part in shuffled.to_delayed()]
    sizes = [tasks.later(operator.attrgetter("checksum", "n_edges"), part) for part in built]

    futures, k = tasks.submit([*built, *sizes, *(pair[1] for pair in pairs)]), len(built)
    found = tasks.results(futures[k:], "Joining the edges")
    table = pd.DataFrame(found[:k], columns=["checksum", "n_edges"])
    stored = Stored(futures[:k], table["checksum"].tolist(), int(table["n_edges"].sum()))
    return stored, sum(found[k:], Counter())


@dataclass(frozen=True, eq=False)
class RemoteSums(Pairs):
    """The sum over each unit's neighbours. A vector goes to the workers, and a vector returns."""

    stored: Stored
    n: int
    binary: bool
    symmetric: bool
    by: Floats | None = None  #: how much each unit counts as a neighbour

    @cached_property
    def degree(self) -> Array:
        return self._product(np.ones(self.n, dtype=bool), "counts")

    @cached_property
    def row_sums(self) -> Floats:
        return self.degree.astype(float) if self.binary else self.apply(np.ones(self.n))

    def apply(self, w: Array) -> Array:
        return self._product(self._scaled(w), "plain")

    def apply_transposed(self, r: Floats) -> Floats:
        if self.single_precision_serves(r):
            return in_single_precision(partial(self._product, kind="transposed"), r)
        return self._scaled(self._product(r, "transposed"))

    def mutual(self, other: Pairs, r: Floats) -> Floats:
        if not isinstance(other, RemoteSums) or other.stored is not self.stored:
            self.both_ways(None)
        if other is self and self.binary and self.symmetric:
            return self.apply_transposed(r)
        total = self._product(self._scaled(r), "mutual")
        return total if other.by is None else other.by * total

    def weighted_by(self, weights: Floats) -> "RemoteSums":
        return replace(self, by=weights, binary=False, symmetric=False)

    @property
    def matrix(self) -> Sparse:
        refuse_on_cluster("This analysis")

    def both_ways(self, matrix: Sparse) -> NoReturn:
        refuse_on_cluster("The design standard error of features on two layers")

    def within(self, groups: Array) -> Floats:
        by = self._scaled(np.ones(self.n))
        return self.stored.total(blocks.Block.within, operator.iadd, groups, by)

    def by_group(self, groups: Array) -> tuple[Sparse, Sparse]:
        refuse_on_cluster("A design that assigns groups")

    def _scaled(self, x: Array) -> Array:
        return x if self.by is None else scale_rows(self.by, x)

    def _product(self, x: Array, kind: str) -> Array:
        if x.ndim == 2:
            # Columns go in batches no larger than a block, so that a task's memory stays bounded.
            batches = np.array_split(x, min(x.shape[1], -(-x.size // EDGES_A_BLOCK)), axis=1)
            if len(batches) > 1:
                return np.hstack([self._product(batch, kind) for batch in batches])
        return self.stored.total(blocks.Block.product, operator.iadd, x, kind)
