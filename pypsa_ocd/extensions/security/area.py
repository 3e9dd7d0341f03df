"""An area's side of security: it watches its own limits, and enforces its own outages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.data.case import Case
from pypsa_ocd.extensions.security.grid import AreaGrid
from pypsa_ocd.extensions.security.margins import Margins, find_margins
from pypsa_ocd.extensions.security.messages import (
    NO_LIMIT,
    AssignedPairs,
    InitialLimits,
    LargestMargin,
    LimitDescription,
    LimitKind,
    LimitQuery,
    OutageFlows,
    OuterConnectivity,
    ScreeningRequest,
    TerminalInjections,
    TerminalPotentials,
    ViolatedPairs,
    WardEquivalent,
)
from pypsa_ocd.extensions.security.response import GridResponse
from pypsa_ocd.extensions.security.rows import ContingencyRows, define_security
from pypsa_ocd.extensions.security.sensitivities import Sensitivities
from pypsa_ocd.methods.messenger import Ask
from pypsa_ocd.model.border import BorderVariable
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.programme import Solution


@dataclass(frozen=True, eq=False)
class PostOutageState:
    """A solution by a table's column (`moves`) or limit, and by state: (snapshot, stage).

    `slack` is what is left of a margin, and negative where the penalty is paid for an `excess`.
    """

    moves: np.ndarray
    slack: np.ndarray
    excess: np.ndarray
    duals: np.ndarray


class AreaSecurity:
    """Learns its sensitivities once, and then serves one block after the other.

    A `discreet` one tells nobody the names of what lies inside its area.
    """

    def __init__(self, case: Case, area: str, discreet: bool = False) -> None:
        self._area, self._discreet, self.patch = area, discreet, AreaGrid(case, area)
        self._market: Market | None = None

    def outline(self, _: Ask) -> WardEquivalent:
        patch = self.patch
        self._circuit = GridResponse(patch)
        return WardEquivalent(tuple(patch.ends), patch.groups(), self._circuit.ward, patch.volts())

    def list_sources(self, outer: OuterConnectivity) -> TerminalInjections:
        self.patch.classify(outer.groups)
        injections, self._inside = self._circuit.respond()
        return TerminalInjections(injections, self.patch.controls)

    def learn(self, echo: TerminalPotentials) -> None:
        self.own = Sensitivities(self.patch, self._circuit, self._inside, echo, self._area)
        del self._circuit, self._inside

    def watch(
        self, market: Market, snapshots: range, local: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Turn to a block of a market, whose variables `local` numbers."""
        model = market.model
        if market is not self._market:
            self._whole = {s: find_margins(model, market.grid, self.patch, s) for s in model.stages}
            self._market = market
        self._margins: dict[Stage, Margins] = {
            stage: own.during(snapshots, local) for stage, own in self._whole.items()
        }

    def stand_by(self, reach: LargestMargin) -> InitialLimits:
        """Name what is needed before any screening."""
        own, controls = self.own, self.patch.controls
        limits = np.r_[controls, controls + len(self.patch.gauges)]
        lost = own.imbalance[:, : len(own.own_outages)]
        return InitialLimits(
            own.limits(limits[self._constants()[limits] < reach.most]),
            own.own_outages[own.is_bridge | lost.any(axis=0)],
        )

    def claim_all(self, _: Ask) -> ViolatedPairs:
        """Claim each limit for each outage."""
        limit, outage = np.nonzero(
            self.own.applies() & (self._constants() < NO_LIMIT / 10)[:, None]
        )
        is_control = np.isin(limit % max(len(self.patch.gauges), 1), self.patch.controls)
        claimed = self.own.claim(limit[~is_control], outage[~is_control])
        return ViolatedPairs(*claimed, 0.0, np.zeros(0, bool))

    def enforce(
        self, model: MarketModel, duties: AssignedPairs, friction: float
    ) -> list[BorderVariable]:
        """Add the rows of its duties to a block, and return the margins that it shares."""
        self.table = ContingencyRows.of(self.own, duties)
        self._placed, shared = define_security(
            model, self.own, self._margins, self.table, duties.wires, friction
        )
        return shared

    def friction(self, found: Solution, chances: np.ndarray) -> float:
        """Return what a solution pays for its moves, given what each scenario weighs."""
        values, paid = _padded(found.values), 0.0
        for stage, own in self._placed.items():
            by_scenario = np.tensordot(own.friction, values[own.up] + values[own.down], 2)
            paid += by_scenario @ chances if stage == Stage.REAL_TIME else by_scenario[0]
        return float(paid)

    def amounts(self, found: Solution, tolerance: float) -> OutageFlows:
        """Say how large each of its outages' sources is in a solution, and what moves."""
        own, table, values = self.own, self.table, _padded(found.values)
        self._room = self._states(margins.at(values) for margins in self._margins.values())
        flows = (values[m.labels[0][:, self.patch.outages]] for m in self._margins.values())
        lost = self._states(flows) * ~own.is_bridge[:, None]
        sizes, is_move = self.aftermath(found, tolerance).moves, table.control >= 0
        lost[table.outages[table.after[~is_move]]] = sizes[~is_move]
        is_move &= sizes.any(axis=1)
        moved, position = np.unique_inverse(table.after[is_move])
        moves = np.zeros((len(moved), len(own.controls), lost.shape[1]))
        moves[position, table.control[is_move]] = sizes[is_move]
        return OutageFlows(lost * own.per_mw[:, None], own.own_outages[table.outages[moved]], moves)

    def screen(self, order: ScreeningRequest) -> ViolatedPairs:
        return self.own.screen(self._room, order)

    def aftermath(self, found: Solution, tolerance: float) -> PostOutageState:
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
        return PostOutageState(moves, slack, excess, self.by_row(found.duals)[table.equations :])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Pick the table's rows from a block's, by state."""
        return self._states(values[own.rows] for own in self._placed.values())

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the block's rows that an insecure market breaks, and which are ratings."""
        table = self.table
        kind = np.r_[np.full(table.equations, -1), table.kind]
        labels = np.concatenate([own.rows for own in self._placed.values()])
        can_break = np.r_[np.ones(table.equations, bool), ~table.is_control]
        return labels[:, can_break].ravel(), np.tile(
            kind[can_break] == LimitKind.RATING, len(labels)
        )

    def describe(self, asked: LimitQuery) -> LimitDescription:
        gauges = self.patch.gauges
        number = int(self.own.local(np.array(asked.limit))) % len(gauges)
        kind, name, amount = gauges.kind[number], self.spell(number), asked.amount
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

    def spell(self, gauge: int) -> str:
        """Name the branch or bus of a gauge, as far as others may know it."""
        patch, own = self.patch, self.patch.gauges.loc[gauge]
        is_bus = own.kind == LimitKind.VOLTAGE
        if self._discreet and (is_bus or patch.branches.bus1.iloc[own.place] in patch.own):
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
