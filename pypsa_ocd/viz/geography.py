"""Where the buses and branches lie on a map."""

from dataclasses import dataclass, replace
from typing import Self

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import BRANCHES, active
from pypsa_ocd.data.physics import BRANCH_INDEX, ELECTRICITY, energy_carriers, storage_buses
from pypsa_ocd.errors import InputError, listed

SMALL_GRID = 300  # buses, up to which the slower and tidier layout is used


@dataclass(frozen=True, eq=False)
class Layout:
    """The `buses` of a map, with `x`, `y`, `carrier` and `dc`, and the `branches` between them.

    Those have `bus0`, `bus1`, `carrier`, `tie` and `dc`. A plant that turns one carrier into
    another is no branch, and a battery's bus is not shown. A unit of `y` is drawn `stretch` times
    as long as one of `x`.
    """

    buses: pd.DataFrame
    branches: pd.DataFrame
    stretch: float
    carrier: str = ""

    @classmethod
    def of(cls, n: pypsa.Network, electric: pd.Index) -> Self:
        """Lay out all carriers."""
        branches, carriers = _branch_table(n), energy_carriers(n, electric)
        buses = _positions(n, branches).assign(carrier=carriers, dc=n.buses.carrier == "DC")
        buses = buses.drop(storage_buses(n).intersection(electric))
        start, end = (branches[port].map(buses.carrier) for port in ("bus0", "bus1"))
        branches = branches.assign(carrier=start)[(start == end).to_numpy()]
        in_degrees = has_coordinates(n) and (buses[["x", "y"]].abs() < [180, 90]).all(axis=None)
        return cls(buses, branches, 1 / np.cos(np.radians(buses.y.mean())) if in_degrees else 1.0)

    def of_carrier(self, carrier: str = ELECTRICITY) -> Self:
        """Keep one carrier. A network without electricity shows its first carrier instead."""
        known = sorted(self.buses.carrier.unique())
        carrier = known[0] if carrier == ELECTRICITY and carrier not in known else carrier
        if carrier not in known:
            raise InputError(f"No bus carries '{carrier}'. The network has {listed(known)}.")
        buses, branches = (t[t.carrier == carrier] for t in (self.buses, self.branches))
        return replace(self, buses=buses, branches=branches, carrier=carrier)

    def middles(self, groups: pd.Series) -> pd.DataFrame:
        """Return, for each group, the place of the bus nearest to its middle: an AC bus if any."""
        xy = self.buses[["x", "y"]]
        distance = (xy - xy.groupby(groups).transform("median")).pow(2).sum(axis=1)
        nearest = distance.mask(self.buses.dc, distance + distance.max()).groupby(groups).idxmin()
        return xy.loc[nearest].set_axis(nearest.index.rename("group"))


def has_coordinates(n: pypsa.Network) -> bool:
    """Tell whether the buses have coordinates, with enough distinct ones to draw a map."""
    given, is_grid = n.buses[["x", "y"]], n.buses.carrier.isin(["AC", "DC"])
    grid = given[is_grid] if is_grid.sum() > 1 else given
    return bool(grid.notna().all(axis=None)) and len(grid.drop_duplicates()) > max(
        len(grid) / 12, 1
    )


def _branch_table(n: pypsa.Network) -> pd.DataFrame:
    table = pd.concat({c: active(n, c)[["bus0", "bus1"]] for c in BRANCHES}, names=BRANCH_INDEX)
    carrier0, carrier1 = table.bus0.map(n.buses.carrier), table.bus1.map(n.buses.carrier)
    is_link = table.index.get_level_values("component") == "Link"
    point_to_point = is_link & (carrier0 == "AC") & (carrier1 == "AC")
    is_dc = (carrier0 == "DC") | (carrier1 == "DC") | point_to_point
    return table.assign(tie=table.bus0.map(n.buses.area) != table.bus1.map(n.buses.area), dc=is_dc)


def _positions(n: pypsa.Network, branches: pd.DataFrame) -> pd.DataFrame:
    """Return the buses' own coordinates, or else a layout."""
    if has_coordinates(n):
        return _fill_unset(n.buses[["x", "y"]].astype(float), branches)
    graph = nx.Graph()
    graph.add_nodes_from(n.buses.index)
    # Long ties keep the areas apart, and a chain through the islands keeps those in view.
    lengths = 1 + 3.0 * branches.tie
    graph.add_weighted_edges_from(zip(branches.bus0, branches.bus1, lengths, strict=True))
    nx.add_path(graph, [min(island) for island in nx.connected_components(graph)], weight=3.0)
    if len(graph) <= SMALL_GRID:
        points = np.array(list(nx.kamada_kawai_layout(graph).values()))
    else:
        points = _pivot_layout(graph)
    centred = points - points.mean(axis=0)
    widest_first = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return pd.DataFrame(centred @ widest_first, n.buses.index, ["x", "y"])


def _fill_unset(given: pd.DataFrame, branches: pd.DataFrame) -> pd.DataFrame:
    """Put a bus without coordinates, or left at (0, 0) far from the others, by its neighbours."""
    others = given[(given != 0).any(axis=1)].dropna()
    is_far = ((others.min() > 0) | (others.max() < 0)).any() and (others.abs().min() > 5).any()
    known = others if is_far else given.dropna()
    here = pd.concat([branches.bus0, branches.bus1])
    there = pd.concat([branches.bus1, branches.bus0])
    near = known.reindex(there).groupby(here.to_numpy()).mean()
    return known.reindex(given.index).fillna(near).fillna(known.mean())


def _pivot_layout(graph: nx.Graph, pivots: int = 40) -> np.ndarray:
    """Lay a large graph out by its distances to a few far-apart buses (pivot MDS)."""
    nodes, distances = list(graph), []
    nearest = np.full(len(nodes), np.inf)
    for _ in range(pivots):
        lengths = nx.single_source_dijkstra_path_length(graph, nodes[int(nearest.argmax())])
        distances.append([lengths[node] for node in nodes])
        nearest = np.minimum(nearest, distances[-1])
    squares = np.square(distances).T
    squares = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    return np.linalg.svd(squares, full_matrices=False)[0][:, :2]
