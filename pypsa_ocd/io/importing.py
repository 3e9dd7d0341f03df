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

from pypsa_ocd.data.bids import BID_ATTRS
from pypsa_ocd.data.components import match_names
from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.io.spellings import decimal_mark, is_number, read_snapshots
from pypsa_ocd.io.text_escapes import LABELS, escape, is_text_column, plain_number, unescape

_TITLE_ROWS = 10
_WEIGHTINGS = ("objective", "stores", "generators", "weightings")
_SNAPSHOT_COLUMNS = {"snapshot", "period", "timestep", *_WEIGHTINGS}
_RESERVE_SERIES = {*BID_ATTRS, "reserve_up", "reserve_down"}
_COST_OR_SIZE = re.compile(r".*_cost(_quadratic|_storage)?|[pse]_nom|p_set")


@dataclass(frozen=True, eq=False)
class TextTable:
    """A CSV file or a sheet. `stem` is PyPSA's name for it, and `source` names it in messages."""

    stem: str
    source: str
    cells: pd.DataFrame


def spelled_name(stem: str) -> str:
    """Return a table's name in PyPSA's spelling; a series' attribute follows the first hyphen."""
    return re.sub(r"\s*-\s*", "-", stem.strip().lower()).replace(" ", "_")


class Importer:
    """Builds a network from tables. Time series are tidied last, as they refer to the others."""

    def __init__(self, dayfirst: bool | None) -> None:
        self.n, self.dayfirst = pypsa.Network(), dayfirst
        self.components = {c.list_name: c for c in self.n.components.values()}
        self.names: dict[str, pd.Index] = {}
        self.snapshots: pd.Index | None = None

    def read(self, tables: Iterable[TextTable], copied: Iterable[Path]) -> pypsa.Network:
        """Return the network of some tables, and of files that are `copied` as they are."""
        with TemporaryDirectory() as scratch:
            for path in copied:
                shutil.copy(path, scratch)
            for table in sorted(tables, key=lambda table: "-" in table.stem):
                stem = spelled_name(table.stem)
                if (path := Path(scratch, f"{stem}.csv")).exists():
                    raise InputError(f"{table.source} is a second table of {stem}. Keep one.")
                _write(path, self._tidied(stem, table))
            if self.snapshots is not None and not (path := Path(scratch, "snapshots.csv")).exists():
                _write(path, [["", "snapshot"], *enumerate(self.snapshots)])
            self.n.import_from_csv_folder(scratch, encoding="utf-8")
        unescape(self.n)
        return self.n

    def _tidied(self, stem: str, table: TextTable) -> list[list[Any]]:
        cells, c, is_series = table.cells, self.components.get(stem), "-" in stem
        if cells.empty:
            raise InputError(f"{table.source} is empty.")
        if stem == "network":
            return cells.to_numpy().tolist()
        if c is not None:
            cells = _from_header(cells, {*c.defaults.index, *LABELS, *BID_ATTRS, "resistance"})
        elif stem == "snapshots":
            cells = _only_weightings(_from_header(cells, _SNAPSHOT_COLUMNS), table.source)
        elif is_series:
            cells = _labels_first(cells)
        top = 2 if is_series and cells.iloc[:2, 0].isin(LABELS).sum() == 2 else 1
        head, body = cells.iloc[:top].copy(), cells.iloc[top:].copy()
        if c is not None:
            self._check_assets(c, head.iloc[0], body, table.source)
        elif is_series:
            head, body = self._matched(stem, head, body, table.source)
        mark = decimal_mark(body.to_numpy().ravel()) or "."
        may_hold_text = not is_series and stem != "snapshots"
        for i, (column, heading) in enumerate(head.iloc[-1].items()):
            with _column_errors(table.source, heading):
                if stem == "snapshots" and (heading in ("snapshot", "timestep") or i == 0):
                    self.snapshots = read_snapshots(body[column].tolist(), self.dayfirst)
                    body[column] = self.snapshots.astype(str)
                elif may_hold_text and is_text_column(c, heading, i, body[column]):
                    body[column] = list(map(escape, body[column]))
                elif i or not is_series:
                    body[column] = [plain_number(cell, mark) for cell in body[column]]
        return [*head.to_numpy().tolist(), *body.to_numpy().tolist()]

    def _check_assets(
        self, c: pypsa.Components, head: pd.Series, body: pd.DataFrame, source: str
    ) -> None:
        keys = body.iloc[:, : 2 if head.iloc[0] == "scenario" else 1]
        names = keys.iloc[:, -1]
        if len(twice := names[keys.duplicated()].unique()):
            raise InputError(f"In {source}, {c.name} {listed(twice)} is listed twice.")
        if (repeated := head.duplicated() & (head != "")).any():
            raise InputError(f"{source} has the column {listed(head[repeated])} twice.")
        self.names[c.list_name] = pd.Index(names.unique())
        for column, attr in head.items():
            default = c.defaults.default.get(attr, np.nan)
            matters = _COST_OR_SIZE.fullmatch(attr) and pd.notna(default)
            if matters and (blank := body[column] == "").any():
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
            unknown = listed(names[~fits])
            warn(f"In {source}, the column {unknown} is not read: no {owner} have that name.")
        if c is not None and not is_curve:
            attrs = {*c.defaults.index.str.rstrip("0123456789"), *_RESERVE_SERIES}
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
        cells = [re.sub(r"^(\d+)\.0+$", r"\1", cell) for cell in body.iloc[:, 0]]  # 3.0 means 3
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


def _from_header(table: pd.DataFrame, known: set[str]) -> pd.DataFrame:
    """Skip any title, spell known headings as PyPSA does, and put the names first."""
    spelled = table.head(_TITLE_ROWS).map(lambda cell: re.sub(r"[\s-]+", "_", cell.lower()))
    is_known = spelled.isin(known)
    if not is_known.any(axis=None):
        return table
    line = is_known.sum(axis=1).idxmax()
    table = table.loc[line:].copy()
    table.loc[line] = spelled.loc[line].where(is_known.loc[line], table.loc[line])
    later = ~table.loc[line].isin(["scenario", "name", ""])
    return table[later.sort_values(kind="stable").index]


def _only_weightings(snapshots: pd.DataFrame, source: str) -> pd.DataFrame:
    """Keep the snapshots' labels and weightings, and warn about any other column."""
    head = snapshots.iloc[0, 1:]
    other = head[~head.isin(_SNAPSHOT_COLUMNS)]
    if len(named := other[other != ""]):
        warn(f"In {source}, the column {listed(named)} is not read: it is no snapshot weighting.")
    return snapshots.drop(columns=other.index)


def _labels_first(series: pd.DataFrame) -> pd.DataFrame:
    """Skip any title above a series, and put its snapshots in the first column."""
    has_one_cell_on_top = min(series.shape) > 1 and not any(series.iloc[0, 1:])
    if has_one_cell_on_top and not is_number(series.iloc[1, -1]):
        series = series.loc[(series.iloc[:, 1:] != "").any(axis=1).idxmax() :]
    later = ~series.iloc[0].str.casefold().isin(["", "snapshot"])
    return series[later.sort_values(kind="stable").index]
