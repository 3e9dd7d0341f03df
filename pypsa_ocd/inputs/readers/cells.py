"""CSV and Excel files as rows of trimmed text."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import openpyxl

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.readers.text import read_text

Rows = dict[int, list[str]]  # by line number, all equally long, without empty rows and columns
_DELIMITERS = "\t;,|"  # a decimal comma also splits rows evenly, so the comma comes late
_HINT = re.compile(r'"?sep=(.)"?\s*\n', re.IGNORECASE)  # Excel's own first line
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))
_ROWS_SNIFFED = 200
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_sheets(path: Path, encoding: str | None = None) -> dict[str, Rows]:
    """Return the sheets of a workbook by name, or a text file as one sheet."""
    if path.is_dir():
        raise InputError(f"'{path}' is a folder, not a table.")
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == _OLD_EXCEL:
        raise InputError(f"'{path}' is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return _read_workbook(path) if signature == _ZIP else {"": tidy(read_csv(path, encoding))}


def read_csv(path: Path, encoding: str | None = None) -> list[list[str]]:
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
        return split(hint[1] if hint else max(_DELIMITERS, key=evenness), io.StringIO(text))
    except csv.Error as error:
        raise InputError(f"'{path}' is no CSV file: {error}.") from error


def trim(cell: str) -> str:
    """Drop stray and invisible spaces, and give accents their usual form."""
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\xa0", " ")).strip()


def tidy(rows: Iterable[list[str]]) -> Rows:
    """Trim cells, and drop the rows and columns that hold nothing."""
    trimmed = {line: list(map(trim, row)) for line, row in enumerate(rows, 1)}
    used = sorted({i for row in trimmed.values() for i, cell in enumerate(row) if cell})
    return {
        line: [row[i] if i < len(row) else "" for i in used]
        for line, row in trimmed.items()
        if any(row)
    }


def _read_workbook(path: Path) -> dict[str, Rows]:
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, data_only=True)
    except (BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"'{path}' is damaged, or no Excel workbook: {error}.") from error
    sheets = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
    return {own.title: tidy(list(map(_shown, row)) for row in own.iter_rows()) for own in sheets}


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):  # with a fourth decimal, 1.234 cannot be taken for 1234
        return (
            str(int(value)) if value.is_integer() else re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
        )
    return "" if value is None else str(value)
