"""A result's tables as CSV and Excel, in which users' text stays text."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.netcdf import atomically
from pypsa_ocd.results.storage import named_tables
from pypsa_ocd.results.tables import Solved

_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_NAME = 1_048_570, 16_380, 31


def write_csv(solved: Solved, folder: str | Path) -> None:
    """Write one file per table. CSV has no types, so an apostrophe marks text like a formula."""
    for name, table in _tables(solved).items():
        with atomically(Path(folder) / f"{name}.csv") as draft:
            marked = _map_text(table, lambda text: f"'{text}" if _FORMULA.match(text) else text)
            marked.to_csv(draft, encoding="utf-8-sig")


def write_excel(solved: Solved, path: str | Path) -> None:
    """Write one sheet per table."""
    tables = _tables(solved)
    for name, table in tables.items():
        if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
            raise InputError(
                f"The table {name} is {table.shape}, too large for Excel. Use to_csv()."
            )
    with (
        atomically(path) as draft,
        draft.open("wb") as file,
        pd.ExcelWriter(file, "openpyxl") as book,
    ):
        for name, table in tables.items():
            printable = _map_text(table, lambda text: ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
            printable.to_excel(book, sheet_name=name[:_SHEET_NAME])
        for sheet in book.sheets.values():
            for cell in (cell for row in sheet.iter_rows() for cell in row):
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # openpyxl takes "=1+1" for a formula, "#N/A" for an error


def _tables(solved: Solved) -> dict[str, pd.DataFrame]:
    named = named_tables(solved).items()
    return {name.replace("details/", "").replace("/", "."): t for name, t in named if not t.empty}


def _map_text(table: pd.DataFrame, change: Any) -> pd.DataFrame:
    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    text = {name: table[name].map(changed) for name in table.select_dtypes(exclude="number")}
    return table.assign(**text).rename(index=changed, columns=changed)
