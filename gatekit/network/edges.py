"""A network held as a list of edges: joined to the units by id, and then made simple."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gatekit import tables
from gatekit.common.arrays import Array, Floats, Sparse, firsts
from gatekit.common.errors import InputError, counted, some
from gatekit.common.notes import warning
from gatekit.network.matching import Alias, Ends, Matching, best_ids, node_ids
from gatekit.network.ties import Ties


@dataclass(frozen=True)
class Unsure:
    header: tuple[str, ...] = ()  #: a first row that was taken for a header
    zero_one: bool = False  #: true if a first row of 0,1 was taken for an edge
    comments: tuple[str, ...] = ()  #: the first words of lines that begin with #

    def notes(self, units: pd.Index) -> list[str]:
        """Warnings, or an error, where the units' ids speak for the other reading."""
        notes: list[str] = []
        text = units.dtype.kind != "i"
        if self.header and text and units.isin(self.header).sum() == 2:
            raise InputError(
                f"The edge file's first row, {some(self.header)}, was read as its header, but "
                "both are ids of units. If it is an edge, add a header line: source target."
            )
        if self.zero_one and tables.known(units, pd.Index([0, 1])).all():
            notes.append(
                warning(
                    "network",
                    "The edge file's first row, 0,1, was taken as an edge, but pandas writes "
                    "that as a header. Replace it with the header source,target, or put that "
                    "above it.",
                )
            )
        if self.comments and text and len(lost := units[units.isin(self.comments)]):
            notes.append(
                warning(
                    "network",
                    f"Lines of the edge file that begin with the ids {some(lost)} were "
                    "skipped as comments. Save it as CSV, with the header source,target.",
                )
            )
        return notes


@dataclass(frozen=True, eq=False, repr=False)
class EdgeList(Ties):
    """The edges stay a list until the ids are joined, so the matrix is built only once."""

    ids: pd.Index
    directed: bool
    source: Array  #: places in `ids`
    target: Array
    weight: Floats | None = None
    earlier_notes: tuple[str, ...] = ()
    has_all_nodes: bool = False  #: true if `ids` has the nodes without edges too
    by_index: bool = False
    # The other ways to read the input, between which only the unit table can decide.
    unsure: Unsure = field(default_factory=Unsure)
    aliases: tuple[Alias, ...] = ()
    by_codes: "EdgeList | None" = None  #: the edges by Stata's codes, where `ids` are labels

    @property
    def adjacency(self) -> Sparse:
        return self._simple[0]

    @property
    def weighted(self) -> bool:
        return self.weight is not None

    @property
    def notes(self) -> tuple[str, ...]:
        return self.earlier_notes + self._simple[1]

    @property
    def ends(self) -> Ends:
        return Ends(self.source, self.target, self.weight)

    def noting(self, *notes: str) -> "EdgeList":
        return replace(self, earlier_notes=self.earlier_notes + notes) if notes else self

    def renamed(self, ids: pd.Index) -> "EdgeList":
        return replace(self, ids=ids, aliases=(), by_codes=None)

    def keeping(self, keep: Array, *notes: str) -> "EdgeList":
        """Only these edges, with the notes if any other is dropped."""
        if keep.all():
            return self
        source, target, weight = self.ends.keeping(keep)
        return replace(self, source=source, target=target, weight=weight).noting(*notes)

    def with_weights(self, weights: Floats) -> "EdgeList":
        """The same edges with weights, which are forgotten if they are all 0 or 1."""
        if np.isin(weights, (0, 1)).all():
            return replace(replace(self, weight=weights).checked(), weight=None)
        notes = (*self.earlier_notes, "The edges carry weights, and the features use them.")
        return replace(self, weight=weights, earlier_notes=notes).checked()

    def checked(self) -> "EdgeList":
        """Without edges of weight 0. A negative weight is an error."""
        if self.weight is None:
            return self
        if (self.weight < 0).any():
            negative = some(self.weight[self.weight < 0])
            raise InputError(f"An edge's weight cannot be negative; found {negative}.")
        zero = self.weight == 0
        return self.keeping(~zero, *weightless_notes(int(zero.sum())))

    def named_as(self, units: pd.Index) -> "EdgeList":
        """These edges under whichever of their nodes' ids the units go by."""
        if self.aliases:
            ids, notes = best_ids(units, self.ids, self.aliases)
            return self.renamed(ids).noting(*notes)
        if self.by_codes is None:
            return self
        if _n_among(self.by_codes, units) <= 2 * _n_among(self, units):
            return self.renamed(self.ids)
        return self.by_codes.noting(
            warning(
                "network",
                "The units fit the codes of the edges' ends and not their value labels, so "
                "they were joined by the codes. Check that both files give each unit the "
                "same code.",
            )
        )

    def joined(self, units: pd.Index) -> "EdgeList":
        edges = self.named_as(units)
        if warnings := edges.unsure.notes(units):
            edges = replace(edges, unsure=Unsure()).noting(*warnings)
        if edges.ids.equals(units):
            return edges
        matching = Matching(units, edges.ids, edges.has_all_nodes)
        ends, tally = matching.placement.apply(edges.ends)
        notes = (*edges.earlier_notes, *matching.notes(tally))
        return EdgeList(units, edges.directed, *ends, notes)

    @cached_property
    def _simple(self) -> tuple[Sparse, tuple[str, ...]]:
        """The matrix without loops and repeats, and notes that count them."""
        edges = self.keeping(self.source != self.target)
        matrix = _distinct_pairs(edges)
        repeats = len(edges.source) - matrix.nnz // (1 if self.directed else 2)
        return matrix, simple_notes(self, len(self.source) - len(edges.source), repeats)


def simple_notes(ties: Ties, loops: int, repeats: int) -> tuple[str, ...]:
    notes = [f"Dropped {counted(loops, 'self-loop')}."] if loops else []
    if repeats:
        kind = "repeated edge" if ties.directed else "repeated or reversed edge"
        rule = ", keeping the largest weight" if ties.weighted else ""
        notes.append(f"Merged {counted(repeats, kind)}{rule}.")
    return tuple(notes)


def weightless_notes(n: int) -> list[str]:
    return [f"Dropped {counted(n, 'edge')} of weight 0."] if n else []


def _n_among(edges: EdgeList, units: pd.Index) -> int:
    known = tables.known(units, edges.ids)
    return int(np.count_nonzero(known[edges.source] & known[edges.target]))


def _distinct_pairs(edges: EdgeList) -> Sparse:
    """Sort the pairs as 64-bit numbers, which is several times faster than SciPy's route."""
    n, m = len(edges.ids), len(edges.source)
    ways = [(edges.source, edges.target), (edges.target, edges.source)][: 2 - edges.directed]
    pairs = np.empty(m * len(ways), dtype=np.int64)
    for part, (row, col) in zip(pairs.reshape(len(ways), m), ways, strict=True):
        np.left_shift(row, 32, out=part, dtype=np.int64)
        part |= col
    order = None if edges.weight is None else np.argsort(pairs)
    pairs.sort()
    first = firsts(pairs)

    index = np.int32 if len(pairs) < 2**31 else np.int64
    starts = np.searchsorted(pairs, np.arange(n + 1, dtype=np.int64) << 32)
    indptr = (starts - np.searchsorted(np.flatnonzero(~first), starts)).astype(index)
    # Narrowing keeps the low half of each pair, which is its column.
    indices = pairs.astype(np.int32)
    del pairs
    indices = indices[first].astype(index, copy=False)
    if edges.weight is None or not m:
        data = np.ones(len(indices))
    else:
        data = np.maximum.reduceat(np.tile(edges.weight, len(ways))[order], np.flatnonzero(first))
    return sparse.csr_array((data, indices, indptr), shape=(n, n))


# The graphs of networkx and igraph, as lists of edges. Neither library is imported.


def from_graph(graph: Any, weight: str | None) -> EdgeList:
    """The options are those of `Network.from_networkx`."""
    if hasattr(graph, "get_edgelist"):
        attributes = [vertex.attributes() for vertex in graph.vs]
        ids, aliases = node_ids(range(graph.vcount()), attributes, ["_nx_name", "name"])
        pairs = graph.get_edgelist()
        weights = graph.es[weight] if weight in graph.es.attributes() else [1.0] * len(pairs)
    elif hasattr(graph, "is_multigraph"):
        row = {node: i for i, node in enumerate(graph)}
        ids, aliases = node_ids(list(row), list(graph.nodes.values()))
        pairs = [(row[u], row[v]) for u, v in graph.edges()]
        weights = [w for *_, w in graph.edges(data=weight, default=1.0)]
    else:
        raise InputError(f"Expected a networkx or igraph graph; got {type(graph).__name__}.")
    source, target = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
    edges = EdgeList(ids, graph.is_directed(), source, target, aliases=aliases)
    if weight is None:
        return edges
    values = pd.Series(weights, name=weight)
    rows = pd.RangeIndex(1, len(values) + 1, name="edge")
    return edges.with_weights(tables.numbers(values, rows, "weight", gaps=False))
