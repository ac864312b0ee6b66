"""A table of edges in partitions, read by the rules for a table in memory.

The table is read twice: once for its ids, which come here to be matched with the units', and once
to shuffle its edges. Only the first rows come here too, to show which columns are the ends.
"""

import threading
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gatekit import tables
from gatekit.common.arrays import Array, Sparse, firsts
from gatekit.common.errors import InputError, counted
from gatekit.common.notes import of_kind
from gatekit.network import edge_table
from gatekit.network.edge_table import SAMPLE, zero_tie_notes, zeros_in
from gatekit.network.edges import EdgeList, Unsure, simple_notes
from gatekit.network.matching import Ends, Matching, Placement
from gatekit.network.remote import sums, tasks
from gatekit.network.remote.sums import RemoteSums, Stored, store
from gatekit.network.remote.tasks import Delayed, DistributedError
from gatekit.network.ties import MOST_EDGES_FOR_COMPONENTS, Ties, refuse_distributed

# A partition holds few edges beside the range of its ids, and a table is still faster than hashing.
_SPREAD = 64
# A pandas index builds its hash table on first use, which two threads must not do at once.
_lookup = threading.Lock()


class _Reading(NamedTuple):
    names: list[Hashable]  #: the source and the targets
    weight: Hashable | None
    ties: list[Hashable]  #: unused columns whose zeros may mean that a row is no edge

    def rows(self, table: pd.DataFrame, number: int | None) -> tuple[EdgeList, Counter[Any]]:
        try:
            table = edge_table.with_source(table, self.names[0])
            ends = [tables.column(table, name, "edge") for name in self.names]
            edges, tally = edge_table.read_rows(ends, table, self.weight, False, _SPREAD)
        except InputError as error:
            where = "the first rows" if number is None else f"partition {number}"
            raise InputError(f"In {where} of the edge table: {error}") from None
        return edges, tally


@dataclass(frozen=True, eq=False, repr=False)
class RemoteEdges(Ties):
    """Each of the `parts` is some edges, as places in `ids`, with a tally."""

    ids: pd.Index
    directed: bool
    has_weights: bool
    parts: list[Delayed]
    n_rows: int
    earlier_notes: tuple[str, ...]
    unsure: Unsure = field(default_factory=Unsure)
    matching: Matching | None = None  #: the join, whose notes wait for the tally
    by_index = False
    distributed = True

    def joined(self, units: pd.Index) -> "RemoteEdges":
        warnings = self.unsure.notes(units)
        if self.ids.equals(units) and not warnings:
            return self
        matching = Matching(units, self.ids)
        if len(self.ids) and not (matching.placement.rows >= 0).any():
            # There is no need to shuffle the edges to learn that none is left.
            matching.notes(Counter(given=1, named=1))
        placement = tasks.shared(matching.placement)
        joined = replace(
            self,
            ids=units,
            parts=[tasks.later(_placed, part, placement) for part in self.parts],
            earlier_notes=(*(self._built[1] if self.matching else self.earlier_notes), *warnings),
            unsure=Unsure(),
            matching=matching,
        )
        _ = joined.notes  # A join that fails should do so here.
        return joined

    @cached_property
    def _built(self) -> tuple[Stored, tuple[str, ...], tuple[str, ...]]:
        stored, tally = store(self.parts, self.n_rows, self.directed, self.weighted)
        joining = self.matching.notes(tally) if self.matching else []
        simple = simple_notes(self, tally["loops"], tally["kept"] - stored.n_edges)
        return stored, (*self.earlier_notes, *joining), simple

    @property
    def notes(self) -> tuple[str, ...]:
        return self._built[1] + self._built[2]

    @property
    def weighted(self) -> bool:
        return self.has_weights

    @property
    def n_edges(self) -> int:
        return self._built[0].n_edges

    @property
    def degree(self) -> Array:
        return self.one_step.degree.astype(int)

    @cached_property
    def checksum(self) -> int:
        return self._built[0].checksum

    @cached_property
    def components(self) -> Array | None:
        if self.n_edges > MOST_EDGES_FOR_COMPONENTS:
            return None
        stored, n = self._built[0], len(self.ids)
        found = stored.total(sums.Block.components, sums.merged_components, n)
        return np.asarray(pd.factorize(found)[0])

    @cached_property
    def one_step(self) -> RemoteSums:
        return RemoteSums(self._built[0], len(self.ids), not self.weighted, not self.directed)

    @property
    def adjacency(self) -> Sparse:
        refuse_distributed("The adjacency matrix")


def from_partitions(
    partitions: Sequence[Delayed],
    source: Hashable | None,
    target: Hashable | Sequence[Hashable] | None,
    weight: Hashable | None,
    directed: bool,
    file: str | None = None,
) -> RemoteEdges:
    """The edges in some data frames. The options are those of `Network.from_edges`."""
    top = edge_table.with_source(_top(partitions), source)
    top.attrs = {}
    names = edge_table.end_names(top, source, target, weight)
    sample = _Reading(names, weight, []).rows(top, None)[0]
    guessed = source is None or target is None
    warnings, ties = edge_table.column_warnings(top, names, weight, guessed, sample)
    reading = _Reading(names, weight, ties)

    surveys = [tasks.later(_survey, p, k, reading, outputs=2) for k, p in enumerate(partitions)]
    every_id = tasks.reduced([survey[0] for survey in surveys], _union)
    futures = tasks.submit([every_id, *(survey[1] for survey in surveys)])
    ids, *tallies = tasks.results(futures, "Reading the ids")
    tally: Counter[Any] = sum(tallies, Counter())

    notes = [
        *_reader_notes(tally, file),
        *edge_table.row_notes(top, weight, tally),
        *warnings,
        *zero_tie_notes({name: tally["zeros", name] for name in ties}),
    ]
    sent = tasks.shared(ids)
    parts = [tasks.later(_numbered, p, k, reading, sent) for k, p in enumerate(partitions)]
    return RemoteEdges(ids, directed, weight is not None, parts, tally["edges"], tuple(notes))


def _top(partitions: Sequence[Delayed]) -> pd.DataFrame:
    """The first rows: one more than the sample, which shows whether the table goes on."""
    found: list[pd.DataFrame] = []
    for part in partitions:
        wanted = SAMPLE + 1 - sum(map(len, found))
        if not wanted:
            break
        head = tasks.later(pd.DataFrame.head, part, wanted)
        found += tasks.results(tasks.submit([head]), "Reading the first rows")
    return pd.concat([table for table in found if len(table)] or found[:1])


def _survey(table: pd.DataFrame, number: int, reading: _Reading) -> tuple[pd.Index, Counter[Any]]:
    edges, tally = reading.rows(table, number)
    tally.update({"rows": len(table), "edges": len(edges.source)})
    tally.update({("zeros", name): zeros_in(table[name]) for name in reading.ties})
    tally.update(("note", note) for note in table.attrs.get(tables.NOTES, []))
    return edges.ids.sort_values() if edges.ids.dtype.kind == "i" else edges.ids, tally


def _reader_notes(tally: Counter[Any], file: str | None) -> list[str]:
    if file is None:
        return []
    said = {key[1]: n for key, n in tally.items() if isinstance(key, tuple) and key[0] == "note"}
    # A note that counts something, such as empty rows, has counted it in one part only.
    counts = of_kind(said, "count", "skipped lines")
    notes = [
        f"{note} (In each of {n:,} parts.)" if n > 1 and note in counts else note
        for note, n in said.items()
    ]
    more = [f"{len(notes) - 10:,} more notes on its parts are left out."] * (len(notes) > 10)
    return [" ".join([f"Read {counted(tally['rows'], 'row')} from {file!r}.", *notes[:10], *more])]


def _union(first: pd.Index, second: pd.Index) -> pd.Index:
    """Whole numbers stay sorted, which is several times faster than hashing them."""
    if not len(first) or not len(second):
        return first if len(first) else second
    if first.dtype.kind == second.dtype.kind == "i":
        both: Array = np.sort(np.concatenate([first, second]), kind="stable")
        return pd.Index(both[firsts(both)], dtype=np.int64, copy=False)
    return first.astype("string").append(second.astype("string")).unique()


def _numbered(
    table: pd.DataFrame, number: int, reading: _Reading, ids: pd.Index
) -> tuple[Ends, Counter[str]]:
    edges = reading.rows(table, number)[0]
    if ids.dtype.kind == edges.ids.dtype.kind == "i" and len(ids):
        places = np.searchsorted(ids, edges.ids).clip(max=len(ids) - 1)
        places[ids.to_numpy()[places] != edges.ids] = -1
    else:
        with _lookup:
            places = ids.get_indexer(edges.ids.astype("string"))
    if (places < 0).any():
        raise DistributedError("The edge table changed while it was read. Nothing was estimated.")
    places = places.astype(np.int32)
    return Ends(places[edges.source], places[edges.target], edges.weight), Counter()


def _placed(part: tuple[Ends, Counter[str]], placement: Placement) -> tuple[Ends, Counter[str]]:
    return placement.apply(part[0])
