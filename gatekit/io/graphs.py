"""Files that hold a graph, and not a table."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from gatekit import tables
from gatekit.common.errors import InputError
from gatekit.io import files
from gatekit.network.edge_table import among, find_ends
from gatekit.network.edges import EdgeList
from gatekit.network.matching import GROUPS_ADVICE, Alias, node_ids


class Graph(NamedTuple):
    edges: pd.DataFrame  #: `source` and `target` as places in `ids`, and the edges' attributes
    ids: pd.Index
    aliases: tuple[Alias, ...]
    directed: bool
    notes: tuple[str, ...] = ()


def _from_networkx(graph: Any, prefer: list[str]) -> Graph:
    row = {node: k for k, node in enumerate(graph)}
    default = graph.graph.get("edge_default", {})
    rows = [
        default | more | {"source": row[u], "target": row[v]}
        for u, v, more in graph.edges(data=True)
    ]
    ids, aliases = node_ids(list(row), list(graph.nodes.values()), prefer)
    edges = pd.DataFrame(rows or {"source": [], "target": []})
    return Graph(edges, ids, aliases, graph.is_directed())


def graphml(data: bytes) -> Graph:
    import networkx as nx

    graph = nx.read_graphml(io.BytesIO(data), force_multigraph=True)
    # igraph and yEd number the nodes themselves, and keep the user's ids in an attribute.
    numbered = list(graph) == [f"n{k}" for k in range(len(graph))]
    found = _from_networkx(graph, ["name"] if numbered else [])
    if any(alias.last_resort for alias in found.aliases):
        return found._replace(notes=("Took the ids from the nodes' name attribute.",))
    return found


def gml(text: str) -> Graph:
    import networkx as nx

    # networkx refuses a repeated edge unless the file declares them.
    if not re.search(r"\bmultigraph\s+1", text):
        text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    return _from_networkx(nx.parse_gml(text, label="id"), ["label", "name"])


def with_attributes(text: str) -> Graph:
    """networkx's own edge list, which ends each line with a dict."""
    import networkx as nx

    # NumPy's numbers are written as np.float64(0.5), which networkx cannot read back.
    lines = re.sub(r"np\.\w+\(([^)]*)\)", r"\1", text).splitlines()
    return _from_networkx(nx.parse_edgelist(lines, comments=None, create_using=nx.MultiDiGraph), [])


def matrix_market(text: str) -> Graph:
    from scipy import io as scipy_io
    from scipy import sparse

    banner, _, body = text.strip().partition("\n")
    # Some collections begin the banner with one % where the standard has two.
    words = banner.lower().split()[1:]
    data = f"%%MatrixMarket {' '.join(words)}\n{body}\n".encode()
    matrix = sparse.coo_array(scipy_io.mmread(io.BytesIO(data), spmatrix=False))
    if matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind == "c":
        raise InputError(
            f"A network's matrix must be square and real. This is {matrix.shape} {matrix.dtype}."
        )
    directed = "general" in words
    edges = pd.DataFrame({"source": matrix.row, "target": matrix.col, "weight": matrix.data})
    edges = edges[(matrix.data != 0) & (directed | (matrix.row >= matrix.col))]
    note = "A matrix has no ids, so its row numbers, counted from 1, are taken as the ids."
    return Graph(edges, pd.RangeIndex(1, matrix.shape[0] + 1), (), directed, (note,))


# From a file that holds a graph to its edges, under the options of `read_network`.


def read_graph(
    data: bytes, weight: str | None, directed: bool, encoding: str | None
) -> Graph | None:
    """The graph in a file, or None if it holds a table."""
    from gatekit.io.binary import readable
    from gatekit.io.delimited import WITH_ATTRIBUTES
    from gatekit.io.files import as_utf8

    kind = files.format_of(data)
    if weight is not None and re.match(WITH_ATTRIBUTES, data):
        kind = "networkx's edge list with attributes"
    elif kind not in files.GRAPHS:
        return None
    with readable(kind):
        if kind == "GraphML":
            return graphml(data)
        data, notes = as_utf8(data, encoding)
        readers: dict[str, Callable[[str], Graph]] = {
            "GML": gml,
            "Matrix Market": matrix_market,
            "Pajek": lambda text: pajek(text, directed),
        }
        graph = readers.get(kind, with_attributes)(data.decode())
    if kind not in files.GRAPHS:
        # Such a list does not say whether it is directed.
        graph = graph._replace(directed=directed)
    return graph._replace(notes=(*notes, *graph.notes))


def graph_edges(
    graph: Graph,
    source: str | None,
    target: str | Sequence[str] | None,
    weight: str | None,
    directed: bool,
) -> EdgeList:
    """The options are those of `read_network`."""
    if directed and not graph.directed:
        raise InputError(
            "Directed edges were asked for, but the graph is undirected (symmetric). Leave out "
            "--directed, or directed= in Python."
        )
    # Such a file may also be thought of as a list with no header.
    numbered = {"1": "source", "2": "target", "3": "weight"}
    ends = [target] if isinstance(target, str | int) else list(target or [])
    start = None if source is None else numbered.get(str(source), source)
    first, _ = find_ends(
        graph.edges[["source", "target"]], start, [numbered.get(str(e), e) for e in ends], None
    )
    if weight is not None and not tables.matching(graph.edges, weight):
        weight = numbered.get(str(weight), weight)
    edges = among(graph.ids, graph.edges, weight, directed)
    if first == "target":
        edges = replace(edges, source=edges.target, target=edges.source)
    if graph.directed and not directed:
        edges = edges.noting("Its edges are directed, but count both ways.")
    return replace(edges, aliases=graph.aliases)


# Pajek's .net files.
#
# networkx's reader takes a list section for single edges, reads every section after the first as
# more of the first, and merges vertices that share a label. So the sections are split here.


Rows = list[list[str]]


def _sections(text: str) -> Iterator[tuple[list[str], Rows]]:
    """Each heading's words, and the words of the lines below it."""
    for section in re.split(r"(?m)^[ \t]*\*", "\n".join(text.splitlines()))[1:]:
        heading, *lines = section.split("\n")
        rows = [re.findall(r'"[^"]*"|\S+', line) for line in lines]
        yield heading.lower().split(), [row for row in rows if row and row[0][0] not in "%#"]


def _edges(kind: str, rows: Rows) -> list[tuple[int, int, float]]:
    if kind in ("arcslist", "edgeslist"):
        return [(int(row[0]), int(end), 1) for row in rows for end in row[1:]]
    if kind == "matrix":
        cells = ((i, j, float(w)) for i, row in enumerate(rows, 1) for j, w in enumerate(row, 1))
        return [cell for cell in cells if cell[2]]
    if kind in ("arcs", "edges"):
        # The weight may be left out, and options such as a colour may follow.
        weights = (row[2] if row[2:] and not row[2][0].isalpha() else 1 for row in rows)
        return [(int(r[0]), int(r[1]), float(w)) for r, w in zip(rows, weights, strict=True)]
    raise InputError(f"Its section *{kind} is not read. Save the network alone, as a .net file.")


def pajek(text: str, directed: bool) -> Graph:
    """With `directed`, an undirected edge that stands beside arcs becomes two arcs."""
    n, labels, arcs, edges = 0, {}, [], []
    for (kind, *more), rows in _sections(text):
        if kind == "vertices":
            if n or (more[1:] and more[1].isdigit()):
                raise InputError(f"It holds two networks, or two kinds of vertex. {GROUPS_ADVICE}")
            n = int(more[0])
            labels = {int(row[0]): {"label": row[1].strip('"')} for row in rows if row[1:]}
        elif kind.startswith("edges"):
            edges += _edges(kind, rows)
        elif kind != "network":
            arcs += _edges(kind, rows)
    backwards = [(j, i, w) for i, j, w in edges] if directed else []
    table = pd.DataFrame([*arcs, *edges, *backwards], columns=["source", "target", "weight"])
    table[["source", "target"]] -= 1
    if not (table["source"].between(0, n - 1) & table["target"].between(0, n - 1)).all():
        raise InputError(f"An edge has an end that is not among its vertices, 1 to {n:,}.")
    numbers = range(1, n + 1)
    ids, aliases = node_ids(numbers, [labels.get(k, {}) for k in numbers], ["label"])
    return Graph(table, ids, aliases, bool(arcs))
