"""The grid as a picture, on its own coordinates or on a computed layout."""

from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.viz.geography import FULL, OFTEN, SMALL_GRID, branch_table, loading, positions
from pypsa_ocd.viz.style import MAP_INCHES, axes, legend, literal

_AC, _DC, _CONGESTED, _OFTEN_CONGESTED = "#777777", "#1f6fd0", "#e8201c", "#ff9d9a"
# Pale, and without red, so that prices and congestion stand out.
_TINTS = ("#bfe6df", "#fcd9a8", "#d9d3ee", "#dcefb8", "#c3dcf0", "#f9f2b0", "#e2d3c1", "#e0e0e0")


def draw_grid(result: ResultData, snapshot: Any, ax: Axes | None) -> Axes:
    """Draw one snapshot of the day-ahead stage."""
    views = stage_views(result)
    view, n, branches = views[0], views[0].n, branch_table(views[0].n)
    t = n.snapshots.get_loc(snapshot)
    congested = [v.probabilities @ (loading(v, branches)[:, t] >= FULL) for v in views]
    branches = branches.assign(full=congested[0] > 0, often_full=congested[-1] >= OFTEN)
    when = f" at {snapshot}" if len(n.snapshots) > 1 else ""
    ax = axes(ax, f"Day-ahead prices and congestion{when}", size=MAP_INCHES)
    xy, size = positions(n, branches), float(np.clip(9000 / len(n.buses), 9, 80))
    tints = dict(zip(view.case.areas, _TINTS, strict=False))
    in_legend = tints if len(view.case.areas) <= len(_TINTS) else {}
    if not in_legend:
        tints = _tints_unlike_neighbours(n.buses.area, branches)
        _name_areas(ax, xy, n.buses.area)
    ax.scatter(xy.x, xy.y, 6 * size, [tints[area] for area in n.buses.area], linewidths=0, zorder=0)

    stroke = float(np.clip(size / 50, 0.5, 1.3))
    segments = np.stack([xy.loc[branches.bus0], xy.loc[branches.bus1]], axis=1)
    for column, colour in (("often_full", _OFTEN_CONGESTED), ("full", _CONGESTED)):
        lines = list(segments[branches[column]])
        ax.add_collection(LineCollection(lines, colors=colour, linewidths=5 * stroke))
    for (is_dc, is_tie), rows in branches.groupby(["dc", "tie"]).indices.items():
        colour, dashes = _DC if is_dc else _AC, "--" if is_tie else "-"
        lines, width = list(segments[rows]), stroke * (1 + 0.6 * is_dc)
        ax.add_collection(LineCollection(lines, colors=colour, linestyles=dashes, linewidths=width))

    prices = view.tables.prices.loc[snapshot, n.buses.index].fillna(0)
    low, high = prices.quantile([0.02, 0.98] if len(prices) > SMALL_GRID else [0, 1])
    scale = Normalize(low - 0.5 * (high - low < 1), high + 0.5 * (high - low < 1))
    scatter = partial(ax.scatter, norm=scale, edgecolors="black", linewidths=0.4 * stroke, zorder=3)
    for marker, buses in (("o", n.buses.carrier != "DC"), ("s", n.buses.carrier == "DC")):
        dots = scatter(xy.x[buses], xy.y[buses], size, prices[buses], marker=marker)
    # An arrow at an end of the scale says that prices go beyond it.
    beyond = ("neither", "min", "max", "both")[(prices.min() < low) + 2 * (prices.max() > high)]
    bar = ax.inset_axes((1.04, 0.0, 0.025, 0.35))
    ax.figure.colorbar(dots, bar, label="price per MWh", extend=beyond)
    ax.margins(0.06)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    keys = {
        "AC": Line2D([], [], color=_AC, marker="o"),
        "DC": Line2D([], [], color=_DC, marker="s"),
        "tie": Line2D([], [], color="black", linestyle="--"),
        "full day-ahead": Line2D([], [], color=_CONGESTED, linewidth=5),
        "full in some scenarios": Line2D([], [], color=_OFTEN_CONGESTED, linewidth=5),
        **{f"area {area}": Patch(color=tint) for area, tint in in_legend.items()},
    }
    legend(ax, list(keys.values()), keys)
    return ax


def _tints_unlike_neighbours(area: pd.Series, branches: pd.DataFrame) -> dict[str, str]:
    """Tint more areas than there are tints, so that those which a tie joins differ."""
    ties, graph = branches[branches.tie], nx.empty_graph(sorted(area.unique()))
    graph.add_edges_from(zip(ties.bus0.map(area), ties.bus1.map(area), strict=True))
    return {name: _TINTS[i % len(_TINTS)] for name, i in nx.greedy_color(graph, "DSATUR").items()}


def _name_areas(ax: Axes, xy: pd.DataFrame, area: pd.Series) -> None:
    """Write each area's name above the bus that is nearest to its middle."""
    distance = (xy - xy.groupby(area).transform("median")).pow(2).sum(axis=1)
    outline = withStroke(linewidth=2.5, foreground="white")
    style: dict[str, Any] = {"weight": "bold", "path_effects": [outline]}
    for name, bus in distance.groupby(area).idxmin().items():
        at = xy.x[bus], xy.y[bus]
        ax.annotate(literal(name), at, (0, 5), textcoords="offset points", ha="center", **style)
