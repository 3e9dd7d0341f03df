"""What all pages share: their templates, and how tables and numbers are written."""

import base64
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from pypsa_ocd.io.writing import atomically
from pypsa_ocd.results.indicators import UNITS
from pypsa_ocd.results.summary import has_wide_gap, worst_gap
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.viz.style import CHART_INCHES, MAP_INCHES, as_png, short_number

_ROWS_IN_A_PAGE, _ROWS_IN_A_NOTEBOOK = 300, 25


def write_page(template: str, path: str | Path, **content: Any) -> None:
    """Write one file that opens offline."""
    from plotly.offline import get_plotlyjs  # takes a while, and only a page needs it

    page = _template(template, _ROWS_IN_A_PAGE).render(plotly=Markup(get_plotlyjs()), **content)
    with atomically(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def for_notebook(template: str, **content: Any) -> str:
    """Return a few lines and short tables."""
    return _template(template, _ROWS_IN_A_NOTEBOOK).render(**content)


def picture(draw: Callable[..., Any], size: tuple[float, float] = CHART_INCHES) -> str:
    """Return a plot as the source of an image."""
    return "data:image/png;base64," + base64.b64encode(as_png(draw, size)).decode()


def with_units(indicators: pd.DataFrame) -> pd.DataFrame:
    """Put the indicators' units into their headings."""
    words = {name: "CO2" if name == "co2" else name for name in UNITS}
    return indicators.rename(columns=lambda k: ", ".join(filter(None, (words[k], UNITS[k]))))


def _template(name: str, rows: int) -> jinja2.Template:
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    pages.filters |= {"table": lambda t: _table(t, rows), "number": _number, "short": short_number}
    pages.filters["map_picture"] = lambda draw: picture(draw, MAP_INCHES)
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
    return "none" if pd.isna(value) else f"{round(value, 2) + 0.0:,.2f}"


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
