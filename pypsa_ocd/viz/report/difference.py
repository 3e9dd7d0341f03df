"""A difference between two markets as a web page."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pypsa_ocd.data.components import ASSETS, active
from pypsa_ocd.results.indicators import TOTAL, UNITS
from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.viz.difference import WELFARE_COLOURS, Sides, indicator_title, welfare_parts
from pypsa_ocd.viz.geography import Layout
from pypsa_ocd.viz.report import maps, tables
from pypsa_ocd.viz.report.figures import escaped, rounded
from pypsa_ocd.viz.report.page import for_notebook, with_units, write_page
from pypsa_ocd.viz.style import DIVERGING

_SHADES = 41  # an odd number, so that 0 is white


def write_report(table: pd.DataFrame, sides: Sides, path: str | Path) -> None:
    """Write the page of a table of differences."""
    n, electric, groups = sides.grid()
    both = {"Result": sides.result, "Reference": sides.reference}
    by_kind = {role.lower(): side.costs.sum() for role, side in both.items()}
    costs = pd.DataFrame(by_kind).fillna(0.0)
    layout, assets = Layout.of(n, electric), [_assets(side) for side in both.values()]
    grid = maps.group_map(n, layout, groups)
    drawn, changed = layout.of_carrier().branches.index, assets[0].symmetric_difference(assets[1])
    grid["changed"] = [i for i, branch in enumerate(drawn) if branch in changed]
    write_page(
        "difference.html",
        path,
        name="What the change is worth",
        total=table.loc[TOTAL],
        parts=welfare_parts(table).loc[TOTAL],
        welfare=table.welfare.drop(TOTAL).sort_values(ascending=False),
        reference_cost=sides.reference.total_cost,
        snapshots=n.snapshots,
        has_emissions=n.carriers.co2_emissions.any(),
        sides={role: _describe(side) for role, side in both.items()},
        tables={
            "The difference": with_units(table),
            "The result": with_units(sides.of_result),
            "The reference": with_units(sides.of_reference),
        },
        costs=costs.assign(difference=costs.result - costs.reference).loc[costs.any(axis=1)],
        only={
            "result": assets[0].difference(assets[1]).map(" ".join).tolist(),
            "reference": assets[1].difference(assets[0]).map(" ".join).tolist(),
        },
        data={"map": grid, **_chart_data(table.drop(TOTAL))},
    )


def notebook_summary(table: pd.DataFrame) -> str:
    """Return the line and the table that a notebook shows."""
    return for_notebook(
        "difference_summary.html", saved=table.welfare[TOTAL], table=with_units(table)
    )


def _describe(side: ResultData) -> dict[str, Any]:
    case = context_of(side).case
    return {
        "result": side,
        "name": case.network.name,
        "scenarios": len(case.uncertainty),
        "options": case.options.described(),
        "warnings": tables.warnings(side),
    }


def _assets(side: ResultData) -> pd.Index:
    n = context_of(side).case.network
    return pd.concat({component: active(n, component).active for component in ASSETS}).index


def _chart_data(table: pd.DataFrame) -> dict[str, Any]:
    shown = [name for name in UNITS if name == "welfare" or table[name].round(2).fillna(0).any()]
    shown.sort(key=lambda name: name != "welfare")
    ranked, colours = table.sort_values("welfare"), colormaps[DIVERGING].resampled(_SHADES)
    return {
        "groups": table.index.tolist(),
        "indicators": [
            {"title": indicator_title(name), "values": rounded(table[name], 2)} for name in shown
        ],
        "colours": [to_hex(colours(i)) for i in range(_SHADES)],
        "gains": {
            "groups": escaped(ranked.index),
            "total": rounded(ranked.welfare, 2),
            "parts": [
                {"name": name, "x": rounded(gain, 2), "colour": WELFARE_COLOURS[str(name)]}
                for name, gain in welfare_parts(ranked).items()
            ],
        },
    }
