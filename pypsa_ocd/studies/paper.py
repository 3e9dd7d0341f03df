"""The paper's five tables and three figures, from live runs, beside the published numbers.

L. Halilbašić, S. Chatzivasileiadis and P. Pinson, "Coordinating Flexibility under Uncertainty in
Multi-Area AC and DC Grids", IEEE PowerTech 2017, doi:10.1109/PTC.2017.7981034.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd import examples
from pypsa_ocd.api import clear
from pypsa_ocd.errors import InputError
from pypsa_ocd.io.cells import read_sheets
from pypsa_ocd.io.scenario_table import read_scenarios
from pypsa_ocd.io.spellings import read_number
from pypsa_ocd.io.text import existing
from pypsa_ocd.io.writing import atomically
from pypsa_ocd.methods.ocd import OCD
from pypsa_ocd.result import Result
from pypsa_ocd.viz.style import CHART_INCHES, MAP_INCHES, as_png

_METHODS: dict[str, Any] = {"central": "central", "ocd": OCD(form="paper"), "newton": "newton"}
_DECENTRALISED = ("ocd", "newton")
_COST_ROWS = ["central cost", "decentralised cost", "gap %", "iterations"]
_TIME_ROWS = ["central s", "decentralised s"]
_PUBLISHED_COSTS = {
    "hvdc": [78973.51, 78945.69, 0.04, 19, 1.71, 27.07],
    "hvac": [79160.03, 79174.64, 0.02, 20, 1.51, 22.38],
    "three_areas": [120343.25, 120753.87, 0.34, 27, np.nan, np.nan],
}
_TIES = ["107-203", "123-217", "dc1-dc2"]
_PUBLISHED_MISMATCHES = {
    "day_ahead_mismatch": [0.02, 0.67, 0.71],
    "balancing_mismatch": [0.72, 2.05, 0.05],
}
_OVERLAY_ROWS = ["day-ahead cost", "reserve up MW", "reserve down MW", "spill MW"]
_PUBLISHED_OVERLAYS = {"hvac": [73275.2, 1100, 202.3, 32.7], "hvdc": [73199.5, 1100, 209.4, 30.2]}


@dataclass(frozen=True)
class _TimedResult:
    result: Result
    seconds: float


def read_wind(path: str | Path, zone: int, hour: int) -> pd.Series:
    """Read one availability per scenario, from one column or from a table by zone and hour."""
    rows = next(iter(read_sheets(existing(path)).values()), pd.DataFrame()).to_numpy().tolist()
    for line, header in enumerate(rows):
        if {"zone", "hour"} <= set(map(str.casefold, header)):
            table = pd.DataFrame(rows[line + 1 :], columns=header, dtype=object)
            return _pick_hour(path, table, zone, hour)
    scenarios = read_scenarios(path)
    wind = scenarios.generators
    if (
        wind is None
        or wind.index.nlevels > 1
        or (wind.nunique(axis=1) > 1).any()
        or np.ptp(scenarios.probabilities) > 1e-9
    ):
        raise InputError(f"'{path}' must hold one availability for each equally likely scenario.")
    return wind.iloc[:, 0]


def _pick_hour(path: str | Path, table: pd.DataFrame, zone: int, hour: int) -> pd.Series:
    is_key = table.columns.str.casefold().isin(["zone", "hour"])
    keys = table.loc[:, is_key].rename(columns=str.casefold).apply(pd.to_numeric, errors="coerce")
    found = table.loc[(keys.zone == zone) & (keys.hour == hour), ~is_key]
    if len(found) != 1:
        raise InputError(f"'{path}' has {len(found)} rows for zone {zone} and hour {hour}.")
    try:
        return found.iloc[0].map(lambda cell: read_number(cell, None, small=True)).astype(float)
    except ValueError as error:
        raise InputError(f"'{path}', zone {zone}, hour {hour}: {error}.") from error


def reproduce(
    wind: int | pd.Series, folder: Path, progress: bool | None
) -> tuple[dict[str, pd.DataFrame], bool]:
    """Write the tables and figures. Return the tables, and whether every run converged."""
    cases = {
        "hvdc": examples.rts_two_area("HVDC", wind=wind),
        "hvac": examples.rts_two_area("HVAC", wind=wind),
        "three_areas": examples.rts_three_area(wind=wind),
    }
    runs = {name: {m: _run(*case, m, progress) for m in _METHODS} for name, case in cases.items()}
    tables = {f"cost_{name}": _costs(runs[name], _PUBLISHED_COSTS[name]) for name in runs}
    tables["mismatch_hvdc"] = _mismatches(runs["hvdc"])
    tables["hvac_against_hvdc"] = _overlays(runs)
    for name, table in tables.items():
        with atomically(folder / f"table_{name}.csv") as draft:
            table.to_csv(draft)
    central, ocd = (runs["hvdc"][method].result for method in ("central", "ocd"))
    _draw(folder / "figure_grid.png", runs["three_areas"]["central"].result.plot.grid, MAP_INCHES)
    _draw(folder / "figure_cost.png", lambda ax: ocd.plot.cost(central, ax=ax))
    _draw(folder / "figure_tie_prices.png", ocd.plot.tie_prices)
    return tables, all(runs[name][method].result.converged for name in cases for method in _METHODS)


def _run(network: Any, scenarios: pd.DataFrame, method: str, progress: bool | None) -> _TimedResult:
    start = perf_counter()
    result = clear(network, scenarios, method=_METHODS[method], progress=progress)
    return _TimedResult(result, perf_counter() - start)


def _costs(runs: dict[str, _TimedResult], published: list[float]) -> pd.DataFrame:
    central, table = runs["central"], {"paper": published}
    for method in _DECENTRALISED:
        run, reference = runs[method], central.result.total_cost
        cost, iterations = run.result.total_cost, run.result.iterations
        gap = 100 * abs(cost / reference - 1)
        table[method] = [reference, cost, gap, iterations, central.seconds, run.seconds]
    return pd.DataFrame(table, _COST_ROWS + _TIME_ROWS)


def _mismatches(runs: dict[str, _TimedResult]) -> pd.DataFrame:
    table = {"paper": pd.DataFrame(_PUBLISHED_MISMATCHES, _TIES)}
    for method in _DECENTRALISED:
        ties = runs[method].result.ties.droplevel(0)
        table[method] = ties.loc[_TIES, list(_PUBLISHED_MISMATCHES)]
    return pd.DataFrame({source: values.unstack() for source, values in table.items()})


def _overlays(runs: dict[str, dict[str, _TimedResult]]) -> pd.DataFrame:
    table = {}
    for name, published in _PUBLISHED_OVERLAYS.items():
        result = runs[name]["central"].result
        up, down = result.reserves.up.to_numpy().sum(), result.reserves.down.to_numpy().sum()
        spill = result.real_time.spill.sum(axis=1).mean()
        table[f"{name} paper"] = published
        table[f"{name} ours"] = [result.day_ahead.cost, up, down, spill]
    return pd.DataFrame(table, _OVERLAY_ROWS)


def _draw(path: Path, plot: Callable[..., Any], size: tuple[float, float] = CHART_INCHES) -> None:
    with atomically(path) as draft:
        draft.write_bytes(as_png(plot, size))
