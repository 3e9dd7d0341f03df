"""PyPSA's CSV folders and workbooks: finding their tables, and warning about unknown ones."""

import re
from pathlib import Path

import pandas as pd
import pypsa

from pypsa_ocd.data.gaps import OPTIONAL
from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.io.cells import read_sheets
from pypsa_ocd.io.importing import Importer, TextTable, spelled_name
from pypsa_ocd.io.text import lacks_encoding

_GENERAL = ("network", "snapshots", "scenarios", "investment_periods")
_TABLE_FILE = re.compile(r"\.(csv|tsv|xlsx?)(\.\w+)?$", re.IGNORECASE)
# How PyPSA shortens names for a sheet.
_SHORTENED = {
    "-soc_set": "-state_of_charge_set",
    "-eff_dispatch": "-efficiency_dispatch",
    "_pw": "_piecewise",
}
_LONGEST_SHEET_NAME = 31  # Excel cuts a name off after this many characters


def read_csv_folder(
    folder: Path, dayfirst: bool | None, decimal: str | None, encoding: str | None
) -> pypsa.Network:
    """Read a folder as `export_to_csv_folder` writes it, or as a spreadsheet saved it again."""
    files = sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~")
    csv_files = [path for path in files if path.suffix.lower() == ".csv"]
    known = [path for path in csv_files if _is_known(path.stem)]
    tables = [
        TextTable(path.stem, f"'{path}'", next(iter(read_sheets(path, encoding).values())))
        for path in known
    ]
    if not any(spelled_name(table.stem) == "buses" for table in tables):
        raise InputError(f"'{folder}' is no PyPSA CSV folder: it has no buses.csv.")
    guessed = [path.name for path in csv_files if lacks_encoding(path)]
    if guessed and encoding is None:
        warn(
            f"In '{folder}', {listed(guessed)} is not Unicode, and is read as Windows-1252. If "
            "names look wrong, give the code page (encoding=, --encoding)."
        )
    others = (path.name for path in files if path not in known)
    _warn_unread(folder, [name for name in others if _TABLE_FILE.search(name)])
    return Importer(dayfirst, decimal).read(
        tables, [path for path in files if path.suffix == ".json"]
    )


def read_excel(path: Path, dayfirst: bool | None, decimal: str | None) -> pypsa.Network:
    """Read a workbook as `export_to_excel` writes it."""
    sheets, tables = read_sheets(path, hidden=True), []
    for name, cells in sheets.items():
        stem = _full_name(name)
        if _is_known(stem) and len(cells):
            cells = _unstack_curves(cells) if stem.endswith("-pw") else cells
            tables.append(TextTable(stem, f"'{path}', sheet '{name}'", cells))
    others = (name for name, cells in sheets.items() if len(cells) and not _is_known(name))
    _warn_unread(path, [name for name in others if name not in ("meta", "crs")])
    return Importer(dayfirst, decimal).read(tables, [])


def _full_name(sheet: str) -> str:
    """Return the name of a sheet's table, which PyPSA may have shortened, or Excel cut off."""
    if len(sheet) == _LONGEST_SHEET_NAME:
        series = (
            f"{kind.list_name}-{attr}"
            for kind in pypsa.components.types.all_components.values()
            for attr in (*kind.defaults.index, *OPTIONAL)
        )
        fitting = [name for name in series if name.startswith(spelled_name(sheet))]
        if len(fitting) == 1:
            return fitting[0]
    return re.sub(f"({'|'.join(_SHORTENED)})$", lambda short: _SHORTENED[short[1]], sheet)


def _is_known(stem: str) -> bool:
    lists = {kind.list_name for kind in pypsa.components.types.all_components.values()}
    return spelled_name(stem).partition("-")[0] in {*lists, *_GENERAL}


def _warn_unread(path: Path, names: list[str]) -> None:
    if names:
        warn(f"In '{path}', {listed(names)} is not read: PyPSA has no table of that name.")


def _unstack_curves(cells: pd.DataFrame) -> pd.DataFrame:
    """Lay a workbook's piecewise curves out as a CSV folder has them."""
    head, body = cells.iloc[0].tolist(), cells[1:].to_numpy()
    points, attrs = (list(dict.fromkeys(body[:, i])) for i in (0, 1))
    values = {(point, attr): row for point, attr, *row in body}
    columns = [(i, attr) for i in range(len(head) - 2) for attr in attrs]
    rows = [
        ["name", *(head[2 + i] for i, _ in columns)],
        ["attribute", *(attr for _, attr in columns)],
        ["breakpoint", *[""] * len(columns)],
        *([point, *(values[point, attr][i] for i, attr in columns)] for point in points),
    ]
    return pd.DataFrame(rows, dtype=object)
