"""What a worker holds and does: a block of distinct edges, and its part of each sum.

Each pair of units has an owner, one of the two, and a block holds all the pairs of some owners.
So repeats and reversals meet in one block, and an undirected edge is stored only once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gatekit.common.arrays import checksum, firsts
from gatekit.common.types import Array, Floats, Sparse
from gatekit.network.placement import Ends


def owned(ends: Ends, directed: bool) -> pd.DataFrame:
    """Edges without loops, as a table to shuffle by owner. Its `other` is 2 j + a direction."""
    source, target, weight = ends
    # By parity, so that the low ids do not own most pairs, nor a hub all of its own.
    reverse = (source > target) ^ ((source ^ target) & 1).astype(bool)
    other = np.where(reverse, source, target).astype(np.uint32) << 1
    if directed:
        other |= reverse
    columns = {"owner": np.where(reverse, target, source).astype(np.int32), "other": other}
    return pd.DataFrame(columns if weight is None else columns | {"weight": weight}, copy=False)


class Rows(NamedTuple):
    """A CSR matrix that stores no entries when they are all 1."""

    indptr: Array
    indices: Array
    data: Floats | None

    def matrix(self, n: int, dtype: type, weighted: bool = True) -> Sparse:
        plain = self.data is None or not weighted
        data = np.ones(len(self.indices), dtype) if plain else self.data
        return sparse.csr_array((data, self.indices, self.indptr), shape=(len(self.indptr) - 1, n))


@dataclass(frozen=True, eq=False)
class Block:
    """For each owner i, `outward` has S[i, j] and `inward` has S[j, i]."""

    owners: Array
    outward: Rows
    inward: Rows
    n_edges: int
    checksum: int

    def __sizeof__(self) -> int:
        # Dask asks this to decide what to spill to disk.
        arrays = {id(a): a for a in (self.owners, *self.outward, *self.inward) if a is not None}
        return sum(values.nbytes for values in arrays.values())

    def product(self, x: Array, kind: str) -> Array:
        """This block's part of S x ("plain"), of S' x, of (S * S') x, or of the counts."""
        first, second = self.outward, self.inward
        if kind == "transposed":
            first, second = second, first
        weighted = first.data is not None and kind != "counts"
        narrow = {"bool": np.int32, "float32": np.float32}
        dtype = np.float64 if weighted else narrow.get(x.dtype.name, np.float64)
        x = x.astype(dtype, copy=False)
        rows = first.matrix(len(x), dtype, weighted)
        columns = rows if first is second else second.matrix(len(x), dtype, weighted)
        if kind == "mutual":
            rows = columns = rows.multiply(columns)
        total: Array = columns.T @ x[self.owners]
        total[self.owners] += rows @ x
        return total

    def within(self, groups: Array, by: Floats) -> Floats:
        """This block's part of S `by`, over the edges that stay inside a group."""
        n, total = len(groups), np.zeros(len(groups))
        for rows, is_outward in [(self.outward, True), (self.inward, False)]:
            owner, other = np.repeat(self.owners, np.diff(rows.indptr)), rows.indices
            i, j = (owner, other) if is_outward else (other, owner)
            weight = (groups[i] == groups[j]) * by[j]
            total += np.bincount(i, weight if rows.data is None else weight * rows.data, n)
        return total

    def components(self, n: int) -> Array:
        """Each unit's connected component, if there were only these edges."""
        both = self.outward.matrix(n, np.float64) + self.inward.matrix(n, np.float64)
        owner, other = both.nonzero()
        return _components(self.owners[owner], other, n)


def block(table: pd.DataFrame, directed: bool) -> Block:
    """The distinct edges of one part of the shuffled table. A repeat keeps its largest weight."""
    pairs = table["owner"].to_numpy().astype(np.int64)
    pairs <<= 32
    pairs |= table["other"].to_numpy()
    weight = table["weight"].to_numpy()[np.argsort(pairs)] if "weight" in table else None
    pairs.sort()
    first = firsts(pairs)
    if weight is not None and len(weight):
        weight = np.maximum.reduceat(weight, np.flatnonzero(first))
    pairs = pairs[first]
    total = checksum(pairs) if weight is None else checksum(pairs, weight)
    owner, other = (pairs >> 32).astype(np.int32), pairs.astype(np.uint32)
    del pairs
    owners = owner[firsts(owner)]

    def rows(keep: Array | slice) -> Rows:
        indices = (other[keep] >> 1).view(np.int32)
        indptr = np.append(np.searchsorted(owner[keep], owners), len(indices)).astype(np.int32)
        return Rows(indptr, indices, None if weight is None else weight[keep])

    if not directed:
        both_ways = rows(slice(None))
        return Block(owners, both_ways, both_ways, len(owner), total)
    reverse = (other & 1).astype(bool)
    return Block(owners, rows(~reverse), rows(reverse), len(owner), total)


def merged_components(first: Array, second: Array) -> Array:
    """The components when units that are together in either labelling stay together."""
    n = len(first)
    return _components(first, n + second, 2 * n)[first]


def _components(source: Array, target: Array, n: int) -> Array:
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(source)), (source, target)), shape=(n, n))
    return np.asarray(pd.factorize(connected_components(graph, directed=False)[1])[0])
