"""The tables of a result."""

from dataclasses import dataclass, field

import pandas as pd

from pypsa_ocd.data.bids import reserve_columns
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import DIRECTIONS, STORAGE
from pypsa_ocd.data.physics import ELECTRICITY, electric_buses, energy_carriers
from pypsa_ocd.engine.solution import STARTS, TRUNCATED, Records
from pypsa_ocd.errors import InputError
from pypsa_ocd.model.conventions import SHED
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.summary import RunLog, Summary


@dataclass(frozen=True, eq=False, repr=False)
class StageTables:
    """The solution of one stage. Rows are snapshots, or in real time (scenario, snapshot).

    Attributes
    ----------
    dispatch
        Output in MW, by generator.
    flows
        MW that enter a branch at `bus0`, by (component, name). For a Process, its `p`.
    prices
        Nodal prices per MWh, by bus. In real time they are the balancing prices.
    potentials
        By bus: the voltage angle in radians at an AC bus, the voltage per unit at a DC bus.
    storage
        Net output in MW of storage units and stores, by (component, name). Charging is negative.
    details
        PyPSA's other variables by name, such as "StorageUnit-state_of_charge".
    shadow_prices
        By (component, attribute, name), such as ("Line", "mu_upper", "A-B"), for the limits that
        ever bind. Signs and snapshot weights are PyPSA's. None in a result of an earlier release.
    """

    dispatch: pd.DataFrame
    flows: pd.DataFrame
    prices: pd.DataFrame
    potentials: pd.DataFrame
    storage: pd.DataFrame
    details: dict[str, pd.DataFrame]
    shadow_prices: pd.DataFrame | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(vars(self))}; {len(self.prices)} rows)"


@dataclass(frozen=True, eq=False, repr=False)
class DayAhead(StageTables):
    """The day-ahead schedule. `cost` is that of its energy, commitment, reserves and shedding."""

    cost: float

    @property
    def shed(self) -> pd.DataFrame:
        """MW left unserved, with a column for each load that `day_ahead_shedding` lets it shed."""
        return self.details.get(SHED, self.prices.iloc[:, :0])


@dataclass(frozen=True, eq=False, repr=False)
class RealTime(StageTables):
    """The scenarios. `shed` is MW of load shed by load, `spill` MW curtailed by generator."""

    shed: pd.DataFrame
    spill: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Reserves:
    """MW `up` and `down` by snapshot and unit: every generator, and each other unit that bids.

    `prices` are shadow prices per MW and hour, by snapshot and (requirement, zone).
    """

    up: pd.DataFrame
    down: pd.DataFrame
    prices: pd.DataFrame = field(default_factory=pd.DataFrame)


@dataclass(frozen=True, eq=False)
class ResultContext:
    """What a result keeps beside its public tables.

    `asset_costs` are expected costs by (component, name, kind), and `limit_prices` the shadow
    prices of the global constraints. It is `customised` if it had `extra_functionality`.
    `records` are the extensions' tables, by subject. An earlier release kept no `log`.
    """

    case: Case
    asset_costs: pd.Series
    limit_prices: pd.Series
    customised: bool = False
    records: Records = field(default_factory=dict)
    log: RunLog | None = None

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
        options = ", ".join(self._context.case.options.described())
        lines = super().__repr__(), options and f"options: {options}", deterministic_note(self)
        return "\n  ".join(filter(None, lines))


def holds_reserves(result: ResultData) -> bool:
    """Tell whether a market has scenarios, or bought reserve without them."""
    tables = result.reserves.up, result.reserves.down
    return bool(len(result.real_time.prices)) or any(table.any(axis=None) for table in tables)


def deterministic_note(result: ResultData) -> str:
    """Return a note to the user if the market has no scenarios, and else an empty text."""
    bought = "only the reserves that are required" if holds_reserves(result) else "no reserves"
    note = (
        f"This market is deterministic: it has no scenarios, so it buys {bought}. Draw some "
        "(Scenarios.from_forecast, --draw 10), or give a scenario file."
    )
    return "" if len(result.real_time.prices) else note


def context_of(result: ResultData, whole: bool = True) -> ResultContext:
    """Return a result's context. With `whole`, raise if the result is only one area's part."""
    area = result._context.case.area
    if whole and area is not None:
        raise InputError(
            f"This is the part of a result that belongs to area '{area}', without its neighbours' "
            "flows and prices. Use collect() on what clear_areas() returned."
        )
    return result._context


def reserves_by_component(result: ResultData) -> dict[str, dict[str, pd.DataFrame]]:
    """Return the reserves by component and direction, with a column per unit's name."""
    return {
        component: {
            way: getattr(result.reserves, way)[labels].set_axis(labels.index, axis=1)
            for way in DIRECTIONS
        }
        for component, labels in reserve_columns(context_of(result).case.network).items()
    }


def ties_by_carrier(result: ResultData) -> dict[str, pd.DataFrame]:
    """Sort the ties by what they carry, electricity first. A plant at a border is "gas to heat"."""
    case, ties = context_of(result, whole=False).case, result.ties
    carriers = energy_carriers(case.network, electric_buses(case.network, case.electric_carriers))
    start, end = ties.bus0.map(carriers).astype(str), ties.bus1.map(carriers).astype(str)
    kinds = start.where(start == end, start + " to " + end)
    in_order = sorted(kinds.unique(), key=lambda kind: (kind != ELECTRICITY, kind))
    return {kind: ties[kinds == kind] for kind in in_order}


def cyclic_starts(records: Records) -> dict[str, pd.Series]:
    """Return, by component, the levels from which cyclic units entered the first window."""
    if (table := records.get(STARTS)) is None:
        return {}
    return {c: table[table.component == c].set_index("name").level.astype(float) for c in STORAGE}


def stages_of(result: ResultData) -> dict[Stage, StageTables]:
    """Return the stages that the market has."""
    stages = {Stage.DAY_AHEAD: result.day_ahead, Stage.REAL_TIME: result.real_time}
    return {stage: tables for stage, tables in stages.items() if len(tables.prices)}
