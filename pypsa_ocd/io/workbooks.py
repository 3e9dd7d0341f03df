"""The cells of an Excel workbook, as the text that they show.

Calamine reads the values, and passes over empty rows quickly. It knows neither formats nor
formulas, so the few cells where those matter are looked up in the sheet's XML.
"""

import re
from collections.abc import Iterator
from datetime import date, datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

from openpyxl.utils.cell import coordinate_to_tuple
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from pypsa_ocd.errors import InputError

# What stands in a cell whose formula has no stored value; no number, date or name looks like it.
UNCALCULATED = "=(a formula that was never calculated)"
_WITHOUT_VALUE = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_ERROR = re.compile(rb'<c r="(\w+)"[^>]*t="e"[^>]*>(?:<f[^>]*(?:/>|>[^<]*</f>))?<v>([^<]*)')
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


class StoredNumber(str):
    """A cell that holds a number and not text. Its point says nothing about the text cells."""


def read_workbook(path: Path, hidden: bool) -> dict[str, list[list[str]]]:
    """Return the rows of each sheet; of the `hidden` ones too, if asked."""
    try:
        with path.open("rb") as file, ZipFile(path) as archive:
            book, parts = CalamineWorkbook.from_filelike(file), _sheet_parts(archive)
            widths, sheets = _padded_styles(archive), {}
            for sheet in book.sheets_metadata:
                if hidden or sheet.visible == SheetVisibleEnum.Visible:
                    values = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                    sheets[sheet.name] = rows = [list(map(_shown, row)) for row in values]
                    _complete_from_xml(rows, archive.read(parts[sheet.name]), widths)
            return sheets
    except (BadZipFile, CalamineError, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"'{path}' is damaged, or no Excel workbook: {error}.") from error


def _shown(value: Any) -> str:
    if not isinstance(value, float):
        is_day = isinstance(value, date) and not isinstance(value, datetime)
        return f"{value} 00:00:00" if is_day else str(value)
    if value.is_integer():
        return str(int(value))
    text = repr(value)  # with a fourth decimal, 1.234 cannot be taken for 1234
    return StoredNumber(text + "0" if len(text) < 9 and _LIKE_THOUSANDS.fullmatch(text) else text)


def _complete_from_xml(rows: list[list[str]], xml: bytes, widths: dict[int, int]) -> None:
    """Show formulas without a value, errors such as #N/A, and numbers with leading zeros."""

    def cells(pattern: re.Pattern[bytes]) -> Iterator[tuple[list[str], int, re.Match[bytes]]]:
        for found in pattern.finditer(xml):
            row, column = coordinate_to_tuple(found[1].decode())
            rows.extend([] for _ in range(row - len(rows)))
            rows[row - 1].extend([""] * (column - len(rows[row - 1])))
            yield rows[row - 1], column - 1, found

    for row, at, _ in cells(_WITHOUT_VALUE) if b"<f" in xml else ():
        row[at] = UNCALCULATED
    for row, at, found in cells(_ERROR) if b't="e"' in xml else ():
        row[at] = found[2].decode()
    for style, width in widths.items():
        for row, at, _ in cells(re.compile(rb'<c r="(\w+)" s="%d"(?: t="n")?><v>\d+<' % style)):
            row[at] = row[at].zfill(width)


def _sheet_parts(archive: ZipFile) -> dict[str, str]:
    """Return where in the archive each sheet is."""
    relations = _parsed(archive, "xl/_rels/workbook.xml.rels")
    targets = {relation.attrib["Id"]: relation.attrib["Target"] for relation in relations}
    parts = {}
    for sheet in _parsed(archive, "xl/workbook.xml").iterfind(".//{*}sheet"):
        target = next(targets[value] for key, value in sheet.attrib.items() if key.endswith("}id"))
        parts[sheet.attrib["name"]] = target[1:] if target.startswith("/") else f"xl/{target}"
    return parts


def _padded_styles(archive: ZipFile) -> dict[int, int]:
    """Return the styles whose format is like 000, and their number of digits."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = _parsed(archive, "xl/styles.xml")
    declared, cell_styles = styles.iterfind(".//{*}numFmt"), styles.iterfind("{*}cellXfs/{*}xf")
    codes = {entry.get("numFmtId"): entry.get("formatCode", "") for entry in declared}
    formats = (codes.get(style.get("numFmtId"), "") for style in cell_styles)
    return {style: len(code) for style, code in enumerate(formats) if re.fullmatch("00+", code)}


def _parsed(archive: ZipFile, name: str) -> ElementTree.Element:
    return ElementTree.fromstring(archive.read(name))
