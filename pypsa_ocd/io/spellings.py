"""Parsing numbers and dates in the formats of many locales. Ambiguous ones raise ValueError."""

import re
from collections.abc import Iterable

import pandas as pd

from pypsa_ocd.data.snapshots import are_day_numbers, from_day_numbers
from pypsa_ocd.errors import InputError, warn
from pypsa_ocd.io.workbooks import UNCALCULATED, StoredNumber

_GROUPING = dict.fromkeys(map(ord, " \u202f\u2009'’"))
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?%?", re.IGNORECASE)
# The fast path: nearly every cell is such a number, whose mark cannot separate thousands.
_PLAIN = re.compile(r"-?(\d+|0[.,]\d+|\d+[.,](\d{1,2}|\d{4,}))")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_AMBIGUOUS = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}\s?%?")
# Spreadsheets save truth values in their own language, and people type yes and no.
_FLAGS = re.findall(
    r"(\S+)/(\S+)",
    """true/false wahr/falsch vrai/faux verdadero/falso vero/falso verdadeiro/falso waar/onwaar
    sand/falsk sann/usann sant/falskt tosi/epätosi prawda/fałsz pravda/nepravda igaz/hamis
    adevărat/fals doğru/yanliş doğru/yanlış истина/ложь істина/хибність t/f
    yes/no y/n ja/nein ja/nee ja/nej ja/nei oui/non sí/no sì/no si/no sim/não tak/nie""",
)
_TRUE, _FALSE = map(set, zip(*_FLAGS, strict=True))
_YEAR_LAST = re.compile(r"(\d{1,2})([./-])\s?(\d{1,2})\2\s?(\d{4}|\d{2})\b(.*)")
_DATE = re.compile(
    r"\d{4}[./-]\d{1,2}[./-]\d{1,2}|\d{8}T\d|\d.*\b[a-z]{3,9}\b.*\d\d|^[a-z]{3,9}\.? \d.*\d{4}",
    re.I,
)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that unambiguous numbers show. 1.000.000 shows a comma."""
    marks: set[str] = set()
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber):
            if plain := _PLAIN.fullmatch(cell):
                marks.add("." if "." in plain[0] else ",")
            elif is_readable(cell) and not is_ambiguous(cell):
                digits = _digits(cell).rstrip("%")
                last = re.findall("[.,]", digits)[-1]
                is_grouped = digits.count(last) > 1
                marks.add({".": ",", ",": "."}[last] if is_grouped else last)
    return marks


def is_ambiguous(cell: str) -> bool:
    """Tell whether a number's value depends on the decimal mark, as that of 1.500 does."""
    return bool(_AMBIGUOUS.fullmatch(cell))


def is_readable(cell: str) -> bool:
    """Tell whether a cell has a value as a number. 13.02.2030 has none."""
    try:
        read_number(cell, ".")
    except ValueError:
        return False
    return True


def read_flag(cell: str) -> bool:
    """Read a truth value, as 0 or 1, or in the words of a spreadsheet in any common language."""
    word = cell.lower()
    if word in _TRUE or word in _FALSE:
        return word in _TRUE
    if is_readable(cell) and (number := read_number(cell, ".", small=True)) in (0, 1):
        return bool(number)
    raise ValueError(f"'{cell}' is no truth value; write True or False")


def is_number(cell: str) -> bool:
    """Tell whether a cell spells a number."""
    return bool(_NUMBER.fullmatch(_digits(cell)))


def read_number(cell: str, mark: str | None, small: bool = False) -> float:
    """Read a number, given the file's decimal `mark` if known. If `small`, 1,234 is not 1234."""
    if _PLAIN.fullmatch(cell):
        return float(cell.replace(",", "."))
    if cell == UNCALCULATED:
        raise ValueError("the cell's formula has no stored value; open the workbook and save it")
    if not is_number(cell):
        raise ValueError(f"'{cell}' is no number" if cell else "a value is missing")
    text = _digits(cell)
    digits, marks = text.rstrip("%"), re.findall("[.,]", text)
    point = marks[-1] if marks else None
    if _GROUPED.fullmatch(digits) and (len(marks) > 1 or not small):
        if len(marks) == 1 and mark is None:
            raise ValueError(
                f"'{cell}' may or may not be in thousands: the decimal mark is ambiguous. Name it "
                "(decimal='.' or ',', --decimal)"
            )
        point = mark if len(marks) == 1 and mark == point else None
    integer, _, fraction = digits.rpartition(point) if point else (digits, "", "")
    if re.search("[.,]", integer) and not _GROUPED.fullmatch(integer):
        raise ValueError(f"'{cell}' is no number")
    value = float(re.sub("[.,]", "", integer) + (f".{fraction}" if point else ""))
    return value / 100 if text.endswith("%") else value


def rounding_of(cell: str) -> float:
    """Return a number's largest rounding error: half a unit in its last decimal, 0 without any."""
    found = re.fullmatch(r"\d*(?:[.,](\d+))?(%?)", _digits(cell))
    digits = len(found[1] or "") + 2 * len(found[2]) if found else 0
    return 0.5 * 10.0**-digits if digits else 0.0


def read_snapshots(cells: pd.Series, dayfirst: bool | None = None) -> pd.Index:
    """Read labels as integers or dates if all are, and else leave them as text.

    `cells` is indexed by line. Dates are rounded to the second, because a spreadsheet's drift when
    they are filled down.
    """
    codes, labels = pd.factorize(pd.Index(cells.tolist(), dtype=object))
    distinct = labels.tolist()
    if "" in distinct:
        raise ValueError(f"line {(cells == '').idxmax()} has no snapshot")
    if all(re.fullmatch(r"0|-?[1-9]\d*", cell) for cell in distinct):
        return pd.Index(list(map(int, distinct)))[codes]
    if all(re.fullmatch(r"\d{5}([.,]\d+)?", cell) for cell in distinct):
        numbers = pd.Index([float(cell.replace(",", ".")) for cell in distinct])
        if are_day_numbers(numbers):
            return from_day_numbers(numbers)[codes]
    if UNCALCULATED in distinct:
        raise ValueError("a snapshot's formula has no stored value; open the workbook and save it")
    matches = {cell: _YEAR_LAST.fullmatch(cell) for cell in distinct}
    if not any(matches[cell] or _DATE.search(cell) for cell in distinct):
        return pd.Index(cells.tolist())
    found = [match for match in matches.values() if match]
    dayfirst = _day_comes_first(found) if dayfirst is None else dayfirst
    dates = {cell: _date(cell, matches[cell], dayfirst) for cell in distinct}
    return _in_utc(dates).round("s")[codes]


def _in_utc(dates: dict[str, pd.Timestamp]) -> pd.DatetimeIndex:
    """Drop time zones, which PyPSA's snapshots lack."""
    if shifted := [cell for cell, date in dates.items() if date.utcoffset()]:
        for cell in (cell for cell, date in dates.items() if date.tz is None):
            raise ValueError(f"'{shifted[0]}' has a time zone, but '{cell}' has none; give all one")
        in_utc = dates[shifted[0]].tz_convert(None)
        warn(
            f"Times such as '{shifted[0]}' have a time zone, and PyPSA's snapshots have none. So "
            f"the snapshots are taken as UTC, in which that is {in_utc}."
        )
    return pd.DatetimeIndex([date.tz_convert(None) if date.tz else date for date in dates.values()])


def _digits(cell: str) -> str:
    text = cell.replace("−", "-")
    grouped = re.fullmatch(r"[+-]?\d{1,3}([ \u202f\u2009'’]\d{3})*([.,]\d+)?\s?%?", text)
    return text.translate(_GROUPING) if grouped else text


def _day_comes_first(dates: list[re.Match[str]]) -> bool:
    if any(int(date[1]) > 12 or date[2] == "." for date in dates):
        return True
    if not any(int(date[3]) > 12 for date in dates):
        for date in (date for date in dates if int(date[1]) != int(date[3])):
            raise ValueError(
                f"the date '{date[0]}' is ambiguous: the day or the month may come first. Write it "
                "as year-month-day, or pass dayfirst (--dayfirst or --no-dayfirst)"
            )
    return False


def _date(cell: str, year_last: re.Match[str] | None, dayfirst: bool) -> pd.Timestamp:
    text = cell
    if year_last:
        first, _, second, year, time = year_last.groups()
        day, month = (first, second) if dayfirst else (second, first)
        year = year if len(year) == 4 else "20" + year
        text = f"{year}-{month:0>2}-{day:0>2} {time.lstrip(', T')}"
    try:
        date = pd.Timestamp(text)
    except ValueError:
        date = pd.NaT
    if pd.isna(date):  # pandas reads "NaN" and "NaT" so
        raise ValueError(f"'{cell}' is no date, although other snapshots are")
    return date


def read_flag_number(flag: str, text: str, decimal: str | None) -> float:
    """Read the value of a flag. A point in it is the decimal mark, unless there is a comma too."""
    try:
        return read_number(text, decimal or (None if "," in text else "."))
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from error
