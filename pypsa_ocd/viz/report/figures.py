"""The data from which the page's script draws the map and the charts.

Plotly reads text as markup, so every name is escaped here.
"""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.viz.charts import KINDS, Chart, Charts
from pypsa_ocd.viz.geography import FULL, OFTEN, branch_table, has_coordinates, loading, positions

_MAP_VALUES = 600_000  # buses and branches times snapshots; beyond that, snapshots are skipped
_CHART_POINTS = 400  # beyond that, snapshots are averaged
_OUTLIERS = 0.01  # the share of prices at each end that may lie beyond the colour scale


def map_data(views: list[StageView]) -> dict[str, Any]:
    """Return the grid, and its day-ahead prices and flows by snapshot."""
    view, n = views[0], views[0].n
    branches = branch_table(n)
    at = positions(n, branches)
    step = -(-len(n.snapshots) * (len(n.buses) + len(branches)) // _MAP_VALUES)
    prices = view.tables.prices[n.buses.index].to_numpy()[::step]
    scheduled, actual = loading(view, branches)[0, ::step], loading(views[-1], branches)[:, ::step]
    often = (np.tensordot(views[-1].probabilities, actual >= FULL, 1) >= OFTEN) & (scheduled < FULL)
    in_degrees = has_coordinates(n) and at.y.abs().max() < 90
    return {
        "snapshots": list(map(str, n.snapshots[::step])),
        "step": step,
        "stretch": 1 / np.cos(np.radians(at.y.mean())) if in_degrees else 1.0,
        "buses": {
            "name": _escaped(n.buses.index),
            "area": _escaped(n.buses.area),
            "dc": (n.buses.carrier == "DC").tolist(),
            **{axis: _rounded(at[axis], 5) for axis in "xy"},
        },
        "branches": {
            "name": _escaped(map(" ".join, branches.index)),
            **{end: n.buses.index.get_indexer(branches[end]).tolist() for end in ("bus0", "bus1")},
            **{flag: branches[flag].tolist() for flag in ("tie", "dc")},
        },
        "prices": _rounded(prices, 2),
        "flows": _rounded(view.tables.flows[branches.index].to_numpy()[::step], 1),
        "loading": np.rint(100 * scheduled).astype(int).tolist(),
        "full": [np.flatnonzero(row).tolist() for row in scheduled >= FULL],
        "often": [np.flatnonzero(row).tolist() for row in often],
        **_colour_scale(prices),
    }


def chart_data(view: StageView) -> list[dict[str, Any]]:
    """Return the charts of all areas together, and then of each."""
    charts, areas = Charts(view.solved), view.case.areas
    step = -(-len(view.n.snapshots) // _CHART_POINTS)
    snapshots = view.n.snapshots[::step]
    is_time = isinstance(snapshots, pd.DatetimeIndex)
    labels = list(map(str, snapshots)) if is_time else _escaped(snapshots)
    axis, by_area = {"x": labels, "is_time": is_time and len(snapshots) > 1}, []
    for area in [None, *(areas if len(areas) > 1 else [])]:
        every_kind = (charts.chart(kind, area) for kind in KINDS)
        shown = [_chart(chart, step) for chart in every_kind if not chart.is_empty]
        by_area.append({"area": "All areas" if area is None else area, **axis, "charts": shown})
    return by_area


def _chart(chart: Chart, step: int) -> dict[str, Any]:
    def series(table: pd.DataFrame) -> list[dict[str, Any]]:
        means = table.groupby(np.arange(len(table)) // step).mean().rename(columns=str)
        return [
            {"name": escape(name), "y": _rounded(values, 2), "colour": chart.colours.get(name)}
            for name, values in means.items()
        ]

    title = chart.title + (f" (means of {step} snapshots)" if step > 1 else "")
    parts = {part: series(getattr(chart, part)) for part in ("stacked", "lines", "band")}
    return {"title": title, "unit": chart.unit, **parts}


def _colour_scale(prices: np.ndarray) -> dict[str, Any]:
    """Return one scale for all snapshots, which leaves outliers out only if they would swamp it."""
    known = prices[np.isfinite(prices)] if np.isfinite(prices).any() else np.zeros(1)
    least, low, high, most = np.quantile(known, [0, _OUTLIERS, 1 - _OUTLIERS, 1]).round(2) + 0.0
    if most - least <= 1.5 * (high - low) or high == low:
        low, high = least, most
    is_cut = (low, high) != (least, most)
    margin = 0.5 * (high == low)
    return {"scale": [low - margin, high + margin], "extremes": [least, most] if is_cut else None}


def _escaped(names: Any) -> list[str]:
    return [escape(str(name)) for name in names]


def _rounded(values: Any, decimals: int) -> list[Any]:
    """Return numbers for JSON, without a negative zero, and with None for what is no number."""
    rounded = np.asarray(values, float).round(decimals) + 0.0
    plain = rounded.astype(object)
    plain[~np.isfinite(rounded)] = None
    return list(plain.tolist())
