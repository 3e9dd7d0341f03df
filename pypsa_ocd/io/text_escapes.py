"""Keeping text as it is on its way through pandas.

PyPSA lets pandas guess types, which turns the bus "007" into "7" and the area "NA" into NaN. So
such text carries a guard until the network has been read.
"""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.io.spellings import is_number, read_number

_GUARD = "\ue000"  # a character of private use, which no name holds
_GUESSED = re.compile(
    r"[+-]?(\d[\d.]*|\.\d+)(e[+-]?\d+)?|[+-]?(inf|nan)|#?n/?a|<na>|null|none|true|false", re.I
)
_SPECIAL = re.compile(r"|[+-]?(inf|nan)|true|false", re.IGNORECASE)
LABELS = ("name", "scenario", "area", "attribute")


def converter(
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
            or heading in LABELS
            or not numeric
            or cells.str.match(r"0\d").any()
        )
    return guard if is_text else lambda cell: _plain(cell, mark)


def _plain(cell: str, mark: str) -> str:
    is_plain = _SPECIAL.fullmatch(cell) or re.fullmatch(r"-?\d+", cell)
    return cell if is_plain else repr(read_number(cell, mark))


def guard(cell: str) -> str:
    """Mark text that pandas would take for something else."""
    return _GUARD + cell if _GUESSED.fullmatch(cell) else cell


def unguard(n: pypsa.Network) -> None:
    """Take all marks off a network that has been read."""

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
