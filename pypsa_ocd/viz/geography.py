"""Where buses and branches lie, and how heavily the branches are loaded."""

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import BRANCHES, PASSIVE, active
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.results.stage_view import StageView

FULL = 0.999  # the share of its rating from which a branch counts as congested
OFTEN = 0.05  # the probability from which congestion in real time is shown
SMALL_GRID = 300  # buses, up to which the slower and tidier layout is used
_NO_RATING = 5e-3  # MW; what is left of an extendable branch that was not built


def branch_table(n: pypsa.Network) -> pd.DataFrame:
    """Return the active branches' ends by (component, name), and which are a `tie` or `dc`."""
    table = pd.concat({c: active(n, c)[["bus0", "bus1"]] for c in BRANCHES}, names=BRANCH_INDEX)
    carrier0, carrier1 = table.bus0.map(n.buses.carrier), table.bus1.map(n.buses.carrier)
    is_link = table.index.get_level_values("component") == "Link"
    point_to_point = is_link & (carrier0 == "AC") & (carrier1 == "AC")
    is_dc = (carrier0 == "DC") | (carrier1 == "DC") | point_to_point
    return table.assign(tie=table.bus0.map(n.buses.area) != table.bus1.map(n.buses.area), dc=is_dc)


def loading(view: StageView, branches: pd.DataFrame) -> np.ndarray:
    """Return each flow over its rating, by (scenario, snapshot, branch); 0 without a rating."""
    tables = {}
    for component in BRANCHES:
        flow = view.power(component)
        if component in PASSIVE:
            rating = view.given(component, "s_max_pu")
        else:
            backward = -view.given(component, "p_min_pu")
            rating = view.given(component, "p_max_pu").where(flow >= 0, backward)
        limit = rating * view.capacity(component)
        tables[component] = (flow.abs() / limit.where(limit > _NO_RATING)).fillna(0.0)
    return view.cube(pd.concat(tables, axis=1)[branches.index].astype(float))


def has_coordinates(n: pypsa.Network) -> bool:
    """Tell whether the buses have coordinates, with enough distinct ones to draw a map."""
    given = n.buses[["x", "y"]]
    distinct = len(given.drop_duplicates())
    return bool(given.notna().all(axis=None)) and distinct > max(len(given) / 12, 1)


def positions(n: pypsa.Network, branches: pd.DataFrame) -> pd.DataFrame:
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
    """Put a bus that was left at (0, 0), far from the others, where its neighbours are."""
    unset = (given == 0).all(axis=1)
    others = given[~unset]
    if ((others.min() > 0) | (others.max() < 0)).any() and (others.abs().min() > 5).any():
        here = pd.concat([branches.bus0, branches.bus1])
        there = pd.concat([branches.bus1, branches.bus0])
        near = others.reindex(there).groupby(here.to_numpy()).mean()
        return others.reindex(given.index).fillna(near).fillna(others.mean())
    return given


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
