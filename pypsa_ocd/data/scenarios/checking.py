"""Checking the tables, probabilities and outages of scenarios, without a network."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import Asset, read_assets
from pypsa_ocd.data.periods import spelled
from pypsa_ocd.errors import InputError, listed

PROBABILITY = "probability"
SUM_TOLERANCE = 1e-5  # as in PyPSA's `set_scenarios`
_ROUNDING = 1e-9  # what arithmetic may add to an availability of exactly 0 or 1
_LEVELS = {1: ["scenario"], 2: ["scenario", "snapshot"], 3: ["scenario", "period", "timestep"]}


def as_table(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """Check a table, and return it as finite floats by scenario or by (scenario, snapshot)."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The scenarios' {kind} must be a DataFrame, not {type(table).__name__}.")
    if table.index.nlevels not in _LEVELS:
        raise InputError(
            "Index the scenarios by scenario, by (scenario, snapshot), or with investment periods "
            "by (scenario, period, timestep)."
        )
    levels = _LEVELS[table.index.nlevels]
    if len(levels) > 1 and set(table.index.names) == set(levels):
        table = table.reorder_levels(levels)
    table = table.set_axis(pd.Index(table.columns.map(str), name="name"), axis=1)
    table = table.rename_axis(levels)
    for what, labels in (("column", table.columns), ("row", table.index)):
        if len(twice := labels[labels.duplicated()].unique()):
            raise InputError(f"The scenarios hold the {what} {listed(twice)} more than once.")
    if table.index.to_frame().isna().any(axis=None):
        raise InputError("A row of the scenarios has a missing scenario name or snapshot.")
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy()))[:1]:
        value = table.iat[row, column]
        found = "a missing value" if pd.isna(value) else f"'{value}', which is no finite number,"
        raise InputError(
            f"The scenarios have {found} for '{table.columns[column]}' in {_row(table, row)}. "
            "Fill it in, or drop that scenario."
        )
    return numbers


def _row(table: pd.DataFrame, position: int) -> str:
    label = table.index[position]
    if table.index.nlevels == 1:
        return f"scenario '{label}'"
    return f"scenario '{label[0]}' at snapshot '{spelled(label[1:])}'"


def scenario_names(
    tables: Mapping[str, pd.DataFrame], probabilities: Any, outages: Mapping
) -> pd.Index:
    """Return the names, from whichever of the arguments has them."""
    found = [table.index.unique("scenario") for table in tables.values()]
    is_named = isinstance(probabilities, pd.Series | Mapping)
    if not (found or is_named) and (probabilities is None or len(probabilities) == len(outages)):
        found = [pd.Index(list(outages), name="scenario")]
    if not found and probabilities is not None:
        found = [pd.Series(probabilities).index.rename("scenario")]
    if not found or found[0].empty:
        raise InputError("The scenarios are empty. For a deterministic market, pass None.")
    if odd := set(found[0]) ^ set(found[-1]):
        raise InputError(f"Scenario {listed(odd)} is given for only one of generators and loads.")
    return found[0]


def as_outages(names: pd.Index, given: Mapping[Any, Any]) -> dict[Any, tuple[Asset, ...]]:
    """Return the plants that are out, in the scenarios that have any."""
    spelled = dict(zip(map(str, names), names, strict=True))
    if unknown := [name for name in given if str(name) not in spelled]:
        raise InputError(f"outages names scenario {listed(unknown)}; there are {listed(names)}.")
    found = {spelled[str(name)]: read_assets(units, "Generator") for name, units in given.items()}
    return {scenario: units for scenario, units in found.items() if units}


def probability_column(table: pd.DataFrame) -> pd.Series:
    """Return a table's column of probabilities, by scenario."""
    by_scenario = table[PROBABILITY].groupby(level="scenario", sort=False)
    spread = by_scenario.max() - by_scenario.min()
    if (spread > _ROUNDING).any():
        raise InputError(
            f"The probability of scenario '{spread.idxmax()}' differs between its snapshots. "
            "Repeat the same value in each."
        )
    return by_scenario.first()


def as_probabilities(names: pd.Index, stated: Sequence[Any]) -> pd.Series:
    """Return the probabilities, on which all `stated` versions must agree; by default equal."""
    versions = [_by_scenario(names, version) for version in stated]
    if not versions:
        return pd.Series(1 / len(names), names, name=PROBABILITY)
    first = versions[0]
    for name, value in first[~(first >= 0)].head(1).items():
        raise InputError(
            f"The probability of scenario '{name}' is {value:g}; "
            "probabilities must not be negative or missing."
        )
    if abs((total := first.sum()) - 1) > SUM_TOLERANCE:
        raise InputError(f"The probabilities sum to {total:g}, not to 1. Divide them by their sum.")
    if not all(np.allclose(version, first) for version in versions):
        raise InputError("The probabilities are given more than once, and differ. Give them once.")
    return first.rename(PROBABILITY)


def _by_scenario(names: pd.Index, probabilities: Any) -> pd.Series:
    values = pd.to_numeric(pd.Series(probabilities), errors="coerce").astype(float)
    if len(values) != len(names):
        raise InputError(f"There are {len(names)} scenarios but {len(values)} probabilities.")
    if not isinstance(probabilities, pd.Series | Mapping):
        return values.set_axis(names)
    if not (missing := names[~names.isin(values.index)]).empty:
        raise InputError(f"Scenario {listed(missing)} has no probability.")
    return values.reindex(names)


def check_availability(table: pd.DataFrame) -> None:
    """Refuse a value outside 0..1."""
    values = table.to_numpy()
    for row, column in np.argwhere((values < -_ROUNDING) | (values > 1 + _ROUNDING))[:1]:
        raise InputError(
            f"The availability of '{table.columns[column]}' in {_row(table, row)} is "
            f"{values[row, column]:g}, outside 0..1. If it is in MW, divide it by p_nom."
        )
