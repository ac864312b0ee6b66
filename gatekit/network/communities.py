"""Communities of a network, for graph cluster randomization."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gatekit import tables
from gatekit.common.arrays import Array, Seed
from gatekit.common.errors import InputError, generator
from gatekit.common.notes import as_note, warnings_in
from gatekit.network.network import Network, join
from gatekit.network.ties import refuse_distributed


def communities(network: Network, resolution: float, rng: np.random.Generator) -> Array:
    """Each node's Louvain community, numbered from the largest."""
    import networkx as nx

    if network.ties.distributed:
        refuse_distributed("Finding communities")
    graph = nx.from_scipy_sparse_array(network.adjacency.maximum(network.adjacency.T))
    seed = int(rng.integers(2**32))
    found = nx.community.louvain_communities(graph, resolution=resolution, seed=seed)
    labels = np.empty(len(network.ids), dtype=int)
    for label, members in enumerate(sorted(found, key=lambda c: (-len(c), min(c)))):
        labels[list(members)] = label
    return labels


def graph_clusters(
    units: Any,
    network: Any,
    *,
    id: Hashable | None = None,
    resolution: float = 1.0,
    rng: Seed = None,
) -> "pd.Series[int]":
    """Cut a network into communities, as a column for :class:`Clustered`.

    This is networkx's Louvain method. See :doc:`/book/notebooks/11-intervals`.

    Parameters
    ----------
    units : data frame
        One row per unit, in pandas, Polars or Arrow.
    network : edge table, networkx graph, SciPy sparse matrix or Network
        Joined to the units as in :class:`Experiment`.
    id : column name, optional
        The units' ids. By default the index identifies the units. It is an error if another
        column holds all the network's ids and this does not.
    resolution : float
        A higher value gives more and smaller clusters. More edges then run between clusters, but a
        reliable interval needs dozens of clusters in each arm.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    pandas.Series
        Each unit's cluster, numbered from 0 for the largest, with the index of `units`. Any
        warnings about the join are in its ``attrs["gatekit_notes"]``.

    Examples
    --------
    >>> data = gk.datasets.make_villages(n_villages=5, rng=0)
    >>> clusters = gk.graph_clusters(data.units, data.edges, id="id", rng=0)
    >>> np.bincount(clusters)  # the clusters' sizes
    array([41, 40, 40, 40, 39])
    """
    if not resolution > 0:
        raise InputError(f"resolution must be above 0; got {resolution!r}.")
    table = tables.as_frame(units, "units")
    joined, warnings, misfit = join(network, table, id, tables.unit_ids(table, id)[1])
    if misfit:
        # A column has no notes to show, and clusters of the wrong people would go unnoticed.
        raise InputError(as_note(warnings[0]).text)
    labels = communities(joined, resolution, generator(rng))
    clusters = pd.Series(labels, index=table.index, name="cluster", dtype=int)
    if found := warnings_in([*joined.notes, *warnings]):
        clusters.attrs[tables.NOTES] = found
    return clusters
