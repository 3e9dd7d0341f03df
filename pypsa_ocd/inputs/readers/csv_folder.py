"""PyPSA's CSV folders, read so that names stay as they are.

PyPSA lets pandas guess types, which turns the bus "007" into "7" and the area "NA" into NaN, and
it reads only UTF-8 with commas. So it gets a tidied copy, in which such text carries a guard.
"""

import csv
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.bids import BID_ATTRS
from pypsa_ocd.inputs.readers.cells import read_csv, trim
from pypsa_ocd.inputs.readers.spellings import decimal_mark, is_number, read_number, read_snapshots

_GUARD = "\ue000"  # a character of private use, which no name holds
_GUESSED = re.compile(
    r"[+-]?(\d[\d.]*|\.\d+)(e[+-]?\d+)?|[+-]?(inf|nan)|#?n/?a|<na>|null|none|true|false", re.I
)
_SPECIAL = re.compile(r"|[+-]?(inf|nan)|true|false", re.IGNORECASE)
_TITLE_ROWS = 10
_LABELS = ("name", "scenario", "area", "attribute")


def read_csv_folder(folder: Path) -> pypsa.Network:
    """Read a folder as `export_to_csv_folder` writes it, or as a spreadsheet saved it again."""
    if not (folder / "buses.csv").exists():
        raise InputError(f"'{folder}' is no PyPSA CSV folder: it has no buses.csv.")
    n = pypsa.Network()
    defaults = {c.list_name: c.defaults for c in n.components.values()}
    with TemporaryDirectory() as scratch:
        for path in folder.iterdir():
            if path.suffix == ".json":
                shutil.copy(path, scratch)
            elif path.suffix == ".csv" and path.stem.partition("-")[0] in {
                *defaults,
                "snapshots",
                "network",
                "scenarios",
                "investment_periods",
            }:
                _copy_tidied(path, Path(scratch) / path.name, defaults.get(path.stem))
        n.import_from_csv_folder(scratch, encoding="utf-8")
    _unguard(n)
    return n


def _copy_tidied(source: Path, target: Path, attributes: pd.DataFrame | None) -> None:
    rows = [row for row in (list(map(trim, row)) for row in read_csv(source)) if any(row)]
    table = pd.DataFrame(rows, dtype=object).fillna("")
    table = table.loc[:, (table != "").any()]
    is_series = "-" in source.stem
    if attributes is not None:
        table = _from_header(table, attributes)
    if table.empty:
        raise InputError(f"'{source}' is empty.")
    top = 2 if is_series and table.iloc[:2, 0].isin(_LABELS).sum() == 2 else 1
    head, body = table.iloc[:top].copy(), table.iloc[top:].copy()
    if is_series:
        head.iloc[:, 1:] = head.iloc[:, 1:].map(_guard)
    mark = decimal_mark(pd.unique(body.to_numpy().ravel())) or "."
    for i, (column, heading) in enumerate(head.iloc[-1].items()):
        try:
            if source.stem != "network":
                convert = _converter(source.stem, attributes, heading, i, body[column], mark)
                body[column] = convert(body[column].tolist())
        except ValueError as error:
            raise InputError(f"'{source}', column '{heading}': {error}.") from error
    with target.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(pd.concat([head, body]).to_numpy())


def _from_header(table: pd.DataFrame, attributes: pd.DataFrame) -> pd.DataFrame:
    """Skip any title, spell known headings as PyPSA does, and put the names first."""
    known = {*attributes.index, *_LABELS, *BID_ATTRS, "resistance"}
    spelled = table.head(_TITLE_ROWS).map(lambda cell: re.sub(r"[\s-]+", "_", cell.lower()))
    is_known = spelled.isin(known)
    if not is_known.any(axis=None):
        return table
    line = is_known.sum(axis=1).idxmax()
    table = table.loc[line:].copy()
    table.loc[line] = spelled.loc[line].where(is_known.loc[line], table.loc[line])
    later = ~table.loc[line].isin(["scenario", "name", ""])
    return table[later.sort_values(kind="stable").index]


def _converter(
    stem: str,
    attributes: pd.DataFrame | None,
    heading: str,
    position: int,
    cells: pd.Series,
    mark: str,
) -> Callable[[list[str]], Any]:
    """Choose how a column is rewritten: as snapshots, as guarded text or as plain numbers."""
    if heading in ("snapshot", "timestep") or (
        position == 0 and (stem == "snapshots" or "-" in stem)
    ):
        return lambda column: read_snapshots(column).astype(str)
    declared = (
        None if attributes is None else attributes.type.get(re.sub(r"^bus\d+$", "bus0", heading))
    )
    if "-" in stem or stem == "snapshots" or declared not in (None, "string", "geometry"):
        is_text = False
    else:
        numeric = all(_SPECIAL.fullmatch(cell) or is_number(cell) for cell in cells.unique())
        is_text = (
            position == 0
            or bool(declared)
            or heading in _LABELS
            or not numeric
            or cells.str.match(r"0\d").any()
        )
    if is_text:
        return lambda column: list(map(_guard, column))
    return lambda column: [
        cell if _SPECIAL.fullmatch(cell) else _plain(cell, mark) for cell in column
    ]


def _plain(cell: str, mark: str) -> str:
    return cell if re.fullmatch(r"-?\d+", cell) else repr(read_number(cell, mark))


def _guard(cell: str) -> str:
    return _GUARD + cell if _GUESSED.fullmatch(cell) else cell


def _unguard(n: pypsa.Network) -> None:
    def plain(value: Any) -> Any:
        return value.removeprefix(_GUARD) if isinstance(value, str) else value

    for c in n.components:
        text = c.static.select_dtypes(include=["object", "str"]).columns
        columns = {attr: c.static[attr].map(plain).astype(c.static[attr].dtype) for attr in text}
        c.static = c.static.assign(**columns).rename(index=plain)
        for tables in (c.dynamic, c.piecewise):
            for attr, table in tables.items():
                tables[attr] = table if table.empty else table.rename(columns=plain)
    n.scenario_weightings.rename(index=plain, inplace=True)
