"""A result's tables as CSV and Excel, in which users' text stays text."""

import math
import re
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from pypsa_ocd.errors import InputError
from pypsa_ocd.io.netcdf import atomically
from pypsa_ocd.results.settlement import settle
from pypsa_ocd.results.storage import named_tables
from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.results.verification import verify

_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_NAME = 1_048_570, 16_380, 31
_LABEL_WIDTH = 20  # characters; Excel shows a date in a narrower column as ###


def write_csv(solved: ResultData, folder: str | Path) -> None:
    """Write one file per table. CSV has no types, so an apostrophe marks text like a formula."""
    for name, table in _tables(solved).items():
        with atomically(Path(folder) / f"{name}.csv") as draft:
            _map_text(table, _marked).to_csv(draft, encoding="utf-8-sig")


def write_scenarios(table: pd.DataFrame, path: Path) -> None:
    """Write availabilities as a workbook or as CSV, for a user to edit."""
    with atomically(path) as draft:
        if path.suffix.lower() == ".xlsx":
            book = Workbook(write_only=True)
            _write_sheet(book.create_sheet("scenarios"), table)
            book.save(draft)
        else:
            table.rename(columns=_marked).to_csv(draft, encoding="utf-8-sig")


def write_excel(solved: ResultData, path: str | Path) -> None:
    """Write one sheet per table, each with a single row of headings, so that it can be filtered."""
    tables = _tables(solved)
    if context_of(solved, whole=False).case.area is None:  # one area cannot settle or verify
        money = {
            f"settlement.{name}": own for name, own in vars(settle(solved)).items() if len(own)
        }
        tables |= money | {"checks": verify(solved)}
    for name, table in tables.items():
        if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
            raise InputError(
                f"The table {name} is {table.shape}, too large for Excel. Write CSV files "
                "(to_csv(), --out FOLDER)."
            )
    book = Workbook(write_only=True)
    for name, table in tables.items():
        _write_sheet(book.create_sheet(name[:_SHEET_NAME]), table)
    with atomically(path) as draft:
        book.save(draft)


def _write_sheet(sheet: Any, table: pd.DataFrame) -> None:
    def cell(value: Any, bold: bool = False) -> Any:
        if isinstance(value, float):
            if math.isfinite(value):
                return value
            value = None if math.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # openpyxl takes "=1+1" for a formula, "#N/A" for an error
        if bold:
            text.font = Font(bold=True)
        return text

    labels = table.index.to_frame(index=False)
    headings = [
        *labels.columns,
        *(" ".join(own) if isinstance(own, tuple) else own for own in table.columns),
    ]
    sheet.freeze_panes = f"{get_column_letter(labels.shape[1] + 1)}2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(headings))}{len(table) + 1}"
    for column in range(1, labels.shape[1] + 1):
        sheet.column_dimensions[get_column_letter(column)].width = _LABEL_WIDTH
    sheet.append([cell(str(heading), bold=True) for heading in headings])
    for label, values in zip(
        labels.to_numpy(object).tolist(), table.to_numpy(object).tolist(), strict=True
    ):
        sheet.append(list(map(cell, label + values)))


def _tables(solved: ResultData) -> dict[str, pd.DataFrame]:
    tables = named_tables(solved)
    for extension in context_of(solved, whole=False).case.options:
        tables |= extension.tables(solved)
    named = tables.items()
    return {name.replace("details/", "").replace("/", "."): t for name, t in named if not t.empty}


def _marked(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _map_text(table: pd.DataFrame, change: Any) -> pd.DataFrame:
    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    text = {name: table[name].map(changed) for name in table.select_dtypes(exclude="number")}
    return table.assign(**text).rename(index=changed, columns=changed)
