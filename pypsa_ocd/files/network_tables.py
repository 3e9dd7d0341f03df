"""PyPSA's CSV folders and workbooks, read so that names stay as they are and nothing is lost.

PyPSA lets pandas guess types, which turns the bus "007" into "7" and the area "NA" into NaN. It
reads only UTF-8 with commas, takes a series' rows by position, and passes over what it does not
know. So it gets a checked and tidied copy, in which such text carries a guard.
"""

import csv
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.files.cells import read_sheets
from pypsa_ocd.files.spellings import decimal_mark, is_number, read_number, read_snapshots
from pypsa_ocd.files.text import lacks_encoding
from pypsa_ocd.networks.bids import BID_ATTRS
from pypsa_ocd.networks.components import match_names

_GUARD = "\ue000"  # a character of private use, which no name holds
_GUESSED = re.compile(
    r"[+-]?(\d[\d.]*|\.\d+)(e[+-]?\d+)?|[+-]?(inf|nan)|#?n/?a|<na>|null|none|true|false", re.I
)
_SPECIAL = re.compile(r"|[+-]?(inf|nan)|true|false", re.IGNORECASE)
_TITLE_ROWS = 10
_LABELS = ("name", "scenario", "area", "attribute")
_GENERAL = ("network", "snapshots", "scenarios", "investment_periods")
_COST_OR_SIZE = re.compile(r".*_cost(_quadratic|_storage)?|[pse]_nom|p_set")
# How PyPSA shortens names for a sheet.
_SHORTENED = {
    "-soc_set": "-state_of_charge_set",
    "-eff_dispatch": "-efficiency_dispatch",
    "_pw": "_piecewise",
}


@dataclass(frozen=True, eq=False)
class _Table:
    """A file or a sheet: PyPSA's name for it, how to tell the user, and its cells."""

    stem: str
    source: str
    cells: pd.DataFrame


def read_csv_folder(folder: Path, dayfirst: bool | None, encoding: str | None) -> pypsa.Network:
    """Read a folder as `export_to_csv_folder` writes it, or as a spreadsheet saved it again."""
    files = [
        path for path in sorted(folder.iterdir()) if path.is_file() and path.name[0] not in ".~"
    ]
    tables = [
        _Table(path.stem, f"'{path}'", next(iter(read_sheets(path, encoding).values())))
        for path in files
        if path.suffix.lower() == ".csv" and _is_known(path.stem)
    ]
    if not any(_spelled(table.stem) == "buses" for table in tables):
        raise InputError(f"'{folder}' is no PyPSA CSV folder: it has no buses.csv.")
    guessed = [
        path.name for path in files if path.suffix.lower() == ".csv" and lacks_encoding(path)
    ]
    if guessed and encoding is None:
        warn(
            f"In '{folder}', {listed(guessed)} is not Unicode, and is read as Windows-1252. If "
            "names look wrong, give the code page (encoding=, --encoding)."
        )
    is_table = [path for path in files if re.search(r"\.(csv|tsv|xlsx?)(\.\w+)?$", path.name, re.I)]
    _name_unread(
        folder, [p.name for p in is_table if p.suffix.lower() != ".csv" or not _is_known(p.stem)]
    )
    return _Importer(dayfirst).read(tables, [path for path in files if path.suffix == ".json"])


def read_excel(path: Path, dayfirst: bool | None) -> pypsa.Network:
    """Read a workbook as `export_to_excel` writes it."""
    sheets, tables = read_sheets(path, hidden=True), []
    for name, cells in sheets.items():
        stem = re.sub(f"({'|'.join(_SHORTENED)})$", lambda short: _SHORTENED[short[1]], name)
        if _is_known(stem) and len(cells):
            cells = _unstack_curves(cells) if stem.endswith("-pw") else cells
            tables.append(_Table(stem, f"'{path}', sheet '{name}'", cells))
    others = (name for name, cells in sheets.items() if len(cells) and not _is_known(name))
    _name_unread(path, [name for name in others if name not in ("meta", "crs")])
    return _Importer(dayfirst).read(tables, [])


def _spelled(stem: str) -> str:
    """Return a table's name in PyPSA's spelling; a series' attribute follows the first hyphen."""
    return re.sub(r"\s*-\s*", "-", stem.strip().lower()).replace(" ", "_")


def _is_known(stem: str) -> bool:
    lists = {kind.list_name for kind in pypsa.components.types.all_components.values()}
    return _spelled(stem).partition("-")[0] in {*lists, *_GENERAL}


def _name_unread(path: Path, names: list[str]) -> None:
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


class _Importer:
    """Tidies the tables, the series last, since they refer to the others."""

    def __init__(self, dayfirst: bool | None) -> None:
        self.n, self.dayfirst = pypsa.Network(), dayfirst
        self.components = {c.list_name: c for c in self.n.components.values()}
        self.names: dict[str, pd.Index] = {}
        self.snapshots: pd.Index | None = None

    def read(self, tables: Iterable[_Table], copied: Iterable[Path]) -> pypsa.Network:
        with TemporaryDirectory() as scratch:
            for path in copied:
                shutil.copy(path, scratch)
            for table in sorted(tables, key=lambda own: "-" in own.stem):
                stem = _spelled(table.stem)
                if (Path(scratch) / f"{stem}.csv").exists():
                    raise InputError(f"{table.source} is a second table of {stem}. Keep one.")
                _write(Path(scratch) / f"{stem}.csv", self._tidied(stem, table))
            if self.snapshots is not None and not (Path(scratch) / "snapshots.csv").exists():
                _write(
                    Path(scratch) / "snapshots.csv", [["", "snapshot"], *enumerate(self.snapshots)]
                )
            self.n.import_from_csv_folder(scratch, encoding="utf-8")
        _unguard(self.n)
        return self.n

    def _tidied(self, stem: str, table: _Table) -> list[list[Any]]:
        cells, c = table.cells, self.components.get(stem)
        if cells.empty:
            raise InputError(f"{table.source} is empty.")
        if c is not None:
            cells = _from_header(cells, c.defaults)
        elif "-" in stem:
            cells = _labels_first(cells)
        top = 2 if "-" in stem and cells.iloc[:2, 0].isin(_LABELS).sum() == 2 else 1
        head, body = cells.iloc[:top].copy(), cells.iloc[top:].copy()
        if stem == "network":
            return cells.to_numpy().tolist()
        if c is not None:
            self._check_assets(c, head.iloc[0], body, table.source)
        elif "-" in stem:
            head, body = self._matched(stem, head, body, table.source)
        mark = decimal_mark(body.to_numpy().ravel()) or "."
        for i, (column, heading) in enumerate(head.iloc[-1].items()):
            with _naming(table.source, heading):
                if stem == "snapshots" and (heading in ("snapshot", "timestep") or i == 0):
                    self.snapshots = read_snapshots(body[column].tolist(), self.dayfirst)
                    body[column] = self.snapshots.astype(str)
                elif i or "-" not in stem:
                    convert = _converter(
                        stem, None if c is None else c.defaults, heading, i, body[column], mark
                    )
                    body[column] = list(map(convert, body[column]))
        return [*head.to_numpy().tolist(), *body.to_numpy().tolist()]

    def _check_assets(
        self, c: pypsa.Components, head: pd.Series, body: pd.DataFrame, source: str
    ) -> None:
        keys = body.iloc[:, : 2 if head.iloc[0] == "scenario" else 1]
        names = keys.iloc[:, -1]
        if (twice := keys.duplicated()).any():
            raise InputError(
                f"In {source}, {c.name} {listed(names[twice].unique())} is listed twice."
            )
        if (repeated := head.duplicated() & (head != "")).any():
            raise InputError(f"{source} has the column {listed(head[repeated])} twice.")
        self.names[c.list_name] = pd.Index(names.unique())
        for column, attr in head.items():
            default = c.defaults.default.get(attr, np.nan)
            if (
                _COST_OR_SIZE.fullmatch(attr)
                and pd.notna(default)
                and (blank := body[column] == "").any()
            ):
                warn(
                    f"In {source}, {c.name} {listed(names[blank])} has no {attr}, so it gets "
                    f"PyPSA's default of {default:g}."
                )

    def _matched(
        self, stem: str, head: pd.DataFrame, body: pd.DataFrame, source: str
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Match a series' columns to assets, and its rows to snapshots."""
        owner, _, attr = stem.partition("-")
        is_curve, c = attr.endswith("-pw"), self.components.get(owner)
        row = 0 if is_curve else -1
        known = self.names.get(owner, pd.Index([]))
        names = match_names(pd.Index(head.iloc[row, 1:]), known)
        if names.has_duplicates and len(head) == 1:
            raise InputError(f"{source} has the column {listed(names[names.duplicated()])} twice.")
        if not (fits := names.isin(known)).all():
            warn(
                f"In {source}, the column {listed(names[~fits])} is not read: no {owner} have "
                "that name."
            )
        if (
            c is not None
            and not is_curve
            and re.sub(r"\d+$", "", attr)
            not in {
                *c.defaults.index.str.rstrip("0123456789"),
                *BID_ATTRS,
                "reserve_up",
                "reserve_down",
            }
        ):
            warn(f"{source} has no effect: {owner} have no attribute '{attr}'.")
        head.iloc[row, 1:] = names
        head.iloc[:, 1:] = head.iloc[:, 1:].map(_guard)
        head, body = head.loc[:, [True, *fits]], body.loc[:, [True, *fits]]
        with _naming(source, head.iloc[-1, 0] or "snapshot"):
            return head, body if is_curve else self._in_order(body)

    def _in_order(self, body: pd.DataFrame) -> pd.DataFrame:
        """Order a series' rows by their snapshots or positions; PyPSA takes them as they come."""
        body = body[
            (body.iloc[:, 1:] != "").any(axis=1) | ~body.iloc[:, 0].isin(["snapshot", "name"])
        ]
        whole = [re.sub(r"^(\d+)\.0+$", r"\1", cell) for cell in body.iloc[:, 0]]
        labels = read_snapshots(whole, self.dayfirst)
        if labels.has_duplicates:
            raise ValueError(f"the row {listed(labels[labels.duplicated()])} stands twice")
        if self.snapshots is None:
            self.snapshots = labels.sort_values() if labels.dtype.kind in "iM" else labels
        if labels.dtype.kind == "i" and not self.snapshots.isin(labels).all():
            body, labels = body.iloc[labels.argsort()], self.snapshots
            if len(body) != len(labels):
                raise ValueError(f"there are {len(body)} rows for {len(labels)} snapshots")
            return body
        if ((at := labels.get_indexer(self.snapshots)) < 0).any():
            raise ValueError(f"there is no row for snapshot {listed(self.snapshots[at < 0])}")
        return body.iloc[at]


@contextmanager
def _naming(source: str, heading: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{source}, column '{heading}': {error}.") from error


def _write(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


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


def _labels_first(series: pd.DataFrame) -> pd.DataFrame:
    """Skip any title above a series, and put its snapshots in the first column."""
    series = (
        series.loc[(series.iloc[:, 1:] != "").any(axis=1).idxmax() :]
        if _has_title(series)
        else series
    )
    later = ~series.iloc[0].str.casefold().isin(["", "snapshot"])
    return series[later.sort_values(kind="stable").index]


def _has_title(series: pd.DataFrame) -> bool:
    first = series.iloc[0]
    return (
        len(first) > 1
        and not any(first.iloc[1:])
        and len(series) > 1
        and not is_number(series.iloc[1, -1])
    )


def _converter(
    stem: str,
    attributes: pd.DataFrame | None,
    heading: str,
    position: int,
    cells: pd.Series,
    mark: str,
) -> Callable[[str], str]:
    """Choose how a column's cells are rewritten: as guarded text, or as plain numbers."""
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
    return _guard if is_text else lambda cell: _plain(cell, mark)


def _plain(cell: str, mark: str) -> str:
    is_plain = _SPECIAL.fullmatch(cell) or re.fullmatch(r"-?\d+", cell)
    return cell if is_plain else repr(read_number(cell, mark))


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
