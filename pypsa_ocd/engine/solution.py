"""A market's solution as labelled tables, and the joining of such tables from several parts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import ASSETS, CAPACITY
from pypsa_ocd.data.periods import in_each_snapshot
from pypsa_ocd.data.physics import nominal_potential
from pypsa_ocd.engine.duals import SHADOW_PRICES, DualInputs, ShadowPriceReader
from pypsa_ocd.model.conventions import BALANCE, global_constraint
from pypsa_ocd.model.flows import POTENTIAL
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.model.model import Family, MarketModel, Stage
from pypsa_ocd.model.reserves import lower_free_reserves
from pypsa_ocd.optim.programme import Solution

Arrays = dict[tuple[Stage, str], tuple[np.ndarray, pd.Index]]  # by (snapshot, name, scenario)
Records = dict[str, pd.DataFrame]
# Subjects of records that any extension may supply. Result files hold all but `CHARGES`.
PROBABILITIES = "chances"  # by scenario: what it weighs in prices, if not its given probability
PRICED_COSTS = "adjusted_costs"  # the expected costs under those probabilities
STARTS = "starts"  # the levels from which cyclic storage entered the first window
TRUNCATED = "curtailed"  # how many snapshots were left uncleared
WINDOW_COSTS = "window_costs"  # the `cost` of what a window keeps, by its first `snapshot`
CHARGES = "charges"  # the `cost` of an extension's rows, by asset, kind, stage and snapshot
SCHEDULE = "schedule"  # what the day-ahead dispatch would cost; it is no part of the total
SCENARIO_COST = "Market-cost"  # the table of what real-time variables cost
_KIND_OF = {
    **dict.fromkeys([*CAPACITY.values(), "capital_cost_piecewise"], "investment"),
    **dict.fromkeys(["status", "start_up", "shut_down"], "commitment"),
    **dict.fromkeys(["p", "s", "e", "p_dispatch", "p_store", "state_of_charge", "spill"], "energy"),
    **dict.fromkeys(["marginal_cost_piecewise", "phase_shift", "loss"], "energy"),
    "reserve_up": "reserve_up",
    "reserve_down": "reserve_down",
    **dict.fromkeys(["activation_up", "activation_down"], "activation"),
    **dict.fromkeys(["redispatch_up", "redispatch_down"], "redispatch"),
    "shed": "shedding",
}


@dataclass(frozen=True, eq=False)
class MarketSolution:
    """Everything solved for some assets and snapshots.

    `tables` are by stage and a name such as "Generator-p". `once` holds what is decided once,
    capacities and the prices of global constraints, by (component, name). `costs` are expected
    ones, by (component, name, kind). `records` are tables with a row per finding, by subject.
    """

    tables: dict[tuple[Stage, str], pd.DataFrame]
    once: pd.Series
    costs: pd.Series
    records: Records


def stage_index(case: Case, stage: Stage, snapshots: pd.Index | None = None) -> pd.Index:
    """Return the rows of a stage's tables, in some snapshots or in all."""
    snapshots = case.network.snapshots if snapshots is None else snapshots
    if stage == Stage.DAY_AHEAD:
        return snapshots
    return in_each_snapshot(case.uncertainty.probabilities.index.rename("scenario"), snapshots)


def read_solution(
    market: Market, solution: Solution, dual_inputs: DualInputs, records: Records, count: int
) -> MarketSolution:
    """Label a solution, of which the first `count` snapshots are kept."""
    model, kept = market.model, market.model.snapshots[:count]
    values, duals = (_with_absent(array) for array in (solution.values, solution.duals))
    given = model.case.uncertainty.probabilities.to_numpy()
    priced = priced_probabilities(records, given)
    shadow_prices = ShadowPriceReader(market, values, duals, dual_inputs, priced).read()
    lower_free_reserves(model, values)
    for extension in model.case.options:
        records = records | extension.read(model, Solution(values, duals), count)
    values[:-1][model.variables.places(len(solution.values))[:, 0] >= count] = 0.0
    records = {k: t[t.snapshot.isin(kept)] if "snapshot" in t else t for k, t in records.items()}
    arrays = {
        (stage, name): (values[family.labels], family.names)
        for (stage, name), family in model.variables.items()
        if family.timed and _kind(name) not in ("other", "activation", "redispatch")
    }
    arrays |= {(stage, SHADOW_PRICES): found for stage, found in shadow_prices.items()}
    spent, charges = _spent(model, values[:-1]), records.pop(CHARGES, pd.DataFrame())
    arrays |= _prices(model, duals, priced) | _potentials(market, values)
    arrays |= _scenario_costs(model, spent, charges)
    tables = {key: _table(model, kept, key[0], *array) for key, array in arrays.items()}
    if PROBABILITIES in records:
        records[PRICED_COSTS] = _costs(market, values, spent, charges, priced).reset_index()
    costs = _costs(market, values, spent, charges, given)
    if model.case.options.window:
        total = costs[costs.index.get_level_values("kind") != SCHEDULE].sum()
        records[WINDOW_COSTS] = pd.DataFrame({"snapshot": kept[:1], "cost": total})
    return MarketSolution(tables, _decided_once(model, values, duals), costs, records)


def join_solutions(parts: Sequence[MarketSolution], axis: int) -> MarketSolution:
    """Join the outcomes of different snapshots (axis 0) or of different areas (axis 1)."""
    if len(parts) == 1:
        return parts[0]
    keys = dict.fromkeys(key for part in parts for key in part.tables)
    tables = {
        key: pd.concat([part.tables[key] for part in parts if key in part.tables], axis=axis)
        for key in keys
    }
    once = pd.concat([part.once for part in parts]).groupby(level=[0, 1], sort=False).mean()
    costs = pd.concat([part.costs for part in parts]).groupby(level=[0, 1, 2], sort=False).sum()
    return MarketSolution(tables, once, costs, join_records(part.records for part in parts))


def priced_probabilities(records: Records, probabilities: np.ndarray) -> np.ndarray:
    """Return the probabilities under which prices are expected: by default, the given ones."""
    if PROBABILITIES not in records:
        return probabilities
    return records[PROBABILITIES].groupby("scenario").chance.mean().to_numpy()


def join_records(parts: Iterable[Records]) -> Records:
    """Append the tables on each subject."""
    found: dict[str, list[pd.DataFrame]] = {}
    for part in parts:
        for subject, table in part.items():
            found.setdefault(subject, []).append(table)
    return {subject: pd.concat(tables, ignore_index=True) for subject, tables in found.items()}


def _with_absent(array: np.ndarray) -> np.ndarray:
    """Append a row of zeros, which the label -1 picks."""
    return np.vstack([array, np.zeros(array.shape[1])])


def _kind(family: str) -> str:
    component, _, attr = family.partition("-")
    return _KIND_OF.get(attr, "other") if component in ASSETS else "other"


def _table(
    model: MarketModel, kept: pd.Index, stage: Stage, values: np.ndarray, names: pd.Index
) -> pd.DataFrame:
    index, values = stage_index(model.case, stage, kept), values[: len(kept)]
    by_row = values[..., 0] if stage == Stage.DAY_AHEAD else np.moveaxis(values, -1, 0)
    return pd.DataFrame(by_row.reshape(len(index), len(names)), index, names)


def _prices(model: MarketModel, duals: np.ndarray, probabilities: np.ndarray) -> Arrays:
    """Read the prices; the day-ahead one is a bus's duals summed over all stages, over w_t."""
    buses = model.n.buses.index[model.n.buses.area.isin(model.case.areas)]
    per_hour = 1 / np.where(model.weights == 0, np.nan, model.weights)[..., None]
    scheduled, actual = (duals[model.constraints[s, BALANCE][buses]] * per_hour for s in Stage)
    prices = {(Stage.DAY_AHEAD, "Bus-price"): (scheduled + actual.sum(-1, keepdims=True), buses)}
    if Stage.REAL_TIME in model.stages:
        prices[Stage.REAL_TIME, "Bus-price"] = (
            actual / np.where(probabilities > 0, probabilities, np.nan),
            buses,
        )
    return prices


def _potentials(market: Market, values: np.ndarray) -> Arrays:
    model, buses = market.model, market.grid.buses
    unit, nominal = buses.unit.to_numpy(float), nominal_potential(model.n)[buses.index].to_numpy()
    return {
        (stage, "Bus-potential"): (
            nominal[:, None] + unit[:, None] * values[model.variables[stage, POTENTIAL].labels],
            buses.index,
        )
        for stage in model.stages
    }


def _decided_once(model: MarketModel, values: np.ndarray, duals: np.ndarray) -> pd.Series:
    rows: list[tuple[str, str, float]] = []
    for component, size in CAPACITY.items():
        built = model.variables[Stage.DAY_AHEAD, f"{component}-{size}"]
        rows += _members(built, values[built.labels[0], 0], component)
    for name, scheduled in model.constraints.of(Stage.DAY_AHEAD):
        if name.startswith(prefix := global_constraint("")) and not scheduled.timed:
            actual = model.constraints[Stage.REAL_TIME, name].labels
            total = duals[scheduled.labels, 0].sum() + duals[actual].sum()
            price = total / max(scheduled.labels.size, 1)  # there is a row per area
            rows.append(("GlobalConstraint", name.removeprefix(prefix), price))
    return _series(rows, ["component", "name"])


def _spent(model: MarketModel, x: np.ndarray) -> np.ndarray:
    return (model.programme.cost + model.programme.curvature * x / 2) * x


def _scenario_costs(model: MarketModel, spent: np.ndarray, charges: pd.DataFrame) -> Arrays:
    if Stage.REAL_TIME not in model.stages:
        return {}
    real_time = model.programme.columns.second_stage
    total = np.zeros((len(model.weights), spent.shape[1]))
    np.add.at(total, model.variables.places(len(spent))[real_time, 0].clip(0), spent[real_time])
    if len(charges):
        paid = charges.query("stage > 0")
        np.add.at(total, (model.snapshots.get_indexer(paid.snapshot), paid.stage - 1), paid.cost)
    return {(Stage.REAL_TIME, SCENARIO_COST): (total[:, None], pd.Index([str(model.case.apart)]))}


def _costs(
    market: Market,
    values: np.ndarray,
    spent: np.ndarray,
    charges: pd.DataFrame,
    probabilities: np.ndarray,
) -> pd.Series:
    model = market.model
    programme, (cost, curvature) = model.programme, market.schedule_costs
    expected = np.where(
        programme.columns.second_stage,
        spent[:, : programme.scenarios] @ probabilities,
        spent[:, 0],
    )
    scheduled = (cost + curvature * values[:, 0] / 2) * values[:, 0]
    rows: list[tuple[str, str, str, float]] = []
    for (stage, name), family in model.variables.items():
        component, kind = name.partition("-")[0], _kind(name)
        # A decision taken once also stands in the real-time family, and must count once.
        is_counted = programme.columns.second_stage[family.labels] == (stage == Stage.REAL_TIME)
        is_counted &= family.labels >= 0
        amounts = np.where(is_counted, expected[family.labels], 0.0).sum(axis=0)
        rows += [(c, n, kind, cost) for c, n, cost in _members(family, amounts, component) if cost]
        if stage == Stage.DAY_AHEAD and kind in ("energy", "shedding"):
            amounts = scheduled[family.labels].sum(axis=0)
            rows += [
                (c, n, SCHEDULE, cost)
                for c, n, cost in _members(family, amounts, component)
                if cost
            ]
    levels = ["component", "name", "kind"]
    for (component, name, kind), paid in charges.groupby(levels) if len(charges) else ():
        rows.append((component, name, kind, paid.cost @ np.r_[1.0, probabilities][paid.stage]))
    return _series(rows, levels)


def _members(family: Family, values: np.ndarray, component: str) -> list[tuple[str, str, float]]:
    return [(component, str(name), value) for name, value in zip(family.names, values, strict=True)]


def _series(rows: Iterable[tuple], levels: list[str]) -> pd.Series:
    table = pd.DataFrame(list(rows), columns=[*levels, "value"]).astype(dict.fromkeys(levels, str))
    return table.set_index(levels).value.astype(float)
