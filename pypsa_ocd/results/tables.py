"""The tables of a result."""

from dataclasses import dataclass, field

import pandas as pd

from pypsa_ocd.data.bids import DIRECTIONS, reserve_columns
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import STORAGE
from pypsa_ocd.engine.solution import STARTS, TRUNCATED, Records
from pypsa_ocd.errors import InputError
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class StageTables:
    """One stage, by snapshot or by (scenario, snapshot).

    Attributes
    ----------
    dispatch
        MW by generator.
    flows
        MW into `bus0`'s end, by (component, name); for a Process, its `p`.
    prices
        Per MWh, by bus.
    potentials
        By bus: the angle in radians at an AC bus, the voltage per unit at a DC bus.
    storage
        Net MW of storage units and stores, by (component, name).
    details
        PyPSA's other variables, such as "StorageUnit-state_of_charge" and "Generator-status".
    """

    dispatch: pd.DataFrame
    flows: pd.DataFrame
    prices: pd.DataFrame
    potentials: pd.DataFrame
    storage: pd.DataFrame
    details: dict[str, pd.DataFrame]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(vars(self))}; {len(self.prices)} rows)"


@dataclass(frozen=True, eq=False, repr=False)
class DayAhead(StageTables):
    """The schedule. `cost` is that of the reserve bids plus that of the schedule itself."""

    cost: float


@dataclass(frozen=True, eq=False, repr=False)
class RealTime(StageTables):
    """The scenarios, with MW of `shed` by load and of `spill` by uncertain generator."""

    shed: pd.DataFrame
    spill: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Reserves:
    """MW `up` and `down` by snapshot and unit: every generator, and each other unit that bids.

    `prices` are per MW and hour, by snapshot and (requirement, zone).
    """

    up: pd.DataFrame
    down: pd.DataFrame
    prices: pd.DataFrame = field(default_factory=pd.DataFrame)


@dataclass(frozen=True, eq=False)
class ResultContext:
    """What a result needs beside its tables.

    That is its case, the expected costs by (component, name, kind), and the prices of the global
    constraints by name. It is `customised` if a user's own code added to the model. Its `records`
    are the areas' findings on security, risk and windows.
    """

    case: Case
    asset_costs: pd.Series
    limit_prices: pd.Series
    customised: bool = False
    records: Records = field(default_factory=dict)

    @property
    def is_truncated(self) -> bool:
        """Whether the run ended before its last window."""
        return TRUNCATED in self.records


@dataclass(frozen=True, eq=False, repr=False)
class ResultData(Summary):
    """All the data of a result."""

    day_ahead: DayAhead
    real_time: RealTime
    reserves: Reserves
    capacities: pd.Series
    _context: ResultContext

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  {deterministic_note(self)}".rstrip()


def holds_reserves(solved: ResultData) -> bool:
    """Tell whether a market has scenarios, or bought reserve without them."""
    tables = solved.reserves.up, solved.reserves.down
    return bool(len(solved.real_time.prices)) or any(table.any(axis=None) for table in tables)


def deterministic_note(solved: ResultData) -> str:
    """Return what to tell of a market without scenarios, or else nothing."""
    bought = "only the reserves that are required" if holds_reserves(solved) else "no reserves"
    note = (
        f"This market is deterministic: it has no scenarios, so it buys {bought}. Draw some "
        "(Scenarios.from_forecast, --draw 10), or give a scenario file."
    )
    return "" if len(solved.real_time.prices) else note


def context_of(solved: ResultData, whole: bool = True) -> ResultContext:
    """Return a result's basis; with `whole`, refuse one area's part of a result."""
    area = solved._context.case.area
    if whole and area is not None:
        raise InputError(
            f"This is the part of a result that belongs to area '{area}', without its neighbours' "
            "flows and prices. Use collect() on what clear_areas() returned."
        )
    return solved._context


def reserves_by_component(solved: ResultData) -> dict[str, dict[str, pd.DataFrame]]:
    """Return the reserves by component and direction, under the units' own names."""
    return {
        component: {
            way: getattr(solved.reserves, way)[labels].set_axis(labels.index, axis=1)
            for way in DIRECTIONS
        }
        for component, labels in reserve_columns(context_of(solved).case.network).items()
    }


def cyclic_starts(records: Records) -> dict[str, pd.Series]:
    """Return, by component, the levels from which cyclic units entered the first window."""
    if (table := records.get(STARTS)) is None:
        return {}
    return {c: table[table.component == c].set_index("name").level.astype(float) for c in STORAGE}


def stages_of(solved: ResultData) -> dict[Stage, StageTables]:
    """Return the stages that the market has."""
    stages = {Stage.DAY_AHEAD: solved.day_ahead, Stage.REAL_TIME: solved.real_time}
    return {stage: tables for stage, tables in stages.items() if len(tables.prices)}
