"""Deciding the decimal mark, on which the value of a number such as 1.500 or 10,125 depends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_ocd.errors import InputError, warn
from pypsa_ocd.io.spellings import is_ambiguous, marks_shown


@dataclass(frozen=True, eq=False)
class Numbers:
    """The numeric columns of a table, as text, and the `separator` between its cells."""

    source: str
    separator: str
    cells: np.ndarray

    @cached_property
    def shown(self) -> set[str]:
        """The decimal marks that its unambiguous numbers show."""
        return marks_shown(self.cells.ravel())

    @cached_property
    def ambiguous(self) -> list[str]:
        """The numbers whose value depends on the decimal mark."""
        return list(filter(is_ambiguous, self.cells.ravel()))


def check_decimal(decimal: str | None) -> None:
    """Refuse anything but a decimal mark or None."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")


def decimal_mark(cells: np.ndarray, separator: str, decimal: str | None) -> str | None:
    """Return the decimal mark of a single file's numbers, or None if there is no telling."""
    numbers = Numbers("", separator, cells)
    return _only(numbers.shown) or decimal or ("." if _has_points(numbers) else None)


def folder_marks(tables: list[Numbers], decimal: str | None) -> list[str | None]:
    """Return the decimal mark of each table of a folder or workbook; None if there is no telling.

    Tables with the same separator share their mark. Those with another one were saved by another
    program: a spreadsheet often saves one file of PyPSA's export again, in its own locale.
    """
    return [_mark(table, tables, decimal) if table.ambiguous else None for table in tables]


def _mark(table: Numbers, tables: list[Numbers], decimal: str | None) -> str | None:
    alike = (other.shown for other in tables if other.separator == table.separator)
    shown = table.shown or set().union(*alike)
    if mark := _only(shown) or decimal:
        return mark
    if shown:
        return None
    if _has_points(table):
        return "."
    if table.separator == ";" and all(map(_suggests_comma, table.cells.T)):
        warn(
            f"{table.source} has semicolons, so its decimal mark is taken to be a comma: "
            f"'{table.ambiguous[0]}' is {table.ambiguous[0].replace('.', '').replace(',', '.')}. "
            "If that is wrong, name the mark (decimal='.', --decimal)."
        )
        return ","
    return None


def _has_points(table: Numbers) -> bool:
    """Tell whether a table is plain CSV: with commas between its cells, and none in its numbers."""
    has_commas = "," in table.shown or any("," in cell for cell in table.ambiguous)
    return table.separator == "," and not has_commas


def _suggests_comma(column: np.ndarray) -> bool:
    """Tell whether the spelling of a column's ambiguous numbers, if any, fits a decimal comma.

    Decimals do not end in 0, unless all numbers of their column have decimals. So 10,125 looks
    like a fraction, and 1.500 beside 500 like thousands. 1,200 and 1.125 look like neither.
    """
    ambiguous = list(filter(is_ambiguous, column))
    points = [cell for cell in ambiguous if "." in cell]
    has_integers = any(cell.lstrip("-").isdecimal() and len(cell) <= 3 for cell in column)
    are_thousands = has_integers and any(cell.endswith("0") for cell in points)
    are_fractions = not any(cell.endswith("0") for cell in ambiguous if "," in cell)
    return are_fractions and (are_thousands or not points)


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None
