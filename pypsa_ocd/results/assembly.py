"""Turning a `MarketSolution` into the tables of a result, in the network's order."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data import physics
from pypsa_ocd.data.bids import reserve_columns
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import BRANCHES, CAPACITY, DIRECTIONS, STORAGE, home_bus
from pypsa_ocd.data.periods import branches_by_period, in_service
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, TRIPPED
from pypsa_ocd.engine.duals import SHADOW_PRICES, shadow_price_columns
from pypsa_ocd.engine.solution import SCHEDULE, MarketSolution, join_records, stage_index
from pypsa_ocd.model.building import PLACEHOLDER
from pypsa_ocd.model.conventions import power_variable
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.congestion import with_whole_ties
from pypsa_ocd.results.summary import AreaSummary, RunRecord, Summary, summarise
from pypsa_ocd.results.tables import (
    DayAhead,
    RealTime,
    Reserves,
    ResultContext,
    ResultData,
    StageTables,
    context_of,
)

_DETAILS = ("p_dispatch", "p_store", "state_of_charge", "spill", "e", "phase_shift", "loss")
_DAY_AHEAD_DETAILS = ("status", "start_up", "shut_down", "shed")


def assemble(
    case: Case,
    solution: MarketSolution,
    area: AreaSummary,
    record: RunRecord,
    customised: bool = False,
) -> ResultData:
    """Build the result of a case's assets. Inactive ones have zeros."""
    scheduled, actual = (_StageReader(case, solution, stage) for stage in Stage)
    by_kind = solution.costs.groupby("kind").sum()
    paid_ahead = by_kind.reindex([SCHEDULE, "commitment", "reserve_up", "reserve_down"]).sum()
    capacities, probabilities = _capacities(case, solution), case.uncertainty.probabilities
    real_time = actual.stage_tables()
    spill = _spill(case, capacities, real_time["dispatch"])
    limit_prices = solution.once.get("GlobalConstraint", pd.Series([], dtype=float))
    result = ResultData(
        **vars(summarise(record, [area], case.options, probabilities.to_numpy())),
        day_ahead=DayAhead(**scheduled.stage_tables(), cost=float(paid_ahead)),
        real_time=RealTime(**real_time, shed=actual.table("Load", "shed"), spill=spill),
        reserves=Reserves(*(scheduled.reserves(direction) for direction in DIRECTIONS)),
        capacities=capacities,
        _context=ResultContext(
            case, solution.costs, limit_prices, customised, solution.records, record.log
        ),
    )
    return _completed(result)


def join_results(case: Case, summary: Summary, parts: Sequence[ResultData]) -> ResultData:
    """Put the areas' parts of a result together; `case` is that of the whole grid."""
    contexts = [context_of(part, whole=False) for part in parts]
    asset_costs = pd.concat([context.asset_costs for context in contexts])
    limit_prices = pd.concat([context.limit_prices for context in contexts]).groupby(level=0).mean()
    records = join_records(context.records for context in contexts)
    result = ResultData(
        **{field.name: getattr(summary, field.name) for field in fields(Summary)},
        day_ahead=DayAhead(**_join_stage(case, [part.day_ahead for part in parts])),
        real_time=RealTime(**_join_stage(case, [part.real_time for part in parts])),
        reserves=Reserves(*(_join_reserves(case, parts, way) for way in DIRECTIONS)),
        capacities=pd.concat([part.capacities for part in parts]),
        _context=ResultContext(case, asset_costs, limit_prices, False, records, contexts[0].log),
    )
    return _completed(result)


def _completed(result: ResultData) -> ResultData:
    case = context_of(result, whole=False).case
    for extension in case.options:
        result = extension.complete(result)
    return with_whole_ties(result) if case.area is None else result


def _join_stage(case: Case, parts: Sequence[StageTables]) -> dict[str, Any]:
    joined: dict[str, Any] = {}
    for name, first in vars(parts[0]).items():
        values = [getattr(part, name) for part in parts]
        if first is None:
            joined[name] = None
        elif isinstance(first, dict):
            keys = dict.fromkeys(key for details in values for key in details)
            joined[name] = {k: pd.concat([v[k] for v in values if k in v], axis=1) for k in keys}
        else:
            joined[name] = sum(values) if isinstance(first, float) else pd.concat(values, axis=1)
    joined["potentials"] = _referenced(case, joined["potentials"][case.network.buses.index])
    return joined


def _join_reserves(case: Case, parts: Sequence[ResultData], direction: str) -> pd.DataFrame:
    """Relabel the areas' columns, since a unit's label depends on all other units' names."""
    overall, tables = reserve_columns(case.network), []
    for part in parts:
        local = reserve_columns(context_of(part, whole=False).case.network)
        names = {label: overall[c][name] for c in local for name, label in local[c].items()}
        tables.append(getattr(part.reserves, direction).rename(columns=names))
    return pd.concat(tables, axis=1)


def _owned(case: Case, component: str) -> pd.Index:
    n = case.network
    if case.area is None:
        return n.c[component].static.index.astype(str).rename("name")
    area = n.buses.area if component == "Bus" else home_bus(n, component).map(n.buses.area)
    return area.index[area.isin(case.areas)].astype(str).rename("name")


class _StageReader:
    def __init__(self, case: Case, solution: MarketSolution, stage: Stage) -> None:
        self.case, self.stage, self.index = case, stage, stage_index(case, stage)
        self.tables = {name: t for (s, name), t in solution.tables.items() if s == stage}

    def table(self, component: str, attr: str, fill: float = 0.0) -> pd.DataFrame:
        names, table = _owned(self.case, component), self.tables.get(f"{component}-{attr}")
        if table is None:
            return pd.DataFrame(np.full((len(self.index), len(names)), fill), self.index, names)
        return table.reindex(index=self.index, columns=names).astype(float).fillna(fill)

    def stage_tables(self) -> dict[str, Any]:
        flows = {c: self.table(c, power_variable(c).partition("-")[2]) for c in BRANCHES}
        net = self.table("StorageUnit", "p_dispatch") - self.table("StorageUnit", "p_store")
        storage = dict(zip(STORAGE, (net, self.table("Store", "p")), strict=True))
        wanted = _DETAILS + (_DAY_AHEAD_DETAILS if self.stage == Stage.DAY_AHEAD else ())
        details = {}
        for name, values in self.tables.items():
            if name.split("-")[1] in wanted:
                component, _, attr = name.partition("-")
                table = self.table(component, attr)
                details[name] = table.loc[:, table.columns.isin(values.columns)]
        return {
            "dispatch": self.table("Generator", "p"),
            "flows": _by_component(flows),
            "prices": self.table("Bus", "price", fill=np.nan),
            "potentials": _referenced(self.case, self.table("Bus", "potential", fill=np.nan)),
            "storage": _by_component(storage),
            "details": details,
            "shadow_prices": self.shadow_prices(),
        }

    def shadow_prices(self) -> pd.DataFrame:
        none = pd.DataFrame(index=self.index, columns=shadow_price_columns([]), dtype=float)
        table = self.tables.get(SHADOW_PRICES, none).reindex(self.index).fillna(0.0)
        keys = table.columns.to_frame(index=False)
        is_placeholder = keys["name"].str.startswith(PLACEHOLDER).to_numpy(bool)
        return table.loc[:, ~is_placeholder & table.any().to_numpy(bool)].sort_index(axis=1)

    def reserves(self, direction: str) -> pd.DataFrame:
        tables = []
        for component, labels in reserve_columns(self.case.network).items():
            table = self.table(component, f"reserve_{direction}")
            tables.append(table.loc[:, table.columns.isin(labels.index)].rename(columns=labels))
        joined = pd.concat(tables, axis=1)
        return joined.set_axis(joined.columns.astype(str).rename("name"), axis=1)


def _by_component(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat(tables, axis=1, names=BRANCH_INDEX)
    return joined.set_axis(joined.columns.remove_unused_levels(), axis=1)


def _referenced(case: Case, potentials: pd.DataFrame) -> pd.DataFrame:
    """Shift each island's potentials to put its first bus as near nominal as limits allow.

    An area alone cannot know its island's first bus, so it keeps the level that the method found.
    """
    n = case.network
    limits, nominal = physics.voltage_limits(n), physics.nominal_potential(n)
    at_rest = nominal.clip(limits.lower, limits.upper)[potentials.columns].to_numpy()
    values = np.where(potentials.isna(), at_rest, potentials)
    if case.area is None:
        for snapshots, laws in branches_by_period(n, physics.flow_laws(n)):
            rows = np.tile(snapshots, len(values) // len(snapshots))
            island = physics.islands(n.buses.index, laws).to_numpy()
            values[rows] -= _offsets(values[rows], island, limits, nominal)[:, island]
    return pd.DataFrame(values, potentials.index, potentials.columns)


def _offsets(
    values: np.ndarray, island: np.ndarray, limits: pd.DataFrame, nominal: pd.Series
) -> np.ndarray:
    first = np.unique(island, return_index=True)[1]
    least, most = (
        pd.DataFrame((values - limits[side].to_numpy()).T).groupby(island).agg(how).T.to_numpy()
        for side, how in (("upper", "max"), ("lower", "min"))
    )
    return (values[:, first] - nominal.to_numpy()[first]).clip(least, most)


def _capacities(case: Case, solution: MarketSolution) -> pd.Series:
    n = case.network
    given = {c: n.c[c].static[size].reindex(_owned(case, c)) for c, size in CAPACITY.items()}
    capacities = pd.concat(given, names=BRANCH_INDEX).astype(float).rename("capacity")
    capacities.update(solution.once)
    return capacities


def _spill(case: Case, capacities: pd.Series, dispatch: pd.DataFrame) -> pd.DataFrame:
    """Return the uncertain generators' curtailment: available MW less their output."""
    n = case.network
    names = dispatch.columns[dispatch.columns.isin(case.uncertainty.names(AVAILABILITY))]
    if names.empty:
        return dispatch[names]
    share = case.uncertainty.values(n, *AVAILABILITY, names).transpose(2, 0, 1)
    size = np.where(in_service(n, "Generator")[names], capacities["Generator"][names], 0.0)
    runs = case.uncertainty.values(n, "Generator", TRIPPED, names).transpose(2, 0, 1) != 1
    available = share * np.where((share > 0) & runs, size, 0.0)
    return (available.reshape(len(dispatch), len(names)) - dispatch[names]).clip(lower=0)
