"""Read a network from a file."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from gatekit.common.errors import InputError, ShapeError
from gatekit.common.notes import of_kind, warning
from gatekit.io import files
from gatekit.io.frames import File, has_columns, note_source, opened, read_frame
from gatekit.io.graphs import graph_edges, read_graph
from gatekit.network.edge_table import column_rows, from_table, usual_ends
from gatekit.network.edges import EdgeList, Unsure
from gatekit.network.network import Network

if TYPE_CHECKING:
    from gatekit.io.grid import Grid, IsHeader

ONE_WAY = warning(
    "network",
    "The file calls its edges undirected, but each was read one way only, as asked. "
    "If they count both ways, leave out --directed, or directed= in Python.",
)


def read_network(
    file: File,
    *,
    source: str | None = None,
    target: str | Sequence[str] | None = None,
    weight: str | None = None,
    directed: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read a network from a table of edges, a list with no header, a matrix or a graph.

    Graphs may be GraphML, GML, Pajek or Matrix Market. A file with no header has the columns
    ``"1"``, ``"2"`` and so on. See :doc:`/book/reference/formats`.

    Parameters
    ----------
    file : path
        The file to read, or a folder of Parquet files.
    source : column name, optional
        Where each edge starts. The ends may be left out as in :meth:`Network.from_edges`.
    target : column name or list, optional
        Where each edge ends. Give a list if each row names several neighbours, one per column.
    weight : column name, optional
        Non-negative weights. A repeated edge keeps its largest weight. A matrix's entries and
        Pajek's weights are called ``"weight"``.
    directed : bool
        Whether an edge runs one way only: the source is exposed to the target.
    sheet : str, optional
        The sheet to read, if the workbook has more than one possible sheet.
    encoding : str, optional
        The encoding of text that is not Unicode; by default Windows-1252, with a note.
    decimal : "." or ",", optional
        The decimal mark, if it is not clear from the file.

    Returns
    -------
    Network
        The network, for :class:`Experiment`.

    Examples
    --------
    >>> with open("edges.txt", "w") as file:
    ...     print("# who knows whom", "1 2", "2 3", sep="\\n", file=file)
    >>> gk.read_network("edges.txt")
    <Network: 3 nodes, 2 edges>
    """
    from gatekit.io import delimited

    is_header = header_test(source, target)
    with opened(file) as (name, data):
        if graph := read_graph(data, weight, directed, encoding):
            note_source(graph.edges, name, list(graph.notes))
            edges = graph_edges(graph, source, target, weight, directed)
        else:
            # Only the top is kept, so that the bytes can be freed before the edges are built.
            top, hashes = data[:4096], delimited.struck_out(data)
            try:
                table, notes = read_edge_table(data, is_header, weight, encoding, decimal, sheet)
                del data
                note_source(table, name, notes)
                edges = from_table(table, source, target, weight, directed)
            except InputError as error:
                advice = files.adjacency_list_advice(top) * isinstance(error, ShapeError)
                raise InputError(f"{error}{advice}") from error.__cause__
            edges = replace(edges, unsure=unsure(table, notes, top, hashes, is_header))
            if directed and files.says_undirected(top):
                edges = edges.noting(*_one_way_notes(edges))
        if not len(edges.source):
            raise InputError("It holds no edge with two ends.")
    return Network(edges)


def header_test(source: str | None, target: str | Sequence[str] | None) -> "IsHeader":
    """Tells the header of a table of edges from other rows."""
    targets = [target] if isinstance(target, str | int) else list(target or [])
    # Numbers name the columns of a file with no header, and must not be taken for one.
    wanted = [str(n) for n in (source, *targets) if n is not None and not str(n).isdigit()]
    return lambda row: has_columns(row, wanted) if wanted else usual_ends(row) is not None


def read_edge_table(
    data: bytes,
    is_header: "IsHeader",
    weight: str | None,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    return read_frame(
        data,
        is_header,
        lambda column: not has_columns([column], [weight]),
        sheet,
        encoding,
        decimal,
        lambda found: _with_header(found, is_header),
    )


def unsure(
    table: pd.DataFrame,
    notes: list[str],
    top: bytes,
    hashes: tuple[str, ...],
    is_header: "IsHeader",
) -> Unsure:
    header = tuple(str(column) for column in table.columns)
    if len(header) != 2 or header == ("1", "2") or is_header(header):
        header = ()
    zero_one = re.match(rb"(?:\xef\xbb\xbf)?0[,;]1(?:[,;]2)?[\r\n]", top) is not None
    return Unsure(header, zero_one, hashes if of_kind(notes, "skipped lines") else ())


def _one_way_notes(edges: EdgeList) -> list[str]:
    return [ONE_WAY] if (edges.adjacency != edges.adjacency.T).nnz else []


def _with_header(found: "Grid", is_header: "IsHeader") -> "Grid":
    """Number the columns of an edge list whose first row is an edge."""
    import pyarrow as pa
    import pyarrow.compute as pc

    from gatekit.io.grid import Grid

    square = bool(found.columns) and len(found.columns[0]) == len(found.first) - 1
    if square and column_rows(found.first[1:], found.columns[0].to_pylist()):
        return found
    ends = found.first[:2]
    is_edge = (
        all(ends)
        and not is_header(found.first)
        and (
            any(re.fullmatch(r"[-+]?[0-9][0-9.]*(?:[eE]\+?[0-9]+)?", cell) for cell in ends)
            or any(pc.any(pc.equal(c, cell)).as_py() for cell in ends for c in found.columns[:2])
        )
    )
    if not is_edge:
        return found
    columns = [
        pa.chunked_array([pa.array([cell]), *column.chunks])
        for cell, column in zip(found.first, found.columns, strict=True)
    ]
    notes = [*found.notes, "It has no header, so its columns are numbered from 1."]
    return Grid([str(k + 1) for k in range(len(columns))], columns, notes)
