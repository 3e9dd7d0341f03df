"""Dividing a grid into areas: by graph partitioning, or with DC grids as areas of their own."""

from numbers import Integral

import numpy as np
import pandas as pd
import pymetis
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pypsa_ocd.data.case import bus_areas
from pypsa_ocd.data.checks import check_buses, check_kind
from pypsa_ocd.data.components import BRANCHES, active, ports
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.physics import flow_laws, islands
from pypsa_ocd.errors import InputError, quiet

_SEEDS = 12  # METIS is a heuristic, and some of its seeds cut far better than others
_SLACKS = (200, 100, 30)  # the imbalance that METIS may use, per mille
_BALANCED = 1.25  # largest area / mean area; up to this, partitions are ranked by their cut alone


def partition(network: pypsa.Network, k: int) -> pd.Series:
    """Cut a grid into areas.

    The areas are connected, hold about as many buses each, and have few ties between them.
    The result is the same on every run. An island too small for an area of its own joins the
    smallest one.

    Parameters
    ----------
    network
        The grid to cut. It is not changed.
    k
        The number of areas.

    Returns
    -------
    pandas.Series
        Each bus's area, "1" to "k".

    Examples
    --------
    >>> clear(network, scenarios, areas=partition(network, 4))
    """
    n = _plain(network)
    laws = flow_laws(n)
    # A branch without impedance cannot be a tie, so its ends count as one node.
    node = islands(n.buses.index, laws[laws.impedance == 0])
    size = np.bincount(node)
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= len(size):
        raise InputError(f"The number of areas must be from 1 to {len(size)}, but is {k!r}.")
    edges = pd.concat([_connections(n), laws])  # a flow law adds a second border quantity
    ends = node[edges.bus0].to_numpy(), node[edges.bus1].to_numpy()
    graph = sparse.csr_array(((ends[0] != ends[1]).astype(int), ends), (len(size),) * 2)
    graph = graph + graph.T
    graph.eliminate_zeros()
    area = _cut_islands(graph, size, k)[node]
    return pd.Series(pd.factorize(area)[0] + 1, n.buses.index, name="area").astype(str)


def separate_dc_grid(network: pypsa.Network, areas: str | pd.Series | None = None) -> pd.Series:
    """Make each DC grid an area of its own, so that its converters become ties.

    Parameters
    ----------
    network
        The grid. It is not changed.
    areas
        The areas that the other buses keep, as in `clear`.

    Returns
    -------
    pandas.Series
        Each bus's area. The DC grids are named "DC", or "DC 1", "DC 2" and so on.

    Examples
    --------
    >>> clear(network, scenarios, areas=separate_dc_grid(network, "country"))
    """
    n = _plain(network)
    dc = n.buses.index[n.buses.carrier == "DC"]
    if dc.empty:
        raise InputError("The network has no DC grid: no bus has the carrier 'DC'.")
    if areas is None and "area" in n.buses:
        areas = "area"
    given = n.buses.get(areas) if isinstance(areas, str) else areas
    if isinstance(given, pd.Series):  # DC buses need no area of their own yet
        by_bus = given.rename(index=str).astype(object).reindex(n.buses.index)
        areas = by_bus.mask(n.buses.carrier == "DC", "DC")
    result = bus_areas(n, areas).rename("area")
    edges = _connections(n)
    grid = islands(dc, edges[edges.bus0.isin(dc) & edges.bus1.isin(dc)]) + 1
    names = "DC " + grid.astype(str) if grid.max() > 1 else pd.Series("DC", dc)
    while names.isin(result.drop(dc)).any():
        names += " grid"
    result[dc] = names
    return result


def _plain(network: pypsa.Network) -> pypsa.Network:
    check_kind(network)
    with quiet():
        scenario = network.scenarios[0] if network.has_scenarios else None
        n = subset(network, snapshots=network.snapshots[:1], scenario=scenario)
        check_buses(n)
        n.calculate_dependent_values()
    return n


def _connections(n: pypsa.Network) -> pd.DataFrame:
    pairs = pd.concat(
        active(n, component)[["bus0", port]].set_axis(["bus0", "bus1"], axis=1)
        for component in BRANCHES
        for port in ports(n, component)[1:]
    )
    return pairs[pairs.bus1.isin(n.buses.index)]


def _cut_islands(graph: sparse.csr_array, size: np.ndarray, k: int) -> np.ndarray:
    """Share the areas among the islands by size, and cut each island into its share."""
    island = connected_components(graph)[1]
    weight, nodes = np.bincount(island, size), np.bincount(island)
    shares = np.zeros(len(weight), int)
    for _ in range(k):
        # With at most k islands, each sizeable one gets an area before any gets a second.
        first = (shares == 0) & (len(weight) <= k) & (weight >= size.sum() / k / 4)
        shares[np.argmax(np.where(first, np.inf, weight / (shares + 1) * (shares < nodes)))] += 1
    area = np.full(len(size), -1)
    for i in np.argsort(-weight, kind="stable"):
        members = np.flatnonzero(island == i)
        if shares[i]:
            subgraph = graph[members][:, members]
            area[members] = area.max() + 1 + _cut(subgraph, size[members], shares[i])
        else:
            area[members] = np.argmin(np.bincount(area[area >= 0], size[area >= 0]))
    return area


def _cut(graph: sparse.csr_array, size: np.ndarray, k: int) -> np.ndarray:
    if k == 1:
        return np.zeros(len(size), int)
    adjacency, edges = pymetis.CSRAdjacency(graph.indptr, graph.indices), graph.tocoo()

    def attempt(seed: int, slack: int) -> np.ndarray:
        options = pymetis.Options(seed=seed, contig=1, ufactor=slack)
        found = pymetis.part_graph(
            int(k), adjacency, vweights=size, eweights=graph.data, recursive=False, options=options
        )
        return _repair(graph, np.array(found.vertex_part), k)

    def penalty(area: np.ndarray) -> tuple[float, float]:
        imbalance = np.bincount(area, size).max() * k / size.sum()
        return max(imbalance, _BALANCED), edges.data[area[edges.row] != area[edges.col]].sum()

    return min((attempt(seed, slack) for seed in range(_SEEDS) for slack in _SLACKS), key=penalty)


def _repair(graph: sparse.csr_array, area: np.ndarray, k: int) -> np.ndarray:
    """Return exactly k connected areas; on small graphs METIS leaves some empty or in pieces."""
    edges = graph.tocoo()
    while True:
        inner = area[edges.row] == area[edges.col]
        ends = edges.row[inner], edges.col[inner]
        within = sparse.csr_array((edges.data[inner], ends), graph.shape)
        count, area = connected_components(within)
        sizes = np.bincount(area)
        if count == k:
            return area
        if count > k:
            smallest = area == np.argmin(sizes)
            neighbours = area[edges.col[smallest[edges.row] & ~inner]]
            area[smallest] = neighbours[np.argmin(sizes[neighbours])]
        else:
            # Halve the largest area, breadth first from a far end. The first half is connected,
            # and the largest piece of the second becomes a new area.
            end = breadth_first_order(within, np.argmax(area == np.argmax(sizes)))[0][-1]
            reached = breadth_first_order(within, end)[0]
            rest = reached[len(reached) // 2 :]
            pieces = connected_components(within[rest][:, rest])[1]
            area[rest[pieces == np.argmax(np.bincount(pieces))]] = count
