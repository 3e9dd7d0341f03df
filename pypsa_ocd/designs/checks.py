"""Checks of the auction and of redispatch, from a result's tables and with none of their code."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.data.components import LEVEL, PASSIVE, active
from pypsa_ocd.data.physics import flow_laws, islands
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY
from pypsa_ocd.designs.redispatch import FREE_FINAL_LEVELS
from pypsa_ocd.designs.sequential import NTC, FlowBased, Sequential
from pypsa_ocd.designs.tables import PREFIX, auction_view, unit_injections
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import context_of
from pypsa_ocd.results.verification import hourly
from pypsa_ocd.results.verification.violations import (
    Violation,
    Violations,
    mismatch_allowed,
    outside,
)


def check_auction(design: Sequential, view: StageView) -> Violations:
    """Check that what was sold balances, and keeps the limits of the units and of the coupling."""
    if view.is_real_time:
        return
    sold, grid = auction_view(view.solved), ZonalGrid(view.n, design.zones)
    yield from _unit_limits(sold, grid if design.coupling else None)
    if design.coupling is None:
        yield from hourly.balances(sold)
        yield from hourly.flow_laws(sold)
        return
    missing = sold.by_bus(sold.injections())
    yield Violation("Zone", missing[grid.buses.index].T.groupby(grid.buses).sum().T.abs())
    yield Violation("Bus", missing.drop(columns=grid.buses.index).abs())
    if isinstance(design.coupling, NTC):
        yield _transfer_capacities(sold, grid, design.coupling)
    else:
        yield from _flow_based_domain(sold, grid, design.coupling)


def check_redispatch(design: Sequential, view: StageView) -> Violations:
    """Check the shed load, the final storage levels, and any net positions that are held."""
    if view.is_real_time:
        return
    sold, context = auction_view(view.solved), context_of(view.solved)
    yield Violation("Shedding of", outside(view.shed(), 0, view.sheddable()))
    length, overlap = view.case.options.window or (len(view.index), 0)
    position = np.arange(1, len(view.index) + 1)
    is_last = (position % length == 0) & (not overlap)
    is_last[-1] |= not context.is_truncated
    may_end_higher = context.log is not None and FREE_FINAL_LEVELS in context.log.notices
    for component, attr in LEVEL.items():
        if (level := view.tables.details.get(name := f"{component}-{attr}")) is not None:
            is_electric = view.n.c[component].static.bus[level.columns].isin(view.electric)
            lower = (sold.tables.details[name] - level) * np.outer(is_last, is_electric)
            yield Violation(f"Final level of {component}", lower if may_end_higher else lower.abs())
    if not design.cross_zonal:
        grid = ZonalGrid(view.n, design.zones)
        moved = grid.exports(view.tables.flows) - grid.exports(sold.tables.flows)
        explained = mismatch_allowed(view.solved) * len(grid.names)
        yield Violation("Net position of zone", moved.abs(), explained)


def _unit_limits(sold: StageView, grid: ZonalGrid | None) -> Violations:
    """Check the units as in any stage. A window starts from the schedule, not from the sales."""
    for check in (hourly.limits, hourly.reserves, hourly.storage):
        for found in check(sold):
            table, component = found.table, found.what.rpartition(" ")[2]
            if grid is not None and component in (*PASSIVE, "Link"):  # the coupling limits those
                merged = [name for of, name in grid.branches.index if of == component]
                table = table.drop(columns=merged, errors="ignore")
            if sold.case.options.window and found.what.startswith(("Energy", "Ramp")):
                is_start = hourly.window_starts(sold)
                is_start[0] = found.what.startswith("Energy")  # the auction's own cyclic level
                table = table.mul(~is_start, axis=0)
            if not found.what.startswith("Final level"):
                yield replace(found, table=table)


def _ratings(view: StageView, branches: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    least, most = hourly.power_range(view, "Link")
    passive = {c: view.absolute(c, "s_max_pu").fillna(0.0) for c in PASSIVE}
    lower = pd.concat({c: -table for c, table in passive.items()} | {"Link": least}, axis=1)
    upper = pd.concat(passive | {"Link": most}, axis=1)
    return lower[branches].to_numpy(float), upper[branches].to_numpy(float)


def _transfer_capacities(sold: StageView, grid: ZonalGrid, coupling: NTC) -> Violation:
    between, excess = grid.between, {}
    flows = sold.tables.flows[between.index].to_numpy()
    share = np.where(grid.is_dc(between), 1, coupling.share)
    least, most = (np.where(share > 0, side, 0.0) * share for side in _ratings(sold, between.index))
    for start, end in {
        *zip(between.zone0, between.zone1, strict=True),
        *zip(between.zone1, between.zone0, strict=True),
    }:
        out, back = (
            ((between.zone0 == a) & (between.zone1 == b)).to_numpy()
            for a, b in ((start, end), (end, start))
        )
        limit = most[:, out].sum(axis=1) - least[:, back].sum(axis=1)
        if (given := (coupling.limits or {}).get((start, end))) is not None:
            limit = given[sold.index.map(str)].to_numpy()
        excess[f"{start} to {end}"] = flows[:, out].sum(axis=1) - flows[:, back].sum(axis=1) - limit
    return Violation("Border from", pd.DataFrame(excess, sold.index))


def _flow_based_domain(sold: StageView, grid: ZonalGrid, coupling: FlowBased) -> Violations:
    """Check the auction's grid by its own power flow, and pairs with an outage by the domain."""
    n, records, buses = sold.n, context_of(sold.solved).records, grid.buses.index
    yield from (replace(found, explained=0.0) for found in hourly.flow_laws(_with_shifts(sold)))
    laws, base = flow_laws(n), records[f"{PREFIX}base_injections"][buses]
    is_ac, island = n.buses.carrier[buses] != "DC", islands(buses, laws)
    groups = (grid.buses + " " + island.astype(str)).where(
        is_ac | ~is_ac.groupby(grid.buses).transform("any")
    )
    units = active(n, "Generator").drop(sold.case.uncertainty.names(AVAILABILITY), errors="ignore")
    size = (
        (units.p_nom * units.sign)
        .clip(0, 1e12)
        .groupby(units.bus)
        .sum()
        .reindex(buses, fill_value=0.0)
    )
    size = size.where(size.groupby(groups).transform("sum") > 0, 1.0)
    members = pd.get_dummies(groups, dtype=float)
    keys = members.mul(size, axis=0).pipe(lambda table: table / table.sum())
    carried = unit_injections(sold, grid) - sold.by_bus(sold.injections())[buses]
    change = carried - base
    yield Violation("Shift key of bus", (change - change @ members @ keys.T).abs())
    residual = base - base @ members @ keys.T
    f0, ptdf = _power_flows(laws, island, residual.T), _power_flows(laws, island, keys)
    f0 = f0.T + _flows_of_fixed_shifts(sold, laws, island)
    in_grid = np.equal.outer(
        island[laws.bus0].to_numpy(), island.groupby(groups).first()[keys.columns].to_numpy()
    )
    highest = np.where(in_grid, ptdf, -np.inf).max(axis=1)
    spread = highest - np.where(in_grid, ptdf, np.inf).min(axis=1)
    is_dc = grid.is_dc(laws)
    is_limited = is_dc | laws.index.isin(grid.between.index) | (spread >= coupling.threshold)
    flows, (least, most) = sold.tables.flows[laws.index], _ratings(sold, laws.index)
    with np.errstate(invalid="ignore"):  # 0 times an infinite rating
        lower = np.fmin((1 - coupling.frm) * least, f0 + coupling.min_ram * least)
        upper = np.fmax((1 - coupling.frm) * most, f0 + coupling.min_ram * most)
    beyond = outside(flows, np.where(is_dc, least, lower), np.where(is_dc, most, upper)).fillna(0.0)
    yield Violation(
        "Margin of",
        beyond.loc[:, is_limited].set_axis(laws.index[is_limited].map(" ".join), axis=1),
    )
    links = grid.branches.index[grid.branches.impedance.isna()]
    yield Violation(
        "Link", outside(sold.tables.flows[links], *_ratings(sold, links)).droplevel(0, axis=1)
    )
    if (security := sold.case.options.keywords()["security"]) and not security.penalty:
        pairs = records[f"{PREFIX}domain"].query("outage != ''")
        excess = (
            (pairs.used - pairs.ram)
            .groupby([pairs.snapshot, pairs["name"] + " after " + pairs.outage])
            .max()
        )
        yield Violation("Margin of", excess.unstack().reindex(sold.index).fillna(0.0))


def _optimised_shifts(sold: StageView) -> pd.DataFrame:
    variables = context_of(sold.solved).records[f"{PREFIX}variables"]
    units = active(sold.n, "Transformer").query("phase_shift_min < phase_shift_max")
    return variables.reindex(
        columns="Transformer " + units.index.astype(str), fill_value=0.0
    ).set_axis(units.index, axis=1)


def _with_shifts(sold: StageView) -> StageView:
    details = sold.tables.details | {"Transformer-phase_shift": _optimised_shifts(sold)}
    return StageView(
        replace(sold.solved, day_ahead=replace(sold.solved.day_ahead, details=details)), sold.stage
    )


def _flows_of_fixed_shifts(sold: StageView, laws: pd.DataFrame, island: pd.Series) -> np.ndarray:
    """Return the loop flows. A shift acts like a pair of injections at its ends."""
    degrees = sold.given("Transformer", "phase_shift").drop(columns=_optimised_shifts(sold).columns)
    radians = np.radians(
        pd.concat({"Transformer": degrees}, axis=1).reindex(columns=laws.index, fill_value=0.0)
    )
    pushed = radians.to_numpy(float) / _impedances(laws)
    return _power_flows(laws, island, _incidence(laws, island.index).T @ pushed.T).T - pushed


def _power_flows(laws: pd.DataFrame, island: pd.Series, injections: object) -> np.ndarray:
    """Return the flows by (branch, column of injections). Each island's first bus is the slack."""
    free, columns = island.duplicated().to_numpy(), np.asarray(injections, float)
    if not free.any():
        return np.zeros((len(laws), columns.shape[1]))
    inner = _incidence(laws, island.index)[:, np.flatnonzero(free)]
    flows = sparse.diags_array(1 / _impedances(laws)) @ inner
    return flows @ splu(sparse.csc_array(inner.T @ flows)).solve(columns[free])


def _impedances(laws: pd.DataFrame) -> np.ndarray:
    return laws.impedance.replace(0, 1e-9 * (laws.impedance.abs().median() or 1.0)).to_numpy(float)


def _incidence(laws: pd.DataFrame, buses: pd.Index) -> sparse.csr_array:
    identity = sparse.eye_array(len(buses), format="csr")
    return identity[buses.get_indexer(laws.bus0)] - identity[buses.get_indexer(laws.bus1)]
