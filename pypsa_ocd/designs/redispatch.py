"""Redispatch: the cheapest way from what was sold to a schedule that the real grid can carry.

    p − sold = up − down,   at a cost of Σ_t w_t · charge · |a| · (up + down)

a is the electric MW that a unit feeds into the grid per MW of its power p.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import pypsa
from scipy.sparse.csgraph import connected_components

from pypsa_ocd.data.bids import BIDDERS, bidders
from pypsa_ocd.data.case import WHOLE_SYSTEM, Case
from pypsa_ocd.data.components import (
    DIRECTIONS,
    LEVEL,
    STORAGE,
    active,
    ports,
    series,
)
from pypsa_ocd.data.physics import adjacency, electric_buses, storage_buses
from pypsa_ocd.data.plants import injection_per_mw
from pypsa_ocd.designs.auction import ClearedAuction
from pypsa_ocd.designs.sequential import Sequential
from pypsa_ocd.designs.steps import ClearCase, Step, StepValues, as_step, with_curtailment
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.engine.agent import AreaExtension, TypicalValues
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import InfeasibleError, warn
from pypsa_ocd.extensions.requirements.rows import deliverable_reserve
from pypsa_ocd.extensions.schedule.goals import Goal
from pypsa_ocd.methods.run import Run
from pypsa_ocd.model.border import define_shares
from pypsa_ocd.model.flows import flow
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.reserves import SIGN, net_power
from pypsa_ocd.results.tables import ResultData

KIND = "redispatch"  # of the charge, among a result's costs
FREE_FINAL_LEVELS = (
    "Redispatch found no schedule that ends with the storage levels that the auction left, so "
    "storage may end higher."
)
_STAGE = Stage.DAY_AHEAD
_KEPT = 1 - 1e-8  # of each reserve; the auction met its headroom only to a solver's tolerance
_LEAST_CHARGE = 1e-6  # of a typical price; without any, up and down could both grow without end


@dataclass(frozen=True, eq=False)
class Redispatch(Step):
    """Moves units from what they `sold`, and holds the reserves and the final storage levels.

    `rates` and `charges` are by component, with a column for each unit that is charged.
    `exports` are by zone, if those are held, and `between` lists the branches between zones.
    """

    sold: StepValues = field(compare=False)
    rates: dict[str, pd.DataFrame] = field(compare=False)
    charges: dict[str, pd.DataFrame] = field(compare=False)
    exports: pd.DataFrame | None = field(compare=False)
    between: pd.DataFrame = field(compare=False)
    may_end_higher: bool = field(default=False, compare=False)

    needs_reserves, cost_kinds = True, (KIND,)

    def formulate(self, model: MarketModel) -> None:
        at = self.positions(model)
        for component in BIDDERS:
            self._define_moves(model, component, at)
            self._hold_reserves(model, component, at)
        electric = electric_buses(model.n, model.case.electric_carriers)
        for component, attr in LEVEL.items():
            family = f"{component}-{attr}"
            units = model.n.c[component].static.bus
            names = units.index[units.isin(electric)]
            level = model.variables[_STAGE, family][names][-1:]
            sold = self.sold.of(family, names)[-1:]
            most = np.inf if self.may_end_higher else sold
            model.add_constraints(
                _STAGE,
                f"{component}-sold_level",
                names,
                [(1.0, level)],
                sold,
                most,
                level >= 0,
                timed=False,
            )
        if self.exports is not None:
            self._hold_exports(model, self.exports.iloc[at])

    def wrap(self, inner: Loop) -> Loop:
        return _ChargeLoop(inner)

    def _define_moves(self, model: MarketModel, component: str, at: np.ndarray) -> None:
        names = self.rates[component].columns
        terms = net_power(model, _STAGE, component, names)
        rate = self.rates[component].abs().to_numpy()[at]
        is_own, name = (terms[0][1] >= 0) & (rate > 0), f"{component}-{KIND}"
        if not is_own.any():
            return
        cost = model.weights * rate * self.charges[component].to_numpy()[at]
        for way in DIRECTIONS:
            move = model.add_variables(_STAGE, f"{name}_{way}", names, 0, cost=cost, where=is_own)
            model.secondary_costs.append((move, model.weights * rate))
            terms.append((-SIGN[way], move))
        sold = self.sold.net_power(component, names)[at]
        model.add_constraints(_STAGE, name, names, terms, sold, sold, is_own)

    def _hold_reserves(self, model: MarketModel, component: str, at: np.ndarray) -> None:
        """Reserves keep their headroom, and those of storage also the energy that counted."""
        for way in DIRECTIONS:
            families = {"reserve": model.variables[_STAGE, f"{component}-reserve_{way}"]}
            names = families["reserve"].names
            if component in STORAGE and self.sold.of(f"{component}-deliverable_{way}", names).any():
                families["deliverable"] = deliverable_reserve(model, component, way)
            for attr, family in families.items():
                held = _KEPT * self.sold.of(f"{component}-{attr}_{way}", names)[at].clip(min=0)
                model.set_bounds(family.labels, held, held)
            if "deliverable" in families:  # its limit by the reserve holds, but for rounding
                model.drop_constraints(
                    model.constraints[_STAGE, f"{component}-deliverable_{way}"].labels
                )

    def _hold_exports(self, model: MarketModel, exports: pd.DataFrame) -> None:
        """Σ flows out of a zone − Σ flows into it = what it sold. An area has its own branches'."""
        n, between = model.n, self.between[self.between.bus0.isin(model.n.buses.index)]
        owner = between.bus0.map(n.buses.area) if model.case.apart else WHOLE_SYSTEM
        between = between.assign(owner=owner)
        between = between[between.owner.isin(model.case.apart or [WHOLE_SYSTEM]).to_numpy()]
        pairs = {
            pair
            for end in ("zone0", "zone1")
            for pair in zip(between.owner, between[end], strict=True)
        }
        if not (pairs := {pair for pair in pairs if pair[1] in exports}):
            return
        members = pd.MultiIndex.from_tuples(sorted(pairs))
        zones, sold = members.get_level_values(1), exports[members.get_level_values(1)].to_numpy()
        limit = 0.0 if model.case.apart else sold
        rows = model.add_constraints(_STAGE, "Zone-net_position", zones, [], limit, limit)
        for component, branches in between.groupby(level="component"):
            flows = flow(model, _STAGE, str(component), branches.index.droplevel(0))
            for end, sign in (("zone0", 1.0), ("zone1", -1.0)):
                member = members.get_indexer(list(zip(branches.owner, branches[end], strict=True)))
                model.add_terms(np.where(member >= 0, rows[:, member], -1), [(sign, flows)])
        if model.case.apart:
            define_shares(model, ("position", "Zone", "exports"), members, rows, sold)


class _ChargeLoop(Loop):
    """Has the areas put the least charge on each move, which no result counts."""

    def __init__(self, inner: Loop) -> None:
        super().__init__(inner)
        self.clearing.areas.attach(_AreaCharges)

    def solve(self, request: SolveRequest) -> Run:
        return self.inner.solve(replace(request, amend=True))


class _AreaCharges(AreaExtension):
    def amend(self, draft: MarketModel, typical: TypicalValues) -> None:
        block = self.agent.base
        for labels, _ in block.market.model.secondary_costs:
            draft.add_costs(
                block.local(labels),
                _LEAST_CHARGE * typical.price * (float(draft.weights.mean()) or 1.0),
            )


def clear_redispatch(
    case: Case, design: Sequential, auction: ClearedAuction, uncertain: pd.Index, clear: ClearCase
) -> tuple[ResultData, bool]:
    """Return its result, and whether storage kept exactly its final levels."""
    n, grid = case.network, ZonalGrid(case.network, design.zones)
    rates = move_rates(n, electric_buses(n, case.electric_carriers))
    charges = {
        c: move_charges(n, c, design.redispatch_cost)[table.columns] for c, table in rates.items()
    }
    exports = None if design.cross_zonal else auction.exports[_independent_zones(grid)]
    step = Redispatch(n.snapshots, auction.values, rates, charges, exports, grid.between)
    as_case = partial(
        as_step, with_curtailment(case, uncertain), goals=(Goal.SECONDARY_COST,), requirements=()
    )
    try:
        return clear(as_case(step)), True
    except InfeasibleError as error:
        if all(active(n, component).empty for component in STORAGE):
            raise
        try:
            result = clear(as_case(replace(step, may_end_higher=True)))
        except InfeasibleError:
            raise error from None
        warn(FREE_FINAL_LEVELS)
        return result, False


def move_rates(n: pypsa.Network, electric: pd.Index) -> dict[str, pd.DataFrame]:
    """Return, by component, the MW that each unit feeds into the grid per MW of its power.

    A battery behind a charger counts once, at the charger. The grid's own Links do not count.
    """
    buses, rates = electric.difference(storage_buses(n)), {}
    for component in BIDDERS:
        units = active(n, component)
        if component == "Link":
            ends = units[ports(n, component)]
            is_grid = (ends.isin(list(buses)) | ~ends.isin(list(n.buses.index))).all(axis=1)
            units = units[~is_grid | units.index.isin(bidders(n, component))]
        rate = injection_per_mw(n, component, buses)[units.index]
        rates[component] = rate.loc[:, rate.any()]
    return rates


def move_charges(n: pypsa.Network, component: str, cost: float | str) -> pd.DataFrame:
    """Return the charge per MWh, by snapshot and unit. One without a value in the column has 0."""
    if isinstance(cost, str):
        return series(n, component, cost).fillna(0.0)
    return pd.DataFrame(cost, n.snapshots, n.c[component].static.index, float)


def _independent_zones(grid: ZonalGrid) -> pd.Index:
    """Leave out one zone of each connected group, since their exports add up to 0."""
    borders = grid.between[["zone0", "zone1"]].set_axis(["bus0", "bus1"], axis=1)
    groups = connected_components(adjacency(grid.names, borders))[1]
    return grid.names[pd.Series(groups).duplicated().to_numpy()]
