"""Protecting text from pandas' type inference.

PyPSA lets pandas guess types, which turns the bus "007" into "7" and the area "NA" into NaN. So
such text gets a prefix until the network has been read.
"""

import re
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.io.spellings import is_readable, read_number

_PREFIX = "\ue000"  # from Unicode's private use area, so no name holds it
_GUESSED = re.compile(
    r"[+-]?(\d[\d.]*|\.\d+)(e[+-]?\d+)?|[+-]?(inf|nan)|#?n/?a|<na>|null|none|true|false", re.I
)
_SPECIAL = re.compile(r"|[+-]?(inf(inity)?|nan)|true|false", re.IGNORECASE)
LABELS = ("name", "scenario", "area", "attribute")


def is_text_column(
    c: pypsa.Components | None, heading: str, position: int, cells: pd.Series
) -> bool:
    """Tell text from numbers: by the type that PyPSA declares, or else by the cells."""
    declared = None if c is None else c.defaults.type.get(re.sub(r"^bus\d+$", "bus0", heading))
    if declared is not None:
        return declared in ("string", "geometry")
    numeric = all(_SPECIAL.fullmatch(cell) or is_readable(cell) for cell in cells.unique())
    return position == 0 or heading in LABELS or not numeric or cells.str.match(r"0\d").any()


def is_nan(cell: str) -> bool:
    """Tell whether a cell spells NaN."""
    return cell.lower() in ("nan", "-nan", "+nan")


def plain_number(cell: str, mark: str | None) -> str:
    """Rewrite a number with the decimal `mark` so that pandas reads it."""
    if is_nan(cell):
        return "NaN"  # pandas knows only some of its spellings
    is_plain = _SPECIAL.fullmatch(cell) or re.fullmatch(r"-?\d+", cell)
    return cell if is_plain else repr(read_number(cell, mark))


def escape(cell: str) -> str:
    """Prefix text that pandas would take for a number, a truth value or NaN."""
    return _PREFIX + cell if _GUESSED.fullmatch(cell) else cell


def plain_text(value: Any) -> Any:
    """Undo `escape`."""
    return value.removeprefix(_PREFIX) if isinstance(value, str) else value


def unescape(n: pypsa.Network) -> None:
    """Remove all prefixes from a network that has been read."""
    for c in n.components:
        text = c.static.select_dtypes(include=["object", "str"]).columns
        columns = {
            attr: c.static[attr].map(plain_text).astype(c.static[attr].dtype) for attr in text
        }
        c.static = c.static.assign(**columns).set_axis(_plain_names(c.static.index))
        for tables in (c.dynamic, c.piecewise):
            for attr, table in tables.items():
                tables[attr] = table.set_axis(_plain_names(table.columns), axis=1)
    n.scenario_weightings.rename(index=plain_text, inplace=True)


def _plain_names(names: pd.Index) -> pd.Index:
    """Keep the type that PyPSA gave the names, which `map` would infer anew."""
    plain = names.to_frame().map(plain_text)
    if isinstance(names, pd.MultiIndex):
        return pd.MultiIndex.from_frame(plain, names=names.names) if len(names) else names
    return pd.Index(plain.iloc[:, 0], names.dtype).rename(names.name)
