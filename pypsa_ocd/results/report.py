"""A result as a web page that needs nothing but itself, and as a summary in a notebook."""

import base64
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from pypsa_ocd.inputs.netcdf import atomically
from pypsa_ocd.results.plot_style import CHART_INCHES, MAP_INCHES, as_png
from pypsa_ocd.results.plots import Plots
from pypsa_ocd.results.settlement import settle
from pypsa_ocd.results.tables import Solved, basis_of
from pypsa_ocd.results.verification import verify

_ROWS_SHOWN = 25


def write_report(solved: Solved, path: str | Path) -> None:
    """Write the report."""
    case, plots, money, checks = (
        basis_of(solved).case,
        Plots(solved),
        settle(solved),
        verify(solved),
    )
    rent = money.congestion_rent
    pictures = {"grid": _picture(plots.grid, MAP_INCHES), "dispatch": _picture(plots.dispatch)}
    if len(case.uncertainty):
        pictures |= {
            "reserves": _picture(plots.reserves),
            "spread": _picture(plots.balancing_prices),
        }
    if not solved.tie_prices.empty:
        pictures |= {
            name: _picture(getattr(plots, name)) for name in ("cost", "mismatch", "tie_prices")
        }
    page = _template("report.html").render(
        result=solved,
        case=case,
        name=case.network.name or "Market clearing",
        verified=checks.passed.all(),
        checks=checks.assign(violation=checks.violation.map("{:.2g}".format)),
        money=money,
        participants=money.participants.sort_values("payment", key=abs, ascending=False),
        rent=rent[(rent.kind != "inner") | (rent.rent.round(2) != 0)].sort_values(
            "rent", key=abs, ascending=False
        ),
        pictures=pictures,
    )
    with atomically(path) as draft:
        draft.write_text(page, encoding="utf-8")


def notebook_summary(solved: Solved) -> str:
    """Return the few lines and tables that a notebook shows."""
    return _template("summary.html").render(result=solved)


def _template(name: str) -> jinja2.Template:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("pypsa_ocd.results", "."), autoescape=True
    )
    pages.filters |= {"table": _table, "number": _number}
    return pages.get_template(name)


def _number(value: float) -> str:
    return f"{round(value, 2) + 0.0:,.2f}"


def _table(table: pd.DataFrame) -> Markup:
    """Pandas escapes the labels and the cells."""
    shown = table.head(_ROWS_SHOWN).rename(columns=lambda name: name.replace("_", " "))
    small = {name: "{:.2g}".format for name in shown if "mismatch" in name}
    html = (
        shown.rename_axis(columns=None)
        .reset_index()
        .to_html(index=False, border=0, escape=True, float_format=_number, formatters=small)
    )
    note = (
        f"<p>The first {_ROWS_SHOWN} of {len(table)} rows.</p>" if len(table) > _ROWS_SHOWN else ""
    )
    return Markup(f'<div class="table">{html}{note}</div>')


def _picture(draw: Callable[..., Any], size: tuple[float, float] = CHART_INCHES) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(draw, size)).decode()
