"""The value of --reserve-up or --reserve-down: a number, or a CSV or Excel table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import WHOLE_SYSTEM, area_name
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement
from pypsa_ocd.io.cells import read_sheets
from pypsa_ocd.io.decimals import decimal_mark
from pypsa_ocd.io.spellings import is_number, read_flag_number, read_number, read_snapshots
from pypsa_ocd.io.text import existing

# Headings of the column that labels the rows, wherever it stands, and of columns to skip.
_KEYS = "area|zone|country|region|snapshot|time|timestamp|date|hour"
_REMARKS = "(remark|comment|note)s?"


def read_requirement(direction: str, text: str, market: Mapping[str, Any]) -> ReserveRequirement:
    """Return the requirement for each area of the command line's `market`."""
    n, areas = market["network"], market["areas"]
    zones = "area" if areas is None else areas
    if is_number(text) and not Path(text).exists():
        mw = read_flag_number(f"--reserve-{direction}", text, market["decimal"])
        return ReserveRequirement(direction, mw, zones=zones)
    labels = n.buses.get(zones, [WHOLE_SYSTEM]) if isinstance(zones, str) else zones
    path, names = existing(text), {area_name(label).casefold() for label in labels}
    try:
        sheets = [cells for cells in read_sheets(path, market["encoding"]).values() if cells.size]
        if len(sheets) != 1:
            raise ValueError(f"it holds {len(sheets)} tables, but must hold one")
        table = _read_table(sheets[0], names, market["dayfirst"], market["decimal"])
        return ReserveRequirement(direction, table, zones=zones)
    except (ValueError, OSError) as error:
        cause = str(error).rstrip(".")
        raise InputError(f"{cause}." if str(path) in cause else f"'{path}': {cause}.") from error


def _read_table(
    cells: pd.DataFrame, areas: set[str], dayfirst: bool | None, decimal: str | None
) -> Any:
    """Read rows of an area and its MW, or a heading of areas above rows by snapshot or one row."""
    is_area = cells.map(str.casefold).isin(areas)
    # A title above the table, or a remark below it, fills a single cell.
    rows = np.flatnonzero(((cells != "").sum(axis=1) > 1) | is_area.any(axis=1))
    if not is_area.any(axis=None):
        raise ValueError(f"it names none of the areas, which are {listed(sorted(areas))}")
    inside = slice(rows[0], rows[-1] + 1 if cells.shape[1] > 1 else None)
    headings = cells.iloc[rows[0]].mask(is_area.iloc[rows[0]], "").str.casefold()
    is_key = headings[~headings.str.fullmatch(_REMARKS)].str.fullmatch(_KEYS)
    columns = is_key.sort_values(ascending=False, kind="stable").index
    cells, is_area = cells.iloc[inside][columns], is_area.iloc[inside][columns]
    first, *others = is_area.iloc[0]
    # Areas may be named by numbers, so a first row such as "1, 2" is a heading only above one row.
    is_one_row = first and all(others) and len(cells) == 2 and not (others and is_area.iloc[1, 0])
    if is_one_row:
        return _numbers(cells.iloc[1:], cells.iloc[0], decimal).iloc[0]
    if len(others) == 1 and (first or not others[0]) and is_area.iloc[:, 0].any():
        body = (
            cells if first or (is_number(cells.iloc[0, 1]) and cells.iloc[0, 0]) else cells.iloc[1:]
        )
        return _numbers(body.iloc[:, 1:], pd.Series(["MW"]), decimal).MW.set_axis(body.iloc[:, 0])
    table = _numbers(cells.iloc[1:, 1:], cells.iloc[0, 1:], decimal)
    return table.set_axis(read_snapshots(cells.iloc[1:, 0], dayfirst))


def _numbers(cells: pd.DataFrame, headings: pd.Series, decimal: str | None) -> pd.DataFrame:
    mark = decimal_mark(cells.to_numpy(), cells.attrs.get("separator", ""), decimal)
    values = np.empty(cells.shape)
    for (row, column), cell in np.ndenumerate(cells.to_numpy()):
        try:
            values[row, column] = read_number(cell, mark)
        except ValueError as error:
            where = f"line {cells.index[row]}, for '{headings.iloc[column]}'"
            raise ValueError(f"{where}: {error}") from None
    return pd.DataFrame(values, columns=headings.tolist())
