"""An area's side of security: it watches its own limits, and enforces its own outages."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_ocd.engine.agent import (
    Acceptance,
    AreaAgent,
    AreaExtension,
    NoiseThreshold,
    TypicalValues,
)
from pypsa_ocd.engine.infeasibility import with_elastic_rows
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.extensions.security.grid import AreaGrid
from pypsa_ocd.extensions.security.margins import Margins, find_margins
from pypsa_ocd.extensions.security.messages import (
    NO_LIMIT,
    TOLERANCE,
    VIOLATIONS_SHOWN,
    AssignedPairs,
    InitialLimits,
    LargestMargin,
    LimitDescription,
    LimitKind,
    LimitQuery,
    MoveCharge,
    OutageFlows,
    OuterConnectivity,
    PostOutageViolation,
    ScreeningRequest,
    ScreeningTolerance,
    TerminalInjections,
    TerminalPotentials,
    ViolatedPairs,
    WardEquivalent,
)
from pypsa_ocd.extensions.security.records import block_records, standing_records
from pypsa_ocd.extensions.security.response import GridResponse
from pypsa_ocd.extensions.security.rows import ContingencyRows, PostOutageState, define_security
from pypsa_ocd.extensions.security.sensitivities import Sensitivities
from pypsa_ocd.methods.border import BorderDeclaration
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.naming import when
from pypsa_ocd.optim.programme import Solution

_MOVE_CHARGE = 1e-6  # of a typical price: what a move after an outage costs, to break ties
# In a diagnosis, per MW: the cost of a move, and of breaking any limit but a rating.
_DRIFT_COST, _NO_RATING = 1e-4, 100.0


class AreaSecurity(AreaExtension):
    """Learns its sensitivities once, and then serves one block after the other."""

    def __init__(self, agent: AreaAgent) -> None:
        super().__init__(agent)
        self._area, self.area_grid = agent.area, AreaGrid(agent.builder.case, agent.area)
        self._market: Market | None = None
        self._move_charge = _MOVE_CHARGE

    def outline(self) -> WardEquivalent:
        area_grid = self.area_grid
        self._circuit = GridResponse(area_grid)
        return WardEquivalent(
            tuple(area_grid.ends), area_grid.groups(), self._circuit.ward, area_grid.volts()
        )

    def list_sources(self, outer: OuterConnectivity) -> TerminalInjections:
        self.area_grid.classify(outer.groups)
        injections, self._inside = self._circuit.respond()
        return TerminalInjections(injections, self.area_grid.controls)

    def learn(self, terminals: TerminalPotentials) -> None:
        self.own = Sensitivities(self.area_grid, self._circuit, self._inside, terminals, self._area)
        del self._circuit, self._inside

    def open(self) -> None:
        block = self.agent.built
        market, stages = block.market, block.market.model.stages
        self._is_first = self._market is None
        if market is not self._market:
            self._whole = {
                s: find_margins(market.model, market.grid, self.area_grid, s) for s in stages
            }
            self._market = market
        self._margins: dict[Stage, Margins] = {
            stage: margins.during(block.snapshots, block.local)
            for stage, margins in self._whole.items()
        }

    def stand_by(self, reach: LargestMargin) -> InitialLimits:
        """Name what is needed before any screening."""
        own, controls = self.own, self.area_grid.controls
        limits = np.r_[controls, controls + len(self.area_grid.gauges)]
        lost = own.imbalance[:, : len(own.own_outages)]
        return InitialLimits(
            own.limits(limits[self._constants()[limits] < reach.most]),
            own.own_outages[own.is_bridge | lost.any(axis=0)],
        )

    def claim_all(self) -> ViolatedPairs:
        """Claim each limit for each outage. The solver that gets them charges nothing for moves."""
        self._move_charge = 0.0
        limit, outage = np.nonzero(
            self.own.applies() & (self._constants() < NO_LIMIT / 10)[:, None]
        )
        is_control = np.isin(limit % max(len(self.area_grid.gauges), 1), self.area_grid.controls)
        claimed = self.own.claim(limit[~is_control], outage[~is_control])
        return ViolatedPairs(*claimed, 0.0, np.zeros(0, bool))

    def take_on(self, assigned: AssignedPairs) -> None:
        self._assigned = assigned

    def amend(self, draft: MarketModel, typical: TypicalValues) -> None:
        self.table = ContingencyRows.of(self.own, self._assigned)
        wires, charge = self._assigned.wires, self._move_charge * typical.price
        self._placed = define_security(draft, self.own, self._margins, self.table, wires, charge)

    def findings(self, order: Acceptance) -> Records:
        agent, table = self.agent, self.table
        state = self.post_outage_state(agent.solution, TOLERANCE * order.power)
        records = block_records(
            self.own, table, state, agent.base.draft(), agent.probabilities, order
        )
        return records | (standing_records(self.own) if self._is_first else {})

    def relax(self, typical: TypicalValues) -> BorderDeclaration:
        """Offer the market in which outages may break limits, most readily the ratings.

        Its only other cost keeps the variables of security from drifting off for free.
        """
        block, (rows, is_rating) = self.agent.amended, self._breakable_rows()
        is_added = np.arange(len(block.programme.columns)) >= len(block.columns)
        cost = _DRIFT_COST * (block.programme.cost[:, :1] > 0) * is_added[:, None]
        form = with_elastic_rows(block.programme, rows, np.where(is_rating, 1.0, _NO_RATING), cost)
        offer = self.agent.offer_form(block, form, typical.power)
        return replace(offer, scales=replace(offer.scales, cost=1.0, mean_cost=1.0))

    def breaches(self, order: NoiseThreshold) -> list[PostOutageViolation]:
        """Describe the rows that the relaxed market breaks the most."""
        programme, values, table = (
            self.agent.amended.programme,
            self.agent.iterate.values,
            self.table,
        )
        missed = np.zeros((len(programme.rows), values.shape[1]))
        missed[self._breakable_rows()[0]] = np.subtract(
            *np.split(values[len(programme.columns) :], 2)
        )
        missed, model = np.abs(self._by_row(missed)), self.agent.base.draft()
        snapshot, stage = np.divmod(missed.argmax(axis=1), programme.scenarios + 1)
        worst, limit = missed.max(axis=1), np.r_[np.full(table.equations, -1), table.limit]
        branch = self.area_grid.outages[table.outages[table.outage]]
        return [
            PostOutageViolation(
                int(stage[row]),
                when(model, stage[row], snapshot[row]),
                self._name(branch[row]),
                int(limit[row]),
                float(worst[row]),
            )
            for row in np.argsort(-worst, kind="stable")[:VIOLATIONS_SHOWN]
            if worst[row] > order.threshold
        ]

    def friction(self) -> MoveCharge:
        """Return what the agent's solution pays for its moves."""
        values, probabilities, paid = (
            _padded(self.agent.solution.values),
            self.agent.probabilities,
            0.0,
        )
        for stage, own in self._placed.items():
            by_scenario = np.tensordot(own.friction, values[own.up] + values[own.down], 2)
            paid += by_scenario @ probabilities if stage == Stage.REAL_TIME else by_scenario[0]
        return MoveCharge(float(paid))

    def review(self, order: ScreeningTolerance) -> OutageFlows:
        """Say how large each of its outages' sources is in a solution, and what moves."""
        found = self.agent.iterate if order.running else self.agent.solution
        own, table, values = self.own, self.table, _padded(found.values)
        self._room = self._states(margins.at(values) for margins in self._margins.values())
        flows = (values[m.labels[0][:, self.area_grid.outages]] for m in self._margins.values())
        lost = self._states(flows) * ~own.is_bridge[:, None]
        sizes, is_move = self.post_outage_state(found, order.tolerance).moves, table.control >= 0
        lost[table.outages[table.after[~is_move]]] = sizes[~is_move]
        is_move &= sizes.any(axis=1)
        moved, position = np.unique_inverse(table.after[is_move])
        moves = np.zeros((len(moved), len(own.controls), lost.shape[1]))
        moves[position, table.control[is_move]] = sizes[is_move]
        return OutageFlows(lost * own.per_mw[:, None], own.own_outages[table.outages[moved]], moves)

    def screen(self, order: ScreeningRequest) -> ViolatedPairs:
        return self.own.screen(self._room, order)

    def post_outage_state(self, found: Solution, tolerance: float) -> PostOutageState:
        """Read a solution. Where an outage's rows hold without any move, none is made."""
        table, values = self.table, _padded(found.values)
        up, down, flow, margin, excess = (
            self._states(values[getattr(own, name)] for own in self._placed.values())
            for name in ("up", "down", "flow", "margin", "excess")
        )
        idle = flow[table.after] * table.follows[:, None]
        missed = table.matrix @ idle
        missed[: len(flow)] += flow
        missed[: table.equations] = np.abs(missed[: table.equations])
        missed[table.equations :] -= margin + excess
        needs_moves = np.zeros(flow.shape, bool)
        np.logical_or.at(needs_moves, table.outage, missed > tolerance)
        moves = np.where(needs_moves[table.after], up - down, idle)
        slack = margin - (table.matrix @ moves)[table.equations :]
        return PostOutageState(moves, slack, excess, self._by_row(found.duals)[table.equations :])

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """Pick the table's rows from a block's, by state."""
        return self._states(values[own.rows] for own in self._placed.values())

    def _breakable_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the block's rows that an insecure market breaks, and which are ratings."""
        table = self.table
        kind = np.r_[np.full(table.equations, -1), table.kind]
        labels = np.concatenate([own.rows for own in self._placed.values()])
        can_break = np.r_[np.ones(table.equations, bool), ~table.is_control]
        return labels[:, can_break].ravel(), np.tile(
            kind[can_break] == LimitKind.RATING, len(labels)
        )

    def describe(self, asked: LimitQuery) -> LimitDescription:
        gauges = self.area_grid.gauges
        number = int(self.own.local(np.array(asked.limit))) % len(gauges)
        kind, name, amount = gauges.kind[number], self._name(number), asked.amount
        if kind == LimitKind.RATING:
            return LimitDescription(f"{name} is overloaded by {amount:.6g} MW", True)
        if kind == LimitKind.VOLTAGE:
            beyond = amount * gauges.unit[number]
            return LimitDescription(
                f"the voltage of {name} is {beyond:.3g} per unit beyond its limit", False
            )
        return LimitDescription(
            f"{name} carries {amount:.6g} MW more than its angle limit allows", False
        )

    def _name(self, gauge: int) -> str:
        """Name the branch or bus of a gauge, as far as others may know it."""
        area_grid, own = self.area_grid, self.area_grid.gauges.loc[gauge]
        is_bus = own.kind == LimitKind.VOLTAGE
        if self.agent.is_private and (
            is_bus or area_grid.branches.bus1.iloc[own.place] in area_grid.own
        ):
            return f"an inner {'bus' if is_bus else 'branch'} of area '{self._area}'"
        return f"{own.component} '{own['name']}'"

    def _constants(self) -> np.ndarray:
        """Return each limit's least constant."""
        return np.min([own.constant.min(axis=(0, 2)) for own in self._margins.values()], axis=0)

    def _states(self, stages: Iterator[np.ndarray]) -> np.ndarray:
        """Join arrays by (snapshot, member, scenario) into one by (member, state)."""
        first, *later = stages
        joined = np.concatenate([first[..., :1], *later], axis=-1).swapaxes(0, 1)
        return joined.reshape(len(joined), joined.shape[1] * joined.shape[2])


def _padded(values: np.ndarray) -> np.ndarray:
    """Append the zeros that the label -1 picks."""
    return np.vstack([values, np.zeros(values.shape[1])])
