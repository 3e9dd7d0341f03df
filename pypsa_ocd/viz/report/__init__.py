"""A result as a self-contained web page, and as a summary in a notebook."""

from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_ocd.results.congestion import Congestion, has_shadow_prices
from pypsa_ocd.results.indicators import TOTAL, indicators
from pypsa_ocd.results.settlement import settle
from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.tables import ResultData, context_of, deterministic_note, ties_by_carrier
from pypsa_ocd.results.verification import verify
from pypsa_ocd.viz import expansion
from pypsa_ocd.viz.convergence import iterations
from pypsa_ocd.viz.geography import Layout
from pypsa_ocd.viz.plots import Plots
from pypsa_ocd.viz.report import figures, maps, tables
from pypsa_ocd.viz.report.page import for_notebook, picture, with_units, write_page

_NOISE = 1e-6  # a violation below this is shown as none
_LEAST_COST = 1e-9  # of the total; no method resolves a smaller cost


def write_report(result: ResultData, path: str | Path) -> None:
    """Write the report."""
    views = stage_views(result)
    case, settlement, checks = views[0].case, settle(result), verify(result)
    parts = [extension.report(result, settlement) for extension in case.options]
    layout = Layout.of(case.network, views[0].electric)
    by_area = indicators(result, None, settlement)
    congestion = Congestion.of(result, layout.branches.index)
    plots, steps = Plots(result), iterations(result).step
    built = expansion.built(views[0])
    charts: dict[str, Any] = {}
    if (steps != "").any() or not result.tie_prices.empty:
        charts["Cost by iteration"] = plots.cost
    if not result.tie_prices.empty:
        charts["Mismatch by iteration"] = plots.mismatch
    write_page(
        "report.html",
        path,
        result=result,
        case=case,
        costs=result.costs.mask(result.costs.abs() < _LEAST_COST * abs(result.total_cost), 0.0),
        name=case.network.name or "Market clearing",
        verified=checks.passed.all(),
        checks=_shown_checks(checks),
        deterministic=deterministic_note(result),
        warnings=tables.warnings(result),
        total=by_area.loc[TOTAL],
        prices=by_area.price.drop(TOTAL).dropna(),
        indicators=with_units(by_area),
        energy=tables.uncertainty(views[1]) if len(views) > 1 else None,
        has_shadow_prices=has_shadow_prices(result),
        congestion=tables.congestion(views[0], layout, congestion, settlement),
        other_limits=tables.other_limits(views[0]),
        ties=ties_by_carrier(result),
        parts=parts,
        built=built,
        built_by_area=expansion.built_by_area(built) if len(built) else None,
        expansion=plots.expansion if len(expansion.new_branches(built, layout)) else None,
        settlement=settlement,
        payments=tables.payments(settlement),
        producers=tables.producers(settlement),
        assumptions=tables.assumptions(views[0], parts),
        pictures={text: picture(plot) for text, plot in charts.items()},
        data={
            "map": maps.price_map(views[0], layout, congestion),
            "areas": figures.chart_data(views[0]),
        },
    )


def notebook_summary(result: ResultData) -> str:
    """Return the few lines and tables that a notebook shows."""
    options = context_of(result, whole=False).case.options.described()
    note, ties = deterministic_note(result), ties_by_carrier(result)
    return for_notebook("summary.html", result=result, note=note, options=options, ties=ties)


def _shown_checks(checks: pd.DataFrame) -> pd.DataFrame:
    def spelled(value: float) -> str:
        return f"{value:,.6f}".rstrip("0").rstrip(".") if value >= _NOISE else "none"

    shown = checks.assign(where=checks["where"].where(checks.violation >= _NOISE, ""))
    shown[["violation", "allowed"]] = checks[["violation", "allowed"]].map(spelled)
    shown["passed"] = checks.passed.map({True: "yes", False: "NO"})
    return shown[["violation", "allowed", "unit", "passed", "where"]]
