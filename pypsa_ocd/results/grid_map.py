"""The grid as a picture, on its own coordinates or on a computed layout."""

from itertools import cycle
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pypsa_ocd.inputs.networks import BRANCHES, PASSIVE, active
from pypsa_ocd.market.model import Stage
from pypsa_ocd.results.plot_style import MAP_INCHES, axes, legend
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import Solved, stages_of

_AC, _DC, _CONGESTED, _OFTEN_CONGESTED = "#777777", "#1f6fd0", "#e8201c", "#ff9d9a"
# Pale, and without red, so that prices and congestion stand out.
_TINTS = ("#bfe6df", "#fcd9a8", "#d9d3ee", "#dcefb8", "#c3dcf0", "#f9f2b0", "#e2d3c1", "#e0e0e0")
_OFTEN = 0.05  # the probability from which congestion in real time is shown
_FULL = 0.999  # of the rating
_SMALL_GRID = 300  # buses, up to which the slower and tidier layout is used


def draw_grid(solved: Solved, snapshot: Any, ax: Axes | None) -> Axes:
    """Draw one snapshot of the day-ahead stage."""
    view = StageView(solved, Stage.DAY_AHEAD)
    n, branches = view.n, _branches(solved, view, snapshot)
    when = f" at {snapshot}" if len(n.snapshots) > 1 else ""
    ax = axes(ax, f"Day-ahead prices and congestion{when}", size=MAP_INCHES)
    at, dot = _positions(n, branches), float(np.clip(9000 / len(n.buses), 9, 80))
    tints = dict(zip(view.case.areas, cycle(_TINTS)))
    ax.scatter(at.x, at.y, 6 * dot, [tints[area] for area in n.buses.area], linewidths=0, zorder=0)

    thin = float(np.clip(dot / 50, 0.5, 1.3))
    segments = np.stack([at.loc[branches.bus0], at.loc[branches.bus1]], axis=1)
    for column, colour in (("often_full", _OFTEN_CONGESTED), ("full", _CONGESTED)):
        ax.add_collection(
            LineCollection(list(segments[branches[column]]), colors=colour, linewidths=5 * thin)
        )
    for (is_dc, is_tie), own in branches.groupby(["dc", "tie"]).indices.items():
        style: dict[str, Any] = {
            "colors": _DC if is_dc else _AC,
            "linestyles": "--" if is_tie else "-",
        }
        ax.add_collection(
            LineCollection(list(segments[own]), linewidths=thin * (1 + 0.6 * is_dc), **style)
        )

    prices = view.tables.prices.loc[snapshot, n.buses.index].fillna(0)
    low, high = prices.quantile([0.02, 0.98] if len(prices) > _SMALL_GRID else [0, 1])
    scale = Normalize(low - 0.5 * (high - low < 1), high + 0.5 * (high - low < 1))
    for marker, own in (("o", n.buses.carrier != "DC"), ("s", n.buses.carrier == "DC")):
        look: dict[str, Any] = {
            "norm": scale,
            "edgecolors": "black",
            "linewidths": 0.4 * thin,
            "zorder": 3,
        }
        dots = ax.scatter(at.x[own], at.y[own], dot, prices[own], marker=marker, **look)
    ax.figure.colorbar(dots, ax.inset_axes((1.04, 0.0, 0.025, 0.35)), label="price per MWh")
    ax.margins(0.06)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    keys = {
        "AC": Line2D([], [], color=_AC, marker="o"),
        "DC": Line2D([], [], color=_DC, marker="s"),
        "tie": Line2D([], [], color="black", linestyle="--"),
        "full day-ahead": Line2D([], [], color=_CONGESTED, linewidth=5),
        "full in some scenarios": Line2D([], [], color=_OFTEN_CONGESTED, linewidth=5),
        **{f"area {area}": Patch(color=tint) for area, tint in list(tints.items())[: len(_TINTS)]},
    }
    legend(ax, list(keys.values()), keys)
    return ax


def _chance_of_congestion(view: StageView, component: str, snapshot: Any) -> pd.Series:
    flow = view.power(component)
    if component in PASSIVE:
        rating = view.given(component, "s_max_pu")
    else:
        rating = view.given(component, "p_max_pu").where(
            flow >= 0, -view.given(component, "p_min_pu")
        )
    limit = rating * view.capacity(component)
    full = view.cube((flow.abs() >= _FULL * limit) & (limit > 0))
    return pd.Series(view.probabilities @ full[:, view.n.snapshots.get_loc(snapshot)], flow.columns)


def _branches(solved: Solved, view: StageView, snapshot: Any) -> pd.DataFrame:
    n, last, tables = view.n, StageView(solved, list(stages_of(solved))[-1]), []
    for component in BRANCHES:
        own = active(n, component)[["bus0", "bus1"]]
        ahead, later = (
            _chance_of_congestion(v, component, snapshot)[own.index] for v in (view, last)
        )
        tables.append(
            own.assign(full=ahead > 0, often_full=later >= _OFTEN, link=component == "Link")
        )
    table = pd.concat(tables, ignore_index=True).astype(
        dict.fromkeys(["full", "often_full", "link"], bool)
    )
    area, carrier = (
        (table.bus0.map(n.buses[c]), table.bus1.map(n.buses[c])) for c in ("area", "carrier")
    )
    point_to_point = table.link & (carrier[0] == "AC") & (carrier[1] == "AC")
    return table.assign(
        tie=area[0] != area[1], dc=(carrier[0] == "DC") | (carrier[1] == "DC") | point_to_point
    )


def _positions(n: pypsa.Network, branches: pd.DataFrame) -> pd.DataFrame:
    given = n.buses[["x", "y"]]
    if given.notna().all(axis=None) and len(given.drop_duplicates()) > max(len(given) / 4, 1):
        return given
    graph = nx.Graph()
    graph.add_nodes_from(n.buses.index)
    # Long ties keep the areas apart, and a chain through the islands keeps those in view.
    graph.add_weighted_edges_from(
        zip(branches.bus0, branches.bus1, 1 + 3.0 * branches.tie, strict=True)
    )
    nx.add_path(graph, [min(island) for island in nx.connected_components(graph)], weight=3.0)
    if len(graph) <= _SMALL_GRID:
        points = np.array(list(nx.kamada_kawai_layout(graph).values()))
    else:
        points = _far_apart(graph)
    centred = points - points.mean(axis=0)
    widest_first = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return pd.DataFrame(centred @ widest_first, n.buses.index, ["x", "y"])


def _far_apart(graph: nx.Graph, pivots: int = 40) -> np.ndarray:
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
