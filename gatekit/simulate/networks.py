"""Networks and experiments to simulate on."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gatekit import tables
from gatekit.common.arrays import Seed
from gatekit.common.errors import InputError, check_count, generator
from gatekit.designs import Bernoulli, Design
from gatekit.experiment import Experiment
from gatekit.network.edges import EdgeList
from gatekit.network.network import Network, as_layers, as_network
from gatekit.population import read_population
from gatekit.simulate.models import OutcomeModel

_ATTEMPTS = 100


def small_world(
    *, n_units: int = 1000, each_side: int = 10, rewiring: float = 0.1, rng: Seed = None
) -> Network:
    """A small-world network: a ring of units tied to their nearest ones, with some edges moved.

    Each *end* of an edge moves with probability `rewiring`, as in the paper's simulations.
    networkx's generator moves one end only, and leaves a more clustered network.

    Parameters
    ----------
    n_units : int
        The number of units, more than four times `each_side`.
    each_side : int
        A unit's neighbours on each side, before edges move.
    rewiring : float
        The probability that an end of an edge moves to a random unit.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Network
        An undirected network with ``n_units * each_side`` edges.

    Examples
    --------
    >>> gk.simulate.small_world(rng=0)
    <Network: 1,000 nodes, 10,000 edges>
    """
    check_count("each_side", each_side)
    check_count("n_units", n_units, 4 * each_side + 1)
    if not 0 <= rewiring <= 1:
        raise InputError(f"rewiring must be a probability; got {rewiring!r}.")
    rng = generator(rng)
    start, offset = np.divmod(np.arange(n_units * each_side), each_side)
    ends = np.array([start, (start + offset + 1) % n_units])
    moved = rng.random(ends.shape) < rewiring
    redraw = moved
    while redraw.any():
        ends[redraw] = rng.integers(n_units, size=redraw.sum())
        pairs = pd.Index(ends.min(axis=0) * n_units + ends.max(axis=0))
        redraw = moved & (pairs.duplicated(keep=False) | (ends[0] == ends[1]))
    return Network(EdgeList(pd.RangeIndex(n_units), False, ends[0], ends[1]))


def experiment(
    network: Any,
    model: OutcomeModel | None = None,
    *,
    units: Any = None,
    id: Hashable | None = None,
    design: Design | None = None,
    eligible: Hashable | None = None,
    population: Hashable | None = None,
    rng: Seed = None,
) -> Experiment:
    """Run one experiment on a network: draw treatments, and outcomes from `model`.

    Parameters
    ----------
    network : Network, edge table, graph, sparse matrix or dict
        The network, as for :class:`gatekit.Experiment`.
    model : OutcomeModel, optional
        With no model the outcomes are 0, which is enough for :func:`study`, since it draws its own.
    units : data frame, optional
        One row per unit. By default the units are the network's nodes.
    id : column name, optional
        The column of ids in `units`. By default the index identifies the units.
    design : Design, optional
        The design, with its `p`. By default, Bernoulli(0.5).
    eligible : column name, optional
        Which units can be treated, as for :class:`gatekit.Experiment`.
    population : column name, optional
        The units over which the effect is averaged, as for :class:`gatekit.Experiment`.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Experiment
        Its new columns are ``treated`` and ``outcome``, with underscores added if `units` has
        those already.

    Examples
    --------
    >>> ring = gk.simulate.small_world(rng=0)
    >>> gk.simulate.experiment(ring, gk.simulate.LinearInMeans(), design=gk.Complete(0.3), rng=0)
    <Experiment: 1,000 units (300 treated), 10,000 edges, Complete(p=0.3)>
    """
    rng, design = generator(rng), design or Bernoulli(0.5)
    if not isinstance(design, Design):
        raise InputError(f"design must be a design, such as gk.Bernoulli(0.5); got {design!r}.")
    if units is None:
        first = next(iter(as_layers(network).values()))
        ids = pd.RangeIndex(first.shape[0]) if sparse.issparse(first) else as_network(first).ids
        units = pd.DataFrame(index=ids)
    table = tables.as_frame(units, "units")
    treatment, outcome = (_unused(name, table) for name in ("treated", "outcome"))
    w = np.zeros(len(table), dtype=int)
    can = read_population(table, table.index, eligible, None).eligible
    for _ in range(_ATTEMPTS):
        w[can] = design.assign(table if can.all() else table[can], rng=rng)
        if np.ptp(w[can]):
            break
    table = table.copy()
    table[treatment], table[outcome] = w, 0.0
    exp = Experiment(
        table,
        network,
        treatment=treatment,
        outcome=outcome,
        id=id,
        design=design,
        eligible=eligible,
        population=population,
    )
    return exp if model is None else exp.replace(outcome=model.draw(exp, rng=rng))


def _unused(name: str, table: pd.DataFrame) -> str:
    return _unused(name + "_", table) if name in table.columns else name
