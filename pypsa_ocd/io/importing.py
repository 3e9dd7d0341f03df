"""Reading a network's tables through a checked and tidied copy, which PyPSA then imports.

PyPSA reads only UTF-8 with commas, takes a series' rows by position, and ignores unknown names.
"""

import csv
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import match_names
from pypsa_ocd.data.gaps import OPTIONAL
from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.io import blanks
from pypsa_ocd.io.decimals import Numbers, folder_marks
from pypsa_ocd.io.network_layout import asset_table, series_table, snapshot_table
from pypsa_ocd.io.spellings import read_flag, read_snapshots
from pypsa_ocd.io.text_escapes import (
    LABELS,
    escape,
    is_nan,
    is_text_column,
    plain_number,
    plain_text,
    unescape,
)

_NO_TEXT = ("snapshots", "investment_periods")  # the tables that hold only times and numbers
_OWN_SERIES = {*OPTIONAL, "reserve_up", "reserve_down"}


@dataclass(frozen=True, eq=False)
class TextTable:
    """A CSV file or a sheet. `stem` is PyPSA's name for it, and `source` names it in messages."""

    stem: str
    source: str
    cells: pd.DataFrame


@dataclass(frozen=True, eq=False)
class _Arranged:
    """A table in PyPSA's layout, whose `numeric` columns are still spelled as in the file."""

    head: pd.DataFrame
    body: pd.DataFrame
    numeric: list[int]
    c: pypsa.Components | None


def spelled_name(stem: str) -> str:
    """Return a table's name in PyPSA's spelling; a series' attribute follows the first hyphen."""
    return re.sub(r"\s*-\s*", "-", stem.strip().lower()).replace(" ", "_")


class Importer:
    """Builds a network from tables. Time series are tidied last, as they refer to the others."""

    def __init__(self, dayfirst: bool | None, decimal: str | None) -> None:
        self.n, self.dayfirst, self.decimal = pypsa.Network(), dayfirst, decimal
        self.components = {c.list_name: c for c in self.n.components.values()}
        self.names: dict[str, pd.Index] = {}
        self.snapshots: pd.Index | None = None

    def read(self, tables: Iterable[TextTable], copied: Iterable[Path]) -> pypsa.Network:
        """Return the network of some tables, and of files that are `copied` as they are."""
        arranged: dict[str, _Arranged] = {}
        numbers: dict[str, Numbers] = {}
        for table in sorted(tables, key=lambda table: "-" in table.stem):
            if (stem := spelled_name(table.stem)) in arranged:
                raise InputError(f"{table.source} is a second table of {stem}. Keep one.")
            arranged[stem] = own = self._arranged(stem, table)
            separator = table.cells.attrs.get("separator", "")
            numbers[stem] = Numbers(table.source, separator, own.body[own.numeric].to_numpy())
        marks = folder_marks(list(numbers.values()), self.decimal)
        every_weighting = self.n.snapshot_weightings.columns  # PyPSA drops those that a file lacks
        with TemporaryDirectory() as scratch:
            for path in copied:
                shutil.copy(path, scratch)
            for (stem, own), mark in zip(arranged.items(), marks, strict=True):
                _write(Path(scratch, f"{stem}.csv"), _rows(own, mark, numbers[stem].source))
            if self.snapshots is not None and "snapshots" not in arranged:
                rows = [["", "snapshot"], *enumerate(self.snapshots)]
                _write(Path(scratch, "snapshots.csv"), rows)
            self.n.import_from_csv_folder(scratch, encoding="utf-8")
        for own in arranged.values():
            if own.c is not None:
                _restore_nan(own)
        weightings = self.n.snapshot_weightings
        self.n.snapshot_weightings = weightings.reindex(columns=every_weighting, fill_value=1.0)
        unescape(self.n)
        return self.n

    def _arranged(self, stem: str, table: TextTable) -> _Arranged:
        cells, source = table.cells.copy(deep=False), table.source
        cells.attrs = {}  # pandas would copy them at every step
        c, is_series = self.components.get(stem), "-" in stem
        if cells.empty:
            raise InputError(f"{source} is empty.")
        if stem == "network":
            return _Arranged(cells.iloc[:1], cells.iloc[1:].copy(), [], None)
        if c is not None:
            cells = asset_table(cells, c, source)
        elif stem == "snapshots":
            cells = snapshot_table(cells, source)
        elif is_series:
            cells = series_table(
                cells, self.names.get(stem.partition("-")[0], pd.Index([])), source
            )
        top = 2 if is_series and cells.iloc[:2, 0].isin(LABELS).sum() == 2 else 1
        head, body = cells.iloc[:top].copy(), cells.iloc[top:].copy()
        if c is not None:
            self._check_assets(c, head.iloc[0], body, source)
            body = blanks.fill_assets(c, head.iloc[0], body, source)
        elif is_series:
            head, body = self._matched(stem, head, body, source)
            owner, _, attr = stem.partition("-")
            if owner in self.components:
                blanks.fill_series(self.components[owner], attr, head.iloc[-1], body, source)
            return _Arranged(head, body, list(body.columns[1:]), None)
        elif stem == "snapshots":
            blanks.fill_weightings(head.iloc[0], body, source)
        numeric = []
        for i, (column, heading) in enumerate(head.iloc[0].items()):
            with _column_errors(source, heading):
                if stem == "snapshots" and (heading in ("snapshot", "timestep") or i == 0):
                    self.snapshots = read_snapshots(body[column], self.dayfirst)
                    body[column] = self.snapshots.astype(str)
                    if "period" in head.iloc[0].to_numpy():  # series then go by position
                        self.snapshots = pd.RangeIndex(len(body))
                elif c is not None and isinstance(blanks.default_of(c, heading), bool):
                    body[column] = list(map(_plain_flag, body[column]))
                elif stem not in _NO_TEXT and is_text_column(c, heading, i, body[column]):
                    body[column] = list(map(escape, body[column]))
                else:
                    numeric.append(column)
        return _Arranged(head, body, numeric, c)

    def _check_assets(
        self, c: pypsa.Components, head: pd.Series, body: pd.DataFrame, source: str
    ) -> None:
        keys = body.iloc[:, : 2 if head.iloc[0] == "scenario" else 1]
        names = keys.iloc[:, -1]
        if (names == "").any():
            raise InputError(f"In {source}, line {(names == '').idxmax()} has no name.")
        if len(twice := names[keys.duplicated()].unique()):
            raise InputError(f"In {source}, {c.name} {listed(twice)} is listed twice.")
        if (repeated := head.duplicated() & (head != "")).any():
            raise InputError(f"{source} has the column {listed(head[repeated])} twice.")
        self.names[c.list_name] = pd.Index(names.unique())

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
            unknown = listed(names[~fits])
            warn(f"In {source}, the column {unknown} is not read: no {owner} have that name.")
        if c is not None and not is_curve:
            attrs = {*c.defaults.index.str.rstrip("0123456789"), *_OWN_SERIES}
            if re.sub(r"\d+$", "", attr) not in attrs:
                warn(f"{source} has no effect: {owner} have no attribute '{attr}'.")
        head.iloc[row, 1:] = names
        head.iloc[:, 1:] = head.iloc[:, 1:].map(escape)
        head, body = head.loc[:, [True, *fits]], body.loc[:, [True, *fits]]
        with _column_errors(source, head.iloc[-1, 0] or "snapshot"):
            return head, body if is_curve else self._in_order(body)

    def _in_order(self, body: pd.DataFrame) -> pd.DataFrame:
        """Order a series' rows by their snapshots or positions; PyPSA takes them as they come."""
        has_values = (body.iloc[:, 1:] != "").any(axis=1)
        body = body[has_values | ~body.iloc[:, 0].isin(["snapshot", "name"])]
        cells = body.iloc[:, 0].str.replace(r"^(\d+)\.0+$", r"\1", regex=True)  # 3.0 means 3
        labels = read_snapshots(cells, self.dayfirst)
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
def _column_errors(source: str, heading: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{source}, column '{heading}': {error}.") from error


def _write(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)


def _rows(table: _Arranged, mark: str | None, source: str) -> list[list[Any]]:
    """Return a table's rows, with its numbers as pandas reads them."""
    cells = table.body.to_numpy(object, copy=True)
    for column in table.numeric:
        at = table.body.columns.get_loc(column)
        for row, cell in enumerate(cells[:, at]):
            try:
                cells[row, at] = plain_number(cell, mark)
            except ValueError as error:
                where = (
                    f"line {table.body.index[row]}, column '{plain_text(table.head.iat[-1, at])}'"
                )
                raise InputError(f"{source}, {where}: {error}.") from error
    return [*table.head.to_numpy().tolist(), *cells.tolist()]


def _plain_flag(cell: str) -> str:
    return "NaN" if is_nan(cell) else cell and str(read_flag(cell))


def _restore_nan(table: _Arranged) -> None:
    """Put NaN back where a cell spells it, because PyPSA's import has put the default there."""
    assert table.c is not None
    static, head = table.c.static, table.head.iloc[0]
    keys = table.body.iloc[:, : static.index.nlevels]
    for column, attr in head.items():
        is_gap = table.body[column].map(is_nan).astype(bool)
        if is_gap.any() and attr in static and attr in table.c.defaults.index:
            rows = keys[is_gap].set_index(list(keys.columns)).index
            static[attr] = static[attr].mask(static.index.isin(rows), np.nan)
