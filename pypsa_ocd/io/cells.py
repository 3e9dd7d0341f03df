"""CSV and Excel files as tables of trimmed text."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_ocd.errors import InputError
from pypsa_ocd.io.text import read_text
from pypsa_ocd.io.workbooks import StoredNumber, read_workbook

_DELIMITERS = "\t;,|"  # a decimal comma also splits rows evenly, so the comma comes late
_HINT = re.compile(r'"?sep=(.)"?\s*\n', re.IGNORECASE)  # Excel's own first line
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))
_ROWS_SNIFFED = 200
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_sheets(
    path: Path, encoding: str | None = None, hidden: bool = False
) -> dict[str, pd.DataFrame]:
    """Return the sheets of a workbook by name, or a text file as one sheet.

    Each is indexed by line number. Empty rows and columns are dropped. A text file's
    `attrs["separator"]` is the character between its cells.
    """
    if path.is_dir():
        raise InputError(f"'{path}' is a folder, not a table.")
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == _OLD_EXCEL:
        raise InputError(f"'{path}' is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if signature == _ZIP:
        return {name: _tidy(rows) for name, rows in read_workbook(path, hidden).items()}
    return {"": _read_csv(path, encoding)}


def _read_csv(path: Path, encoding: str | None) -> pd.DataFrame:
    """Split a text file at the delimiter that gives the most rows of one length."""
    text = read_text(path, encoding)
    hint = _HINT.match(text)
    text = "\n" + text[hint.end() :] if hint else text

    def split(delimiter: str, lines: Iterable[str]) -> list[list[str]]:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))

    def evenness(delimiter: str) -> int:
        rows = split(delimiter, text.strip().split("\n", _ROWS_SNIFFED)[:_ROWS_SNIFFED])
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    try:
        separator = hint[1] if hint else max(_DELIMITERS, key=evenness)
        cells = _tidy(split(separator, io.StringIO(text)))
    except csv.Error as error:
        raise InputError(f"'{path}' is no CSV file: {error}.") from error
    cells.attrs["separator"] = separator
    return cells


def _trim(cell: str) -> str:
    """Drop outer and invisible spaces, and normalise accents to Unicode's NFC."""
    if isinstance(cell, StoredNumber):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\xa0", " "))
    return cell.strip()


def _tidy(rows: Sequence[list[str]]) -> pd.DataFrame:
    width = max(map(len, rows), default=0)
    cells = [_trim(cell) for row in rows for cell in row + [""] * (width - len(row))]
    table = np.array(cells, object).reshape(len(rows), width)
    filled = table != ""
    lines = np.flatnonzero(filled.any(axis=1))
    return pd.DataFrame(table[lines][:, filled.any(axis=0)], lines + 1, dtype=object)
