"""The grid as a picture: its prices and congestion, or a user's own values."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter

from pypsa_ocd.data.case import area_name
from pypsa_ocd.data.periods import spelled
from pypsa_ocd.data.physics import ELECTRICITY
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.results.congestion import Congestion
from pypsa_ocd.results.indicators import TOTAL
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.viz.geography import SMALL_GRID, Layout
from pypsa_ocd.viz.labels import name_places
from pypsa_ocd.viz.outlines import outlines, regions, rings
from pypsa_ocd.viz.style import DIVERGING, MAP_INCHES, axes, legend, short_number

_AC, _DC, _LAND, _COAST = "#777777", "#1f6fd0", "#f4f2ec", "#b5b9bf"
_CONGESTED = {  # later ones are drawn on top
    "congested in some scenarios": "#ff9d9a",
    "congested after an outage": "#f59f00",
    "congested day-ahead": "#e8201c",
}
# Pale, and without red, so that prices and congestion stand out.
_TINTS = ("#bfe6df", "#fcd9a8", "#d9d3ee", "#dcefb8", "#c3dcf0", "#f9f2b0", "#e2d3c1", "#e0e0e0")
_ADDED, _WIDEST = "#e07b00", 9.0  # the colour of new capacity, and its largest width in points
_MARGIN = 0.06  # of the grid's extent


class GridMap:
    """Draws the buses and branches of one carrier, on their coastlines and borders."""

    def __init__(self, n: pypsa.Network, electric: pd.Index, carrier: str = ELECTRICITY) -> None:
        self._n, self._layout = n, Layout.of(n, electric).of_carrier(carrier)
        self._xy, self._branches = self._layout.buses[["x", "y"]], self._layout.branches
        self.buses, self._land = self._xy.index, outlines(n, self._xy)
        self._size = float(np.clip(9000 / len(self._xy), 9, 80))
        self._stroke = float(np.clip(self._size / 50, 0.5, 1.3))

    def prices(self, view: StageView, snapshot: Any, ax: Axes | None) -> Axes:
        """Draw one snapshot of the day-ahead stage."""
        when = f" at {spelled(snapshot)}" if len(self._n.snapshots) > 1 else ""
        ax = self._background(ax, f"Day-ahead prices and congestion{when}")
        areas = self._n.buses.area[self._xy.index]
        tints = dict(zip(sorted(areas.unique()), _TINTS, strict=False))
        in_legend = tints if areas.nunique() <= len(_TINTS) else {}
        if not in_legend:
            tints = _tints_unlike_neighbours(areas, self._branches)
            name_places(ax, self._layout.middles(areas))
        ax.scatter(self._xy.x, self._xy.y, 6 * self._size, areas.map(tints).tolist(), linewidths=0)
        keys = self._congestion(ax, Congestion.of(view.solved, self._branches.index), snapshot)
        keys = self._lines(ax) | keys
        prices = view.tables.prices[self._xy.index].loc[snapshot]
        self._buses(ax, prices, _scale(prices, is_diverging=False), "price per MWh")
        keys |= {f"area {area}": Patch(color=tint) for area, tint in in_legend.items()}
        legend(ax, list(keys.values()), keys)
        return ax

    def values(
        self,
        values: pd.Series,
        groups: pd.Series,
        title: str,
        is_diverging: bool | None,
        ax: Axes | None,
    ) -> Axes:
        """Colour each bus by its value, or each group's region. `groups` are by bus."""
        values, is_by_bus = _read_values(values, self._n.buses.index, groups)
        if is_diverging is None:
            is_diverging = bool(values.min() < 0 < values.max())
        if is_by_bus:
            return self.by_bus(values, title, is_diverging, ax)
        ax = self._background(ax, title)
        scale = _scale(values, is_diverging)
        groups = groups[self.buses]
        for group, region in regions(self._xy, groups, self._land).items():
            colour = scale.to_rgba(values.get(group, np.nan))
            _fill(ax, region, facecolor=colour, edgecolor=_COAST, linewidth=0.5, gid=group)
        name_places(ax, self._layout.middles(groups))
        return self._with_grid(ax, groups.map(values), scale, is_faint=True)

    def by_bus(self, values: pd.Series, title: str, is_diverging: bool, ax: Axes | None) -> Axes:
        """Colour each bus by its value."""
        values = values.reindex(self.buses)
        return self._with_grid(self._background(ax, title), values, _scale(values, is_diverging))

    def expansion(self, added: pd.Series, ax: Axes | None) -> Axes:
        """Draw the MW that are added to some branches, each as wide as its share of the most."""
        ax, mw = self._background(ax, "Added to the grid"), added.reindex(self._branches.index)
        keys = self._lines(ax, thin=True)
        lines = list(self._segments(mw.notna().to_numpy()))
        widths = _WIDEST * mw.dropna() / mw.max()
        ax.add_collection(
            LineCollection(lines, colors=_ADDED, linewidths=widths, alpha=0.7, gid="added")
        )
        for share in (1, 0.25):
            key = Line2D([], [], color=_ADDED, linewidth=_WIDEST * share, alpha=0.7)
            keys[f"{short_number(share * mw.max())} MW added"] = key
        ax.scatter(self._xy.x, self._xy.y, self._size / 3, "black", zorder=3)
        legend(ax, list(keys.values()), keys)
        return ax

    def _with_grid(
        self, ax: Axes, values: pd.Series, scale: ScalarMappable, is_faint: bool = False
    ) -> Axes:
        keys = self._lines(ax, thin=is_faint)
        self._buses(ax, values, scale, "", small=is_faint)
        if keys:
            legend(ax, list(keys.values()), keys)
        return ax

    def _background(self, ax: Axes | None, title: str) -> Axes:
        ax = axes(ax, title, size=MAP_INCHES)
        _fill(ax, self._land, facecolor=_LAND, edgecolor=_COAST, linewidth=0.5, gid="outlines")
        ax.margins(_MARGIN)
        ax.set_aspect(self._layout.stretch, "datalim")
        ax.set_axis_off()
        return ax

    def _segments(self, chosen: np.ndarray) -> np.ndarray:
        ends = self._branches[chosen]
        return np.stack([self._xy.loc[ends.bus0], self._xy.loc[ends.bus1]], axis=1)

    def _congestion(self, ax: Axes, found: Congestion, snapshot: Any) -> dict[str, Any]:
        t = self._n.snapshots.get_loc(snapshot)
        keys: dict[str, Any] = {}
        marks = found.real_time[t] > 0, found.after_outage[t] > 0, found.day_ahead[t]
        for (text, colour), chosen in zip(_CONGESTED.items(), marks, strict=True):
            lines, width = list(self._segments(chosen)), 5 * self._stroke
            ax.add_collection(LineCollection(lines, colors=colour, linewidths=width, gid=text))
            keys |= {text: Line2D([], [], color=colour, linewidth=5)} if lines else {}
        if (outages := found.outages[t]).any():
            (x, y), text = self._segments(outages).mean(axis=1).T, "outage that binds"
            keys[text] = ax.scatter(x, y, 45, "black", marker="x", zorder=4, gid=text)
        return keys

    def _lines(self, ax: Axes, thin: bool = False) -> dict[str, Any]:
        keys, branches = {}, self._branches
        for is_dc, is_tie in sorted(set(zip(branches.dc, branches.tie, strict=True))):
            lines = list(self._segments(((branches.dc == is_dc) & (branches.tie == is_tie)).array))
            colour = _DC if is_dc else _AC
            dashes: Any = "--" if is_tie else "-"
            kind = "DC" if is_dc else "AC" if self._layout.carrier == ELECTRICITY else "branch"
            width, name = self._stroke * (1 + 0.6 * is_dc) / (1 + thin), kind + " tie" * is_tie
            style = {"colors": colour, "linestyles": dashes, "linewidths": width, "gid": name}
            ax.add_collection(LineCollection(lines, **style))
            keys[name] = Line2D([], [], color=colour, linestyle=dashes)
        return keys

    def _buses(
        self, ax: Axes, values: pd.Series, scale: ScalarMappable, label: str, small: bool = False
    ) -> None:
        xy, size, is_dc = self._xy, self._size / (1 + 2 * small), self._layout.buses.dc
        style: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap, "plotnonfinite": True}
        style |= {"edgecolors": "black", "linewidths": 0.4 * self._stroke, "zorder": 3}
        for marker, buses in (("o", ~is_dc), ("s", is_dc)):
            ax.scatter(xy.x[buses], xy.y[buses], size, values[buses], marker=marker, **style)
        # An arrow at an end of the scale says that values go beyond it.
        low, high = scale.get_clim()
        beyond = ("neither", "min", "max", "both")[(values.min() < low) + 2 * (values.max() > high)]
        bar = ax.inset_axes((1.04, 0.0, 0.025, 0.35))
        ticks = FuncFormatter(lambda x, _: short_number(x))
        ax.figure.colorbar(scale, bar, label=label, extend=beyond, format=ticks)


def _read_values(given: Any, buses: pd.Index, groups: pd.Series) -> tuple[pd.Series, bool]:
    """Return a user's values, and whether they are by bus. A last row "total" is left out."""
    if not isinstance(given, pd.Series | dict) or not len(given):
        raise InputError(f"values must be a Series by bus or by area, not {given!r:.60}.")
    values = pd.Series(given).rename(index=area_name)
    values = values if TOTAL in buses else values.drop(TOTAL, errors="ignore")
    if len(twice := values.index[values.index.duplicated()]):
        raise InputError(f"values names {listed(twice)} more than once.")
    if len(text := values.index[pd.to_numeric(values, errors="coerce").isna() & values.notna()]):
        raise InputError(f"values has no number for {listed(text)}.")
    is_by_group = values.index.isin(groups).all()
    if not is_by_group and len(unknown := values.index.difference(buses)):
        raise InputError(
            f"values must be by bus, or by the areas {listed(sorted(groups.unique()))}, but names "
            f"{listed(unknown)}. For other groups, name their column of the buses (by=)."
        )
    return values.astype(float), not is_by_group


def _scale(values: pd.Series, is_diverging: bool) -> ScalarMappable:
    """Return the colours. On a large grid, a few outliers lie beyond their range."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else pd.Series([0.0])
    low, high = known.quantile([0.02, 0.98] if len(known) > SMALL_GRID else [0, 1])
    if is_diverging:
        high = max(-low, high) or 1.0
        low = -high
    elif high - low < 1e-3 * max(abs(low), abs(high)) or high == low:
        low, high = low - 0.5, high + 0.5
    colours = colormaps[DIVERGING if is_diverging else "viridis"].with_extremes(bad="#dddddd")
    return ScalarMappable(Normalize(low, high), colours)


def _fill(ax: Axes, geometries: object, **style: Any) -> None:
    """Draw polygons behind the grid. They do not widen the view."""
    if corners := rings(geometries):
        path = Path.make_compound_path(*(Path(ring, closed=True) for ring in corners))
        ax.add_artist(patch := PathPatch(path, zorder=0, **style))
        patch.set_in_layout(False)


def _tints_unlike_neighbours(area: pd.Series, branches: pd.DataFrame) -> dict[str, str]:
    """Tint more areas than there are tints, so that those which a tie joins differ."""
    ties, graph = branches[branches.tie], nx.empty_graph(sorted(area.unique()))
    graph.add_edges_from(zip(ties.bus0.map(area), ties.bus1.map(area), strict=True))
    return {name: _TINTS[i % len(_TINTS)] for name, i in nx.greedy_color(graph, "DSATUR").items()}
