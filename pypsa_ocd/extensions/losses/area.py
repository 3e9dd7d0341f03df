"""An area's side of the loop on losses. It keeps them to itself, and reports sums and maxima."""

from collections import deque
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from pypsa_ocd.data.components import COMMITTABLE
from pypsa_ocd.engine.agent import Acceptance, AreaExtension, TypicalValues
from pypsa_ocd.engine.infeasibility import check_bounds
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.extensions.losses.acceleration import MEMORY
from pypsa_ocd.extensions.losses.rows import ABOVE, BELOW, TARGET, has_targets, loss_labels
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.programme import Programme

# Of a typical price: what a loss costs beyond its energy, to stay on its curve where that is free.
_SURCHARGE = 1e-5


class Statuses(StrEnum):
    """What becomes of the statuses of committable units."""

    FREE = auto()
    LATEST = auto()  # held at those of the last solution
    AS_BEFORE = auto()  # held where they were last held


@dataclass(frozen=True)
class DayAheadLosses:
    """From an area: whether it has losses `to_fix`, `statuses`, and only `certain` data."""

    to_fix: bool
    statuses: bool
    certain: bool


@dataclass(frozen=True, eq=False)
class LossTargets:
    """To an area: how to clear the next round.

    The targets of the day-ahead losses become the sum of the last rounds' expected losses with
    these `weights`; without any they stay. Missing a target costs `penalty`, and moving a
    real-time loss costs `proximal`, both in typical prices.
    """

    weights: np.ndarray
    penalty: float
    proximal: float
    statuses: Statuses


@dataclass(frozen=True, eq=False)
class LossResiduals:
    """From an area: how its last solution's day-ahead losses differ from the expected ones.

    Attributes
    ----------
    error, missed
        The most MW between a day-ahead loss and the expected one, and between it and its target.
    worth
        What the errors are worth at the shadow prices of the targets.
    products
        The inner products of (expected loss − target) with that of the last rounds, oldest first.
    charges
        What surcharge and penalties added to the objective.
    """

    error: float
    missed: float
    worth: float
    products: np.ndarray
    charges: float


class AreaLosses(AreaExtension):
    """Holds the labels of a block's losses, by (snapshot, branch), and their last values."""

    def open(self) -> None:
        self._typical: TypicalValues | None = None
        self._order: LossTargets | None = None
        self._accepted: tuple[np.ndarray, np.ndarray] | None = None
        self._rounds: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)

    def start(self, typical: TypicalValues) -> DayAheadLosses:
        """Offer the block with day-ahead losses that are free."""
        block, model = self.agent.built, self.agent.built.market.model
        some = slice(block.snapshots.start, block.snapshots.stop)
        self._losses, self._above, self._below = (
            {s: block.local(loss_labels(model.variables, s, attr)[some]) for s in model.stages}
            for attr in ("loss", ABOVE, BELOW)
        )
        self._rows = {}
        for stage in model.stages if has_targets(model) else ():
            labels = loss_labels(model.constraints, stage, TARGET)[some]
            self._rows[stage] = np.where(
                self._losses[stage] >= 0, block.rows.searchsorted(labels), -1
            )
        units = [model.variables[Stage.DAY_AHEAD, f"{c}-status"].labels for c in COMMITTABLE]
        status = block.local(np.hstack(units)[some])
        self._status = status[(status >= 0) & (not model.case.variant.foresight)]
        self._typical = typical
        self.agent.narrow()
        check_bounds(self.agent.base, self.agent.is_private)
        to_fix = any((rows >= 0).any() for rows in self._rows.values())
        return DayAheadLosses(to_fix, self._status.size > 0, _is_certain(block.programme))

    def set_targets(self, order: LossTargets) -> None:
        """Offer the block of the next round."""
        if len(order.weights):
            expected = [expected for expected, _ in self._rounds][-len(order.weights) :]
            mixed = np.tensordot(order.weights, expected, 1)
            most = self._at(self.agent.built.programme.columns.upper, Stage.DAY_AHEAD)[..., 0]
            self._targets = {
                Stage.DAY_AHEAD: mixed.clip(0, most),
                Stage.REAL_TIME: self._at(self._values, Stage.REAL_TIME),
            }
        if order.statuses == Statuses.LATEST:
            self._is_on = self._values[self._status, 0].round() + 0.0
        self._order, self._accepted = order, None
        self.agent.narrow()

    def fix(self, draft: MarketModel) -> None:
        if self._typical is None:
            return
        order = self._order
        # In a snapshot without weight, nothing else would hold the losses.
        price = self._typical.price * np.where(draft.weights > 0, draft.weights, 1.0)
        draft.add_costs(self._losses[draft.stages[-1]], _SURCHARGE * price)
        penalties = (order.penalty, order.proximal) if order else (0.0, 0.0)
        for (stage, rows), penalty in zip(self._rows.items(), penalties, strict=False):
            is_elastic = 0 < penalty < np.inf
            for slack in (self._above[stage], self._below[stage]):
                if is_elastic:
                    draft.add_costs(slack, penalty * price)
                else:
                    draft.set_bounds(slack, 0.0, 0.0)
            if penalty:
                draft.set_limits(rows, self._targets[stage], self._targets[stage])
            else:
                draft.set_limits(rows, -np.inf, np.inf)
        if order and order.statuses != Statuses.FREE:
            draft.set_bounds(self._status, self._is_on, self._is_on)

    def findings(self, order: Acceptance) -> Records:
        """Note the solution: a search for a commitment goes on to others after its best."""
        self._accepted = self._latest()
        return {}

    def review(self) -> LossResiduals:
        """Measure the solution of the round that has just ended."""
        self._values, shadow_prices = self._accepted or self._latest()
        probabilities = self.agent.built.programme.probabilities
        if not self._rows:
            return LossResiduals(0.0, 0.0, 0.0, np.zeros(0), self._charges())
        scheduled = self._at(self._values, Stage.DAY_AHEAD)[..., 0]
        expected = self._at(self._values, Stage.REAL_TIME) @ probabilities
        target = self._targets[Stage.DAY_AHEAD] if self._order else scheduled
        self._rounds.append((expected, expected - target))
        products = np.array([np.vdot(expected - target, residual) for _, residual in self._rounds])
        error = np.abs(expected - scheduled)
        return LossResiduals(
            float(error.max(initial=0)),
            float(np.abs(scheduled - target).max(initial=0)),
            float(np.vdot(error, np.abs(shadow_prices))),
            products,
            self._charges(),
        )

    def _at(self, by_column: np.ndarray, stage: Stage) -> np.ndarray:
        """Pick a stage's losses, by (snapshot, branch, scenario). Other areas' are 0."""
        labels = self._losses[stage]
        picked = np.zeros((*labels.shape, by_column.shape[1]))
        picked[labels >= 0] = by_column[labels[labels >= 0]]
        return picked

    def _latest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the agent's solution, and the shadow prices of the targets."""
        built, base, solution = self.agent.built, self.agent.base, self.agent.solution
        duals = np.zeros(len(built.rows) + 1)
        duals[built.rows.searchsorted(base.rows)] = solution.duals[: len(base.rows), 0]
        return solution.values[: len(built.columns)], duals[self._rows.get(Stage.DAY_AHEAD, -1)]

    def _charges(self) -> float:
        built, draft = self.agent.built.programme, self.agent.built.draft()
        self.fix(draft)
        return built.expected((draft.programme.cost - built.cost) * self._values)


def _is_certain(programme: Programme) -> bool:
    """Tell whether all scenarios are the same."""
    rows, columns = programme.rows, programme.columns
    limits = rows.lower, rows.upper, columns.lower, columns.upper
    data = *limits, programme.cost, programme.curvature, programme.entries.value
    return all((values == values[:, :1]).all() for values in data)
