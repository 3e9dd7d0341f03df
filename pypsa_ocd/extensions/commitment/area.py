"""An area's side of integer commitment. Others know its statuses only by number."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from itertools import chain
from zlib import crc32

import numpy as np

from pypsa_ocd.data.components import COMMITTABLE
from pypsa_ocd.engine.agent import AreaExtension, TypicalValues
from pypsa_ocd.engine.infeasibility import check_bounds, contradicts
from pypsa_ocd.extensions.commitment.cuts import BorderCuts
from pypsa_ocd.model.conventions import BALANCE, start_up_rows
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.highs import solve_by_highs

# Of a typical price: what a unit of typical size earns for being on, to break ties in a dive.
_REWARD = 2e-4
_OFF = 1e-5  # a smaller status is not worth reporting
_IMBALANCE = 100.0  # typical prices, for each MWh by which a trial misses a bus's balance
_REACH = 10.0  # times their size that border values may move; rounding must not make cuts unbounded
_MILP_OPTIONS = {"mip_max_nodes": 300, "mip_rel_gap": 1e-4}  # unlike seconds, nodes are repeatable


class StatusMode(StrEnum):
    """What becomes of the statuses that are not fixed."""

    RELAXED = auto()
    PERTURBED = "nudged"  # relaxed, with a small reward that differs from unit to unit
    INTEGER = "whole"  # a MILP solver is to keep them 0 or 1
    ELASTIC = auto()  # relaxed; and balances may be missed, so that any trial has prices
    ROUNDED = auto()  # fixed next to the last solution


@dataclass(frozen=True)
class UnitChoices:
    """From an area: whether it has `statuses` to fix, and only `linear` costs."""

    statuses: bool
    linear: bool


@dataclass(frozen=True, eq=False)
class StatusFixings:
    """To an area: a typical power and price, and the `values` of some `entries` of its statuses."""

    power: float
    price: float
    mode: StatusMode
    entries: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class FixingResult:
    """From an area: whether its own limits still leave room."""

    possible: bool


@dataclass(frozen=True, eq=False)
class NonzeroStatuses:
    """From an area: the `entries` of its statuses that are not 0, their `units` and `values`."""

    entries: np.ndarray
    units: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class AreaOutcome:
    """From an area: its rounded `statuses`, its `costs` by snapshot, and its `border` values."""

    statuses: np.ndarray
    costs: np.ndarray
    border: np.ndarray


@dataclass(frozen=True, eq=False)
class ProposalRequest:
    """To an area: choose its statuses against these `cuts`, within so many `seconds`."""

    cuts: BorderCuts
    typical: TypicalValues
    seconds: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """From an area: its best `statuses`, if it has any, and all areas' `cost` by the cuts."""

    statuses: np.ndarray | None
    cost: float


class AreaCommitment(AreaExtension):
    """Holds a block's statuses by (snapshot, unit). An *entry* is a position in them, flattened.

    A unit has the label -1 in a period in which it is not in service, and then counts as off.
    """

    def open(self) -> None:
        self._order: StatusFixings | None = None
        block, stage = self.agent.built, Stage.DAY_AHEAD
        model, variant = block.market.model, block.market.model.case.variant
        units = {c: model.variables[stage, f"{c}-status"].names for c in COMMITTABLE}
        status, start, stop = (
            block.local(np.hstack([model.variables[stage, f"{c}-{attr}"][units[c]] for c in units]))
            for attr in ("status", "start_up", "shut_down")
        )
        first = np.hstack([model.constraints[stage, start_up_rows(c)][units[c]][0] for c in units])
        # With foresight, each scenario has its own statuses, and those stay relaxed.
        is_own = (status >= 0).any(axis=0) & (not (variant.held or variant.foresight))
        self._status, self._start, self._stop = (one[:, is_own] for one in (status, start, stop))
        self._before = np.where(first >= 0, -model.programme.rows.lower[first, 0], 0.0)[is_own]
        names = np.array([*chain(*units.values())], object)[is_own]
        self._tie_breaker = np.array([crc32(name.encode()) / 2**32 for name in names])

    def choices(self) -> UnitChoices:
        return UnitChoices(self._status.size > 0, not self.agent.built.programme.curvature.any())

    def fix_statuses(self, order: StatusFixings) -> FixingResult:
        """Narrow the block. If even the relaxed one contradicts itself, say where."""
        self._order = order
        self.agent.narrow()
        if order.mode == StatusMode.RELAXED:
            check_bounds(self.agent.base, self.agent.is_private)
        return FixingResult(not contradicts(self.agent.base))

    def fix(self, draft: MarketModel) -> None:
        order, status = self._order, self._status
        if order is None or not status.size:
            return
        if order.mode == StatusMode.ROUNDED:
            lower, upper = draft.programme.columns.lower[:, 0], draft.programme.columns.upper[:, 0]
            values = self.agent.solution.values[: len(lower), 0]
            is_on = self._rounded(np.where(lower == upper, lower, values))
            change = np.diff(is_on, axis=0, prepend=self._before[None].round())
            for labels, values in ((status, is_on), (self._start, change), (self._stop, -change)):
                draft.set_bounds(labels, values.clip(0), values.clip(0))
        draft.set_bounds(status.ravel()[order.entries], order.values, order.values)
        if order.mode == StatusMode.PERTURBED:  # or else equal units would share one status
            reward = _REWARD * order.power * order.price
            draft.add_costs(status, -reward * (0.5 + self._tie_breaker) * draft.weights)
        if order.mode == StatusMode.INTEGER:
            draft.integer = status[status >= 0]

    def fractions(self) -> NonzeroStatuses:
        labels = self._status.ravel()
        values = self.agent.solution.values[labels, 0].clip(0, 1) * (labels >= 0)
        entries = np.flatnonzero(values > _OFF)
        return NonzeroStatuses(entries, entries % max(self._status.shape[1], 1), values[entries])

    def amend(self, draft: MarketModel, typical: TypicalValues) -> None:
        if self._order is None or self._order.mode != StatusMode.ELASTIC:
            return
        block, cost = self.agent.base, _IMBALANCE * typical.price * (draft.weights.max() or 1.0)
        for stage in draft.stages:
            buses = block.market.model.constraints[stage, BALANCE]
            rows = block.local_rows(buses.labels[block.snapshots])
            is_own = (rows >= 0) & np.append(block.balances, False)[rows]
            for sign, name in ((1.0, "Bus-shortage"), (-1.0, "Bus-surplus")):
                missed = draft.add_variables(stage, name, buses.names, 0, cost=cost, where=is_own)
                draft.add_terms(rows, [(sign, missed)])

    def outcome(self) -> AreaOutcome:
        block, x = self.agent.amended, self.agent.solution.values
        programme = block.programme
        costs = programme.objective_by_column(x)
        index = programme.time_index
        snapshot = index.columns[:, 0].clip(0) if index else np.zeros(len(costs), int)
        flat = programme.columns.flatten(x, programme.scenarios)
        border = flat[block.subproblem.flat_positions(block.subproblem.coupled)]
        by_snapshot = np.bincount(snapshot, costs, len(block.snapshots))
        return AreaOutcome(self._rounded(x[:, 0]), by_snapshot, border)

    def propose(self, request: ProposalRequest) -> Proposal:
        """Solve its own MILP, with quadratic costs replaced by their tangents."""
        typical, none, agent = request.typical, np.zeros(0, int), self.agent
        self.fix_statuses(
            StatusFixings(typical.power, typical.price, StatusMode.INTEGER, none, none)
        )
        cuts = request.cuts.on(agent.amend(typical).quantities)
        programme, flat = agent.block.programme, agent.block.flat()
        x = np.zeros((len(programme.columns), agent.solution.values.shape[1]))
        x[: len(agent.base.columns)] = agent.solution.values[: len(agent.base.columns)]
        x = programme.columns.flatten(x, programme.scenarios)
        border = agent.block.flat_positions(agent.block.coupled)
        reach = _REACH * max(np.abs(x[border]).max(initial=0), typical.power)
        flat.lower[border] = flat.lower[border].clip(min=-reach)
        flat.upper[border] = flat.upper[border].clip(max=reach)
        milp = cuts.added_to(replace(flat, cost=flat.cost + flat.curvature * x), border)
        found = solve_by_highs(milp, time_limit=max(request.seconds, 0.0), **_MILP_OPTIONS)
        if found is None:
            return Proposal(None, np.inf)
        values = found[programme.columns.positions(programme.scenarios)[:, 0]]
        return Proposal(self._rounded(values), float(milp.cost @ found - flat.curvature @ x**2 / 2))

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        """Pick the statuses from the values of all columns."""
        return np.where(self._status >= 0, values[self._status].round() + 0.0, 0.0)
