"""A result as a self-contained web page, and as a summary in a notebook."""

import base64
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from pypsa_ocd.io.writing import atomically
from pypsa_ocd.results.settlement import settle
from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.summary import has_wide_gap, worst_gap
from pypsa_ocd.results.tables import ResultData, deterministic_note
from pypsa_ocd.results.verification import verify
from pypsa_ocd.viz.plots import Plots
from pypsa_ocd.viz.report import figures, tables
from pypsa_ocd.viz.style import as_png

_ROWS_IN_A_PAGE, _ROWS_IN_A_NOTEBOOK = 300, 25
_NOISE = 1e-6  # a violation below this is shown as none
_LEAST_COST = 1e-9  # of the total; no method resolves a smaller cost


def write_report(result: ResultData, path: str | Path) -> None:
    """Write the report."""
    from plotly.offline import get_plotlyjs  # takes a while, and only the report needs it

    views = stage_views(result)
    case, settlement, checks = views[0].case, settle(result), verify(result)
    parts = [extension.report(result, settlement) for extension in case.options]
    plots = Plots(result)
    by_iteration = {"Cost by iteration": plots.cost, "Mismatch by iteration": plots.mismatch}
    pictures = {} if result.tie_prices.empty else {k: _picture(v) for k, v in by_iteration.items()}
    data = {"map": figures.map_data(views), "areas": figures.chart_data(views[0])}
    page = _template("report.html", _ROWS_IN_A_PAGE).render(
        result=result,
        case=case,
        costs=result.costs.mask(result.costs.abs() < _LEAST_COST * abs(result.total_cost), 0.0),
        name=case.network.name or "Market clearing",
        verified=checks.passed.all(),
        checks=_shown_checks(checks),
        deterministic=deterministic_note(result),
        energy=tables.uncertainty(views[1]) if len(views) > 1 else None,
        congestion=tables.congestion(views, settlement),
        parts=parts,
        built=tables.built(views[0]),
        settlement=settlement,
        payments=tables.payments(settlement),
        producers=tables.producers(settlement),
        assumptions=tables.assumptions(views[0], parts),
        pictures=pictures,
        data=data,
        plotly=Markup(get_plotlyjs()),
    )
    with atomically(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def notebook_summary(result: ResultData) -> str:
    """Return the few lines and tables that a notebook shows."""
    note = deterministic_note(result)
    return _template("summary.html", _ROWS_IN_A_NOTEBOOK).render(result=result, note=note)


def _template(name: str, rows: int) -> jinja2.Template:
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__name__, "."), autoescape=True)
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    pages.filters |= {"table": lambda table: _table(table, rows), "number": _number}
    pages.globals |= {"status": _status, "has_wide_gap": has_wide_gap}
    return pages.get_template(name)


def _status(result: ResultData) -> str:
    """Say how the run ended, with the MIP gap of an integer result."""
    count = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
    text = f"Method {result.method}: {result.status.replace('_', ' ')} after {count}"
    if result.gap is None:
        return f"{text}."
    where = " in the worst window" if isinstance(result.gap, pd.Series) else ""
    gap = f"{100 * worst_gap(result.gap):.2f} %"
    return f"{text}, with a MIP gap of {gap}{where}: the best commitment may cost that much less."


def _number(value: float) -> str:
    return f"{round(value, 2) + 0.0:,.2f}"


def _shown_checks(checks: pd.DataFrame) -> pd.DataFrame:
    def spelled(value: float) -> str:
        return f"{value:,.6f}".rstrip("0").rstrip(".") if value >= _NOISE else "none"

    shown = checks.assign(where=checks["where"].where(checks.violation >= _NOISE, ""))
    shown[["violation", "allowed"]] = checks[["violation", "allowed"]].map(spelled)
    shown["passed"] = checks.passed.map({True: "yes", False: "NO"})
    return shown[["violation", "allowed", "unit", "passed", "where"]]


def _table(table: pd.DataFrame, rows: int) -> Markup:
    """Return a table as HTML, without columns that are all zero or blank. Pandas escapes it."""
    shown = table.head(rows).rename(columns=lambda name: name.replace("_", " "))
    numbers = shown.select_dtypes("number")
    blank = shown.columns[(shown == "").all()]
    empty = numbers.columns[~numbers.round(2).fillna(0).any()].union(blank)
    if len(empty) == shown.shape[1]:
        return Markup("<p>All are zero.</p>")
    shown = shown.drop(columns=empty).rename_axis(columns=None).reset_index()
    html = shown.to_html(index=False, border=0, escape=True, float_format=_number, na_rep="")
    note = f"<p>The first {rows} of {len(table):,} rows.</p>" if len(table) > rows else ""
    return Markup(f'<div class="table">{html}</div>{note}')


def _picture(draw: Callable[..., Any]) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(draw)).decode()
