"""An area's side of security: it monitors its own limits, and enforces its own outages."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_ocd.engine.agent import (
    Acceptance,
    AreaAgent,
    AreaExtension,
    NoiseThreshold,
    TypicalValues,
)
from pypsa_ocd.engine.infeasibility import with_elastic_rows
from pypsa_ocd.engine.lazy_rows import ScreeningTolerance
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.extensions.security import messages, violations
from pypsa_ocd.extensions.security.actions import PostOutageState
from pypsa_ocd.extensions.security.grid import AreaGrid
from pypsa_ocd.extensions.security.margins import find_margins
from pypsa_ocd.extensions.security.messages import LimitKind
from pypsa_ocd.extensions.security.records import block_records, static_records
from pypsa_ocd.extensions.security.response import AreaPowerFlow
from pypsa_ocd.extensions.security.rows import ContingencyRows, define_security
from pypsa_ocd.extensions.security.sensitivities import Sensitivities
from pypsa_ocd.methods.border import BorderDeclaration
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.naming import when
from pypsa_ocd.optim.programme import Solution

_MOVE_CHARGE = 1e-6  # of a typical price, per MW of corrective action; it only breaks ties
_DIAGNOSIS_MOVE_COST = 1e-4  # the same in a diagnosis, where one MW of overload costs 1


class AreaSecurity(AreaExtension):
    """Computes its sensitivities once, and then screens one block of snapshots after the other."""

    def __init__(self, agent: AreaAgent) -> None:
        super().__init__(agent)
        self._grid = AreaGrid(agent.builder.case, agent.area)
        self._market: Market | None = None
        self._move_charge = _MOVE_CHARGE
        self._reviewed: Solution | None = None

    def ward_equivalent(self) -> messages.WardEquivalent:
        """Reduce the area's grid to its terminals."""
        grid, self._power_flow = self._grid, AreaPowerFlow(self._grid)
        ends, islands, volts = tuple(grid.tie_ends), grid.terminal_islands(), grid.voltage_units()
        return messages.WardEquivalent(ends, islands, self._power_flow.ward, volts)

    def choose_sources(self, outer: messages.OuterConnectivity) -> messages.TableSize:
        """Choose the outages and controls."""
        grid = self._grid
        grid.classify(outer.groups)
        return messages.TableSize(len(grid.elements), len(grid.outages), len(grid.controls))

    def list_sources(self) -> messages.TerminalInjections:
        """Reduce the sources of the outages and controls to the terminals."""
        injections, self._inside = self._power_flow.respond()
        return messages.TerminalInjections(injections, self._grid.controls)

    def learn(self, terminals: messages.TerminalPotentials) -> None:
        """Complete the sensitivities with the response of the other areas' grids."""
        area = self.agent.area
        self._sensitivities = Sensitivities(self._power_flow, self._inside, terminals, area)
        del self._power_flow, self._inside

    def open(self) -> None:
        block, market = self.agent.built, self.agent.built.market
        self._is_first_block, self._stages = self._market is None, 1 + block.programme.scenarios
        if market is not self._market:
            self._market, stages = market, market.model.stages
            self._all_margins = {stage: find_margins(market, self._grid, stage) for stage in stages}
        self._margins = {
            stage: margins.during(block.snapshots, block.local)
            for stage, margins in self._all_margins.items()
        }

    def initial_limits(self, largest: messages.LargestMargin) -> messages.InitialLimits:
        """Return what is enforced from the start, before any screening."""
        sensitivities, controls = self._sensitivities, self._grid.controls
        limits = np.array([controls, controls + len(self._grid.elements)])
        is_near = self._least_constants()[limits] < largest.most
        widths = np.concatenate([m.widths(controls) for m in self._margins.values()])
        is_constant = is_near.all(axis=0) & (widths == widths[0]).all(axis=0)
        upper, lower = (sensitivities.limits(side[is_constant]).number for side in limits)
        ranges = messages.ConstantRanges(upper, lower, widths[0, is_constant])
        unbalances = sensitivities.imbalance[:, : len(sensitivities.own_outages)].any(axis=0)
        outages = sensitivities.own_outages[sensitivities.is_bridge | unbalances]
        return messages.InitialLimits(sensitivities.limits(limits[is_near]), ranges, outages)

    def all_pairs(self) -> messages.ViolatedPairs:
        """Return all pairs of its limits. They go to a user's own model, where actions are free."""
        self._move_charge = 0.0
        is_wanted = self._least_constants() < messages.NO_LIMIT / 10
        is_wanted.reshape(2, -1)[:, self._grid.controls] = False  # `initial_limits` has those
        wanted = np.nonzero(self._sensitivities.applies() & is_wanted[:, None])
        return messages.ViolatedPairs(*self._sensitivities.pairs(*wanted), 0.0, np.zeros(0, bool))

    def assign_pairs(self, assigned: messages.AssignedPairs) -> None:
        """Store the pairs that the next `amend` enforces."""
        self._assigned = assigned

    def amend(self, draft: MarketModel, typical: TypicalValues) -> None:
        sensitivities, assigned = self._sensitivities, self._assigned
        self._rows = rows = ContingencyRows.of(sensitivities, assigned)
        charge = self._move_charge * typical.price
        self._labels = define_security(draft, sensitivities, self._margins, rows, assigned, charge)

    def findings(self, order: Acceptance) -> Records:
        if not self.review_status().is_screened:
            self.review(ScreeningTolerance(messages.TOLERANCE * order.power, False))
        records = block_records(self.agent, self._sensitivities, self._state, order)
        return records | (static_records(self._sensitivities) if self._is_first_block else {})

    def relax(self, typical: TypicalValues) -> BorderDeclaration:
        """Offer the problem that minimises the post-contingency violations, for a diagnosis.

        Its only other cost is a small one on corrective actions, which keeps them bounded.
        """
        block, (rows, penalty) = self.agent.amended, self._relaxable_rows()
        is_added = np.arange(len(block.programme.columns)) >= len(block.columns)
        cost = _DIAGNOSIS_MOVE_COST * (block.programme.cost[:, :1] > 0) * is_added[:, None]
        relaxed = with_elastic_rows(block.programme, rows, penalty, cost)
        offer = self.agent.offer_form(block, relaxed, typical.power)
        return replace(offer, scales=replace(offer.scales, cost=1.0, mean_cost=1.0))

    def violations(self, order: NoiseThreshold) -> list[messages.PostOutageViolation]:
        """Return the largest violations in the solution of the problem from `relax`."""
        rows, programme, model = self._rows, self.agent.amended.programme, self.agent.base.draft()
        slacks = self.agent.iterate.values[len(programme.columns) :]
        violation = np.zeros((len(programme.rows), slacks.shape[1]))
        violation[self._relaxable_rows()[0]] = np.subtract(*np.split(slacks, 2))
        violation = np.abs(self._by_row(violation))
        snapshot, stage = np.divmod(violation.argmax(axis=1), self._stages)
        worst, limit = violation.max(axis=1), np.r_[np.full(rows.equations, -1), rows.limit]
        worst[rows.equations :] *= rows.remaining
        branch = self._grid.outages[rows.outages[rows.outage]]
        part = np.where(self._grid.share_lost[branch] < 1, "one circuit of ", "")
        return [
            messages.PostOutageViolation(
                int(stage[row]),
                when(model, stage[row], snapshot[row]),
                f"{part[row]}{self._name(branch[row])}",
                int(limit[row]),
                float(worst[row]),
            )
            for row in np.argsort(-worst, kind="stable")[: messages.VIOLATIONS_SHOWN]
            if worst[row] > order.threshold
        ]

    def describe(self, query: messages.LimitQuery) -> messages.LimitDescription:
        elements = self._grid.elements
        number = int(self._sensitivities.local(np.array(query.limit))) % len(elements)
        kind, name, amount = elements.kind[number], self._name(number), query.amount
        if kind == LimitKind.RATING:
            return messages.LimitDescription(f"{name} is overloaded by {amount:.6g} MW", True)
        if kind == LimitKind.VOLTAGE:
            beyond = amount * elements.unit[number]
            what = f"the voltage of {name} is {beyond:.3g} per unit beyond its limit"
        else:
            what = f"{name} carries {amount:.6g} MW more than its angle limit allows"
        return messages.LimitDescription(what, False)

    def move_charge(self) -> messages.MoveCharge:
        """Return the tie-breaking cost of the corrective actions in the agent's solution."""
        values, probabilities = _padded(self.agent.solution.values), self.agent.probabilities
        paid = 0.0
        for stage, labels in self._labels.items():
            by_scenario = np.tensordot(labels.charge, values[labels.up] + values[labels.down], 2)
            paid += by_scenario @ probabilities if stage == Stage.REAL_TIME else by_scenario[0]
        return messages.MoveCharge(float(paid))

    def review(self, order: ScreeningTolerance) -> None:
        """Read a solution, for the steps below. Actions that no row needs are dropped."""
        self._reviewed = self.agent.iterate if order.running else self.agent.solution
        self._tolerance, self._checked_rows = order.tolerance, pd.Index([])
        rows, values = self._rows, _padded(self._reviewed.values)
        self._margin_values = _by_state(margins.at(values) for margins in self._margins.values())
        flows = (values[m.labels[0][:, self._grid.outages]] for m in self._margins.values())
        self._flows = _by_state(flows)
        up, down, margin, excess = (
            _by_state(values[getattr(labels, name)] for labels in self._labels.values())
            for name in ("up", "down", "margin", "excess")
        )
        is_enforced = self._assigned.is_enforced.repeat(self._stages, axis=1)
        has_row = is_enforced[rows.outage]
        margin = rows.width[:, None] + rows.sign[:, None] * margin
        margin[~has_row[rows.equations :]] = np.nan
        paid = np.nan_to_num(excess), self._by_row(self._reviewed.duals)[rows.equations :]
        state = PostOutageState(rows, self._flows[rows.outages], up - down, has_row, margin, *paid)
        is_needed = state.needs_action(order.tolerance) & is_enforced
        is_kept = is_needed[rows.after] & ~np.isnan(state.sources)
        self._state = replace(
            state, sources=np.where(is_kept, state.sources, rows.without_action(state.flows))
        )

    def review_status(self) -> messages.ReviewStatus:
        return messages.ReviewStatus(self._reviewed is self.agent.solution)

    def report_margins(self, request: messages.MarginRequest) -> messages.LimitMargins:
        return violations.report_margins(self._sensitivities, self._margin_values, request.limits)

    def act(self, request: messages.ActionRequest) -> messages.OutageFlows:
        """Return the sources after its outages. Where they miss a new row, find the best ones."""
        rows, given = ContingencyRows.of(self._sensitivities, request.assigned), request.margins
        limit = np.searchsorted(given.number, rows.limit)
        state = self._state.under(rows, self._flows[rows.outages], given.margins[limit])
        has_grown = np.zeros((len(rows.outages), 1), bool)
        has_grown[rows.outage[~rows.row_names.isin(self._checked_rows)]] = True
        is_open = (state.missed(state.sources) > self._tolerance) & has_grown
        self._state = replace(state, sources=state.best_sources(is_open))
        self._checked_rows, self._near = rows.row_names, given.near[limit]
        return self._outage_flows(self._state)

    def critical_outages(self) -> messages.CriticalOutages:
        """Tell which outages of the last `act` the next run must enforce, and when."""
        is_critical = self._state.is_critical(self._near, self._tolerance)
        outages = self._sensitivities.own_outages[self._state.rows.outages]
        shape = len(outages), len(self.agent.built.snapshots), self._stages
        return messages.CriticalOutages(outages, is_critical.reshape(shape).sum(axis=2) > 0)

    def screen(self, request: messages.ScreeningRequest) -> messages.ViolatedPairs:
        return violations.screen(self._sensitivities, self._margin_values, request)

    def screen_actions(self, request: messages.ScreeningRequest) -> messages.ViolatedPairs:
        return violations.screen_actions(self._sensitivities, self._margin_values, request)

    def _outage_flows(self, state: PostOutageState) -> messages.OutageFlows:
        """Join the state's sources with the flows that all other outages interrupt."""
        sensitivities, rows, sources = self._sensitivities, state.rows, state.sources
        lost, is_move = self._flows * ~sensitivities.is_bridge[:, None], rows.control >= 0
        lost[rows.outages[rows.after[~is_move]]] = sources[~is_move]
        is_move &= state.needs_action(self._tolerance)[rows.after].any(axis=1)
        moved, position = np.unique_inverse(rows.after[is_move])
        moves = np.zeros((len(moved), len(sensitivities.controls), lost.shape[1]))
        moves[position, rows.control[is_move]] = sources[is_move]
        outages = sensitivities.own_outages[rows.outages[moved]]
        missed = np.array([state.missed(sources)[~state.is_complete].max(initial=0)])
        return messages.OutageFlows(lost * sensitivities.per_mw[:, None], outages, moves, missed)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """Pick the contingency rows from values for all rows of the block, by state."""
        values = _padded(values)
        return _by_state(values[labels.rows] for labels in self._labels.values())

    def _relaxable_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels of all contingency rows but controls' limits, and their weights."""
        rows = self._rows
        labels = np.concatenate([stage.rows for stage in self._labels.values()])
        is_relaxable = (labels >= 0) & ~rows.is_bound
        return labels[is_relaxable], np.broadcast_to(rows.miss_weights, labels.shape)[is_relaxable]

    def _name(self, number: int) -> str:
        """Name the branch or bus of a monitored element. A private area names only its ties."""
        grid, element = self._grid, self._grid.elements.loc[number]
        is_bus = element.kind == LimitKind.VOLTAGE
        is_inner = is_bus or grid.branches.bus1.iloc[element.position] in grid.own_buses
        if self.agent.is_private and is_inner:
            return f"an inner {'bus' if is_bus else 'branch'} of area '{self.agent.area}'"
        return f"{element.component} '{element['name']}'"

    def _least_constants(self) -> np.ndarray:
        """Return the constant term of each limit's margin, at its least over all states."""
        return np.min([m.constant.min(axis=(0, 2)) for m in self._margins.values()], axis=0)


def _by_state(stages: Iterator[np.ndarray]) -> np.ndarray:
    """Join the stages' arrays by (snapshot, item, scenario) into one by (item, state)."""
    day_ahead, *real_time = stages
    joined = np.concatenate([day_ahead[..., :1], *real_time], axis=-1).swapaxes(0, 1)
    return joined.reshape(len(joined), joined.shape[1] * joined.shape[2])


def _padded(values: np.ndarray) -> np.ndarray:
    """Append a row of zeros, which the label -1 of an absent variable picks."""
    return np.vstack([values, np.zeros(values.shape[1])])
