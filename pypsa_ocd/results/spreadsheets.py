"""A result's tables as CSV and Excel files, in which no name is run as a formula."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter
from openpyxl.workbook.child import INVALID_TITLE_REGEX

from pypsa_ocd.errors import InputError
from pypsa_ocd.io.csv_folder import write_tables
from pypsa_ocd.io.writing import atomically
from pypsa_ocd.results.indicators import indicators
from pypsa_ocd.results.settlement import settle
from pypsa_ocd.results.storage import GROUPS, UNGROUPED, named_tables
from pypsa_ocd.results.summary import worst_gap
from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.results.verification import verify

_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_570, 16_380  # Excel's limits, less room for the labels
_SHEET_NAME = 31  # characters; Excel allows no more
_LABEL_WIDTH = 20  # characters; Excel shows a date in a narrower column as ###


def write_csv(result: ResultData, folder: str | Path) -> None:
    """Write one file per table. Text that looks like a formula gets a leading apostrophe."""
    tables = {f"{name}.csv": _quote_text(table) for name, table in _tables(result).items()}
    write_tables(tables, Path(folder).expanduser(), is_table_file)


def is_table_file(name: str, groups: Iterable[str] = ()) -> bool:
    """Tell whether `write_csv` may give a file this name. Extensions have further `groups`."""
    group, dot, _ = name.casefold().removesuffix(".csv").partition(".")
    known = (*GROUPS, "run", *groups) if dot else UNGROUPED
    return name.casefold().endswith(".csv") and group in known


def write_scenarios(table: pd.DataFrame, path: Path) -> None:
    """Write availabilities as a workbook or as CSV, for a user to edit."""
    if path.suffix.lower() == ".xlsx":
        _write_workbook({"scenarios": table}, path)
    else:
        with atomically(path) as draft:
            table.rename(columns=_quoted).to_csv(draft, encoding="utf-8-sig")


def write_excel(result: ResultData, path: str | Path) -> None:
    """Write one sheet per table, each with a single row of headings, so that it can be filtered."""
    tables = _tables(result)
    if context_of(result, whole=False).case.area is None:  # one area cannot settle or verify
        tables["indicators"] = indicators(result, settlement=(settlement := settle(result)))
        tables |= {f"settlement.{name}": t for name, t in vars(settlement).items() if len(t)}
        tables["checks"] = verify(result)
    for name, table in tables.items():
        if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
            raise InputError(
                f"The table {name} is {table.shape}, too large for Excel. Write CSV files "
                "(to_csv(), --out FOLDER)."
            )
    _write_workbook(tables, path)


def _write_workbook(tables: Mapping[str, pd.DataFrame], path: str | Path) -> None:
    with atomically(path) as draft:  # the sheets go to temporary files, which can fail too
        book = Workbook(write_only=True)
        for name, table in tables.items():
            _write_sheet(book.create_sheet(INVALID_TITLE_REGEX.sub("_", name)[:_SHEET_NAME]), table)
        book.save(draft)


def _write_sheet(sheet: Any, table: pd.DataFrame) -> None:
    def cell(value: Any, bold: bool = False) -> Any:
        if isinstance(value, float):
            if math.isfinite(value):
                return value
            value = None if math.isnan(value) else str(value)
        is_time = isinstance(value, datetime.date) and not getattr(value, "tzinfo", None)
        if is_time or isinstance(value, Real | None):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"  # openpyxl takes "=1+1" for a formula, "#N/A" for an error
        if bold:
            text.font = Font(bold=True)
        return text

    labels = table.index.to_frame(index=False)
    columns = [" ".join(name) if isinstance(name, tuple) else name for name in table.columns]
    headings = [*labels.columns, *columns]
    sheet.freeze_panes = f"{get_column_letter(labels.shape[1] + 1)}2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(headings))}{len(table) + 1}"
    for column in range(1, labels.shape[1] + 1):
        sheet.column_dimensions[get_column_letter(column)].width = _LABEL_WIDTH
    sheet.append([cell(str(heading), bold=True) for heading in headings])
    rows = zip(labels.to_numpy(object).tolist(), table.to_numpy(object).tolist(), strict=True)
    for label, values in rows:
        sheet.append(list(map(cell, label + values)))


def _tables(result: ResultData) -> dict[str, pd.DataFrame]:
    tables = {"costs": result.costs, "run/status": _status(result), **named_tables(result)}
    for extension in context_of(result, whole=False).case.options:
        tables |= extension.tables(result)
    named = tables.items()
    return {name.replace("details/", "").replace("/", "."): t for name, t in named if not t.empty}


def _status(result: ResultData) -> pd.DataFrame:
    """Return how the run ended, in one row. With a horizon, `gap` is that of the worst window."""
    names = "status", "converged", "iterations", "total_cost", "objective"
    row = {name: getattr(result, name) for name in names}
    if result.gap is not None:
        row = {"status": result.status, "gap": worst_gap(result.gap), **row}
    return pd.DataFrame([row], pd.Index([result.method], name="method"))


def _quoted(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _quote_text(table: pd.DataFrame) -> pd.DataFrame:
    text = {name: table[name].map(_quoted) for name in table.select_dtypes(exclude="number")}
    return table.assign(**text).rename(index=_quoted, columns=_quoted)
