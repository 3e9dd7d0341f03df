"""Scenarios from a CSV or Excel table, in wide or long layout."""

from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_ocd.data.scenarios.checking import PROBABILITY
from pypsa_ocd.data.scenarios.scenarios import Scenarios, with_unmarked
from pypsa_ocd.errors import InputError
from pypsa_ocd.io.cells import read_sheets
from pypsa_ocd.io.decimals import check_decimal, decimal_mark
from pypsa_ocd.io.scenario_layout import LOAD, below_header, choose_sheet, to_long
from pypsa_ocd.io.spellings import read_number, read_snapshots, rounding_of
from pypsa_ocd.io.text import existing

_ROUNDING = 1e-9
_SUNDAY = 6


def read_scenarios(
    path: str | Path,
    *,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Scenarios:
    """Read scenarios from a CSV or Excel file. Names, those of scenarios too, stay text.

    A wide table has the columns `scenario`, optionally `snapshot` and `probability`, and one per
    generator. A long one has `generator` and `value` in place of the generators' columns. A third
    layout has `generator` and a column per scenario. A name such as "load: Berlin" stands for a
    load, in MW, and so does a name that only a load of the network has. With investment periods,
    `period` and `timestep` stand in place of `snapshot`.

    Parameters
    ----------
    path
        A `.csv` or `.xlsx` file.
    sheet
        The sheet to read, if several of a workbook look like scenarios.
    dayfirst
        Whether 01/02/2030 is in February, if the file itself does not show it.
    decimal
        The decimal mark, "." or ",", if the file itself does not show whether 1.500 is 1500.
    encoding
        The code page, if it is neither Unicode nor Windows-1252.

    Examples
    --------
    >>> clear(network, read_scenarios("wind.csv"))
    """
    path = existing(path)
    check_decimal(decimal)
    try:
        cells = choose_sheet(read_sheets(path, encoding), sheet)
        long = to_long(below_header(cells))
        numbers = long.filter(["value", PROBABILITY]).to_numpy()
        mark = decimal_mark(numbers, cells.attrs.get("separator", ""), decimal)
        return _to_scenarios(long, dayfirst, mark)
    except (ValueError, OSError) as error:
        cause = str(error).rstrip(".")
        raise InputError(f"{cause}." if str(path) in cause else f"'{path}': {cause}.") from error


def _to_scenarios(long: pd.DataFrame, dayfirst: bool | None, mark: str | None) -> Scenarios:
    levels = [pd.Index(long.scenario, name="scenario")]
    if "period" in long:
        levels.append(_read_periods(long.period))
    if "snapshot" in long:
        levels.append(read_snapshots(long.snapshot, dayfirst).rename("snapshot"))
    row, rows = _factorize(levels)
    column, headings = pd.factorize(long["name"])
    is_load = np.array([heading.casefold().startswith(LOAD) for heading in headings])
    pairs = zip(headings, is_load, strict=True)
    names = pd.Index([heading[len(LOAD) :].strip() if load else heading for heading, load in pairs])
    _check_once(long, levels[-1], row * len(names) + column, names[column])

    def numbers(of: np.ndarray, small: bool) -> np.ndarray:
        return _numbers(long.value[of[column]], names[column[of[column]]], mark, small)

    values = np.zeros(len(long))
    values[~is_load[column]] = numbers(~is_load, True)
    # A column with values outside 0..1 may be a load in MW; only the network can tell.
    in_mw = is_load | np.isin(np.arange(len(names)), column[np.abs(values - 0.5) > 0.5 + _ROUNDING])
    values[in_mw[column]] = numbers(in_mw, False)
    table = np.full((len(rows), len(names)), np.nan)
    table[row, column] = values
    generators, loads = (
        pd.DataFrame(table[:, mask], rows, names[mask]).dropna(how="all") if mask.any() else None
        for mask in (~in_mw, in_mw)
    )
    return with_unmarked(Scenarios(generators, loads, _probabilities(long, mark)), names[~is_load])


def _read_periods(cells: pd.Series) -> pd.Index:
    years = pd.to_numeric(cells, errors="coerce")
    for line in cells.index[years % 1 != 0][:1]:
        raise ValueError(f"line {line} has a period that is no whole year")
    return pd.Index(years.astype(int), name="period")


def _factorize(levels: list[pd.Index]) -> tuple[np.ndarray, pd.Index]:
    """Return each line's row, and the distinct rows in the order of the file."""
    index = pd.MultiIndex.from_arrays(levels)
    row = pd.factorize(np.ravel_multi_index(index.codes, index.levshape))[0]
    distinct = index[np.unique(row, return_index=True)[1]]
    return row, distinct if len(levels) > 1 else distinct.get_level_values(0)


def _check_once(long: pd.DataFrame, times: pd.Index, cell: np.ndarray, names: pd.Index) -> None:
    """Refuse a second value for the same scenario, snapshot and asset."""
    for at in np.flatnonzero(pd.Index(cell).duplicated())[:1]:
        time, cause = times[at], ""
        if isinstance(time, pd.Timestamp) and time.weekday() == _SUNDAY and 1 <= time.hour <= 3:
            cause = (
                f", at {time}. If that is the clock change, write the times in UTC, or with their "
                "offsets, such as +02:00 and +01:00"
            )
        line, scenario = long.index[at], long.scenario.iloc[at]
        raise ValueError(f"line {line} gives '{names[at]}' in scenario '{scenario}' again{cause}")


def _numbers(cells: pd.Series, names: pd.Index | None, mark: str | None, small: bool) -> np.ndarray:
    """Read each distinct cell once."""
    codes, distinct = pd.factorize(cells)
    numbers = np.empty(len(distinct))
    for i, cell in enumerate(distinct.tolist()):
        try:
            numbers[i] = read_number(cell, mark, small)
        except ValueError as error:
            at = int(np.argmax(codes == i))
            what = f"the {PROBABILITY}" if names is None else f"'{names[at]}'"
            raise ValueError(f"line {cells.index[at]}, for {what}: {error}") from None
    return numbers[codes]


def _probabilities(long: pd.DataFrame, mark: str | None) -> pd.Series | None:
    """Return the probabilities, rescaled if they miss 1 by no more than their rounding explains."""
    if PROBABILITY not in long:
        return None
    stated = long.loc[long[PROBABILITY] != "", ["scenario", PROBABILITY]].drop_duplicates()
    stated = stated.assign(value=_numbers(stated[PROBABILITY], None, mark, True))
    stated = stated.drop_duplicates(["scenario", "value"]).set_index("scenario")
    for scenario in stated.index[stated.index.duplicated()][:1]:
        raise ValueError(f"scenario '{scenario}' has more than one probability")
    values, rounding = stated.value, sum(map(rounding_of, stated[PROBABILITY]))
    if abs(values.sum() - 1) < rounding - _ROUNDING and values.any():
        values = values / values.sum()
    return values.reindex(long.scenario.unique())
