"""The data from which `map.js` draws a grid."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.periods import as_text
from pypsa_ocd.data.physics import ELECTRICITY
from pypsa_ocd.results.congestion import Congestion, loading
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.viz.geography import Layout
from pypsa_ocd.viz.outlines import outlines, regions, rings
from pypsa_ocd.viz.report.figures import escaped, rounded

_MAP_VALUES = 600_000  # buses and branches times snapshots; beyond that, snapshots are skipped
_OUTLIERS = 0.01  # the share of prices at each end that may lie beyond the colour scale


def price_map(view: StageView, layout: Layout, congestion: Congestion) -> dict[str, Any]:
    """Return a layer for each carrier, with day-ahead prices and flows by snapshot.

    It opens on the snapshot in which most branches are congested.
    """
    n, branches = view.n, layout.branches.index
    step = -(-len(n.snapshots) * (len(n.buses) + len(branches)) // _MAP_VALUES)
    carriers = sorted(layout.buses.carrier.unique(), key=lambda name: (name != ELECTRICITY, name))
    marks = {
        "dayAhead": congestion.day_ahead,
        "realTime": congestion.real_time > 0,
        "afterOutage": congestion.after_outage > 0,
        "outages": congestion.outages,
    }
    flows, percent = view.tables.flows[branches].to_numpy(), 100 * loading(view, branches)[0]
    layers = []
    for part in map(layout.of_carrier, carriers):
        own = branches.get_indexer(part.branches.index)
        prices = view.tables.prices[part.buses.index]
        layer = grid_data(part, n.buses.area[part.buses.index]) | _colour_scale(prices.to_numpy())
        layer |= {
            k: [np.flatnonzero(row).tolist() for row in v[::step, own]] for k, v in marks.items()
        }
        layer["prices"], layer["flows"] = rounded(prices[::step], 2), rounded(flows[::step, own], 1)
        layer["loading"] = np.rint(percent[::step, own]).astype(int).tolist()
        layers.append(
            layer | {"carrier": part.carrier, "value": rounded(congestion.value[::step, own], 2)}
        )
    first = layout.of_carrier(carriers[0])
    counts = congestion.anywhere[::step, branches.get_indexer(first.branches.index)].sum(axis=1)
    return {
        "snapshots": as_text(n.snapshots[::step]).tolist(),
        "step": step,
        "first": int(counts.argmax()),
        "outlines": svg_path(outlines(n, first.buses[["x", "y"]])),
        "layers": layers,
    }


def group_map(n: pypsa.Network, layout: Layout, groups: pd.Series) -> dict[str, Any]:
    """Return the electric grid, with the region of each group of buses."""
    part = layout.of_carrier(ELECTRICITY)
    xy, groups = part.buses[["x", "y"]], groups[part.buses.index]
    land = outlines(n, xy)
    paths = {group: svg_path(region) for group, region in regions(xy, groups, land).items()}
    shapes = {"outlines": svg_path(land), "regions": list(paths.items())}
    return grid_data(part, groups) | shapes | {"groups": groups.tolist()}


def grid_data(layout: Layout, groups: pd.Series) -> dict[str, Any]:
    """Return the buses and branches of one carrier, and where to name each group."""
    buses, branches, middles = layout.buses, layout.branches, layout.middles(groups)
    return {
        "stretch": layout.stretch,
        "isElectric": layout.carrier == ELECTRICITY,
        "labels": middles.reset_index().to_numpy().tolist() if len(middles) > 1 else [],
        "buses": {
            "name": escaped(buses.index),
            "area": escaped(groups),
            "dc": buses.dc.tolist(),
            **{axis: rounded(buses[axis], 5) for axis in "xy"},
        },
        "branches": {
            "name": escaped(map(" ".join, branches.index)),
            **{end: buses.index.get_indexer(branches[end]).tolist() for end in ("bus0", "bus1")},
            **{flag: branches[flag].tolist() for flag in ("tie", "dc")},
        },
    }


def svg_path(geometries: object) -> str:
    """Return polygons as one path."""
    corners = ("L".join(f"{x:.6g},{y:.6g}" for x, y in ring.round(4)) for ring in rings(geometries))
    return "".join(f"M{ring}Z" for ring in corners)


def _colour_scale(prices: np.ndarray) -> dict[str, Any]:
    """Return one scale for all snapshots, which leaves outliers out only if they would swamp it."""
    known = prices[np.isfinite(prices)] if np.isfinite(prices).any() else np.zeros(1)
    least, low, high, most = np.quantile(known, [0, _OUTLIERS, 1 - _OUTLIERS, 1]).round(2) + 0.0
    if most - least <= 1.5 * (high - low) or high == low:
        low, high = least, most
    is_cut = (low, high) != (least, most)
    margin = 0.5 * (high == low)
    return {"scale": [low - margin, high + margin], "extremes": [least, most] if is_cut else None}
