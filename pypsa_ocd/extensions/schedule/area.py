"""An area's side of choosing among optimal solutions: it offers the steps that stay optimal."""

from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd.engine.agent import AreaExtension
from pypsa_ocd.engine.blocks import MarketBlock
from pypsa_ocd.extensions.schedule.goals import Goal, ScheduleGoals
from pypsa_ocd.methods.border import BorderDeclaration, Subproblem
from pypsa_ocd.optim.face import Face, FaceTolerance, ReducedSteps, optimal_face, steps_on_face
from pypsa_ocd.optim.programme import Programme, Solution, TimeIndex
from pypsa_ocd.optim.scales import Scales

# An objective near 0 has no relative error, so it gets a constant: for each variable in it, so many
# times the noise in a typical cost.
_CONSTANT = 1e3


@dataclass(frozen=True, eq=False)
class OptimalPrices:
    """To an area: its last run's border `multipliers`, and the share of a price that is `noise`."""

    multipliers: np.ndarray
    noise: float


@dataclass(frozen=True)
class GoalOrder:
    """To an area: the next `goal`, how many snapshots are `kept`, and the market's `scales`."""

    goal: Goal
    kept: int
    scales: Scales


@dataclass(frozen=True)
class OpenChoice:
    """From an area: whether a goal concerns any variable that `can_move`."""

    can_move: bool


@dataclass(frozen=True)
class CostChange:
    """From an area: the `amount` by which a goal has changed its part of the market's cost."""

    amount: float


class AreaSchedule(AreaExtension):
    """Keeps the solution so far, with the first clearing's duals, and the face that it lies on.

    Inner loops may add rows and columns between runs. Added columns start at NaN, and real-time
    ones stay so unless the goal lets real time move.
    """

    def begin(self, prices: OptimalPrices) -> None:
        """Start from the agent's solution."""
        self._solution, self._identities = self.agent.solution, self.agent.amended.identities
        self._prices = prices
        self._face: Face | None = None
        self._is_met = np.ones(len(self._solution.duals), bool)

    def turn_to(self, order: GoalOrder) -> OpenChoice:
        self._order = order
        self._find_steps()
        steps = self._steps.programme
        matters = steps.cost.any(axis=1) | steps.curvature.any(axis=1)
        return OpenChoice(bool((matters & steps.movable()).any()))

    def offer_steps(self) -> BorderDeclaration:
        """Offer the market of the steps that keep all earlier goals, in place of the block."""
        if self._follow_block():
            self._find_steps()
        self.agent.offer_instead(self._offered, self._take_step)
        probabilities = self._steps.programme.probabilities
        declared = self.agent.amended.declaration
        total = np.zeros((1 + len(probabilities), len(declared.quantities)))
        return replace(
            declared, total=total, probabilities=probabilities, scales=self._order.scales
        )

    def cost_change(self) -> CostChange:
        """Leave out the costs of added columns that only break ties."""
        programme = self.agent.amended.programme
        new, old = (np.nan_to_num(one.values) for one in (self.agent.solution, self._solution))
        change = (programme.cost + programme.curvature * (new + old) / 2) * (new - old)
        is_own = np.arange(len(change))[:, None] < len(self.agent.amended.columns)
        return CostChange(programme.expected(change * (is_own | self._is_costly())))

    def keep_step(self, prices: OptimalPrices) -> None:
        """Go on from the agent's solution, on the face that is optimal for this goal too."""
        assert self._face is not None
        small, scales = self._steps, self._order.scales
        found = optimal_face(
            small.programme,
            self._found,
            FaceTolerance(scales.primal, scales.cost, prices.noise),
            self.agent.block.coupled,
            prices.multipliers,
        )
        # Presolve has turned some rows into bounds, and a column that those fix is held too.
        self._face.held[self._columns[small.columns]] |= found.held[:-1]
        self._face.tight[self._rows[small.rows]] |= found.tight
        self._solution = self.agent.solution
        self._is_met[self._rows] = True

    def undo_step(self) -> None:
        """Give the agent the solution from before the goal."""
        self._follow_block()
        self.agent.iterate = self._solution
        self.agent.adopt_iterate()

    def _find_steps(self) -> None:
        block, order = self.agent.amended, self._order
        goals, scales = ScheduleGoals(block, order.kept, order.scales), order.scales
        part, rows, columns, is_held = _part_that_matters(block, goals.held(order.goal), order.goal)
        point, given = np.nan_to_num(self._solution.values), block.subproblem
        if self._face is None:
            found = optimal_face(
                part,
                Solution(point[columns], self._solution.duals[rows]),
                FaceTolerance(scales.primal, scales.cost, self._prices.noise),
                columns.searchsorted(given.coupled),
                self._prices.multipliers,
                is_held,
            )
            self._face = Face(
                np.zeros(point.shape, bool), np.zeros_like(self._solution.duals, bool)
            )
            self._face.held[columns], self._face.tight[rows] = found.held, found.tight
        face = Face(self._face.held[columns] | is_held[:, None], self._face.tight[rows])
        steps = steps_on_face(part, point[columns], face, self._is_met[rows])

        objective = goals.objective(order.goal, point)
        cost, curvature = objective.gradient[columns], objective.curvature[columns]
        count = int(np.sum(steps.movable() & (cost.any(axis=1) | curvature.any(axis=1))))
        floor = min(_CONSTANT * self._prices.noise, 1.0) * scales.primal * scales.cost
        stages = slice(1 if order.goal.holds_real_time else None)
        border = [columns.searchsorted(one[:, stages]) for one in (given.coupled, given.references)]
        self._steps = small = ReducedSteps.of(
            replace(steps, cost=cost, curvature=curvature),
            np.concatenate(border, axis=None),
            abs(objective.value) + floor * max(count, 1),
            order.goal.holds_real_time,
        )
        self._rows, self._columns = rows, columns
        coupled, references = (small.columns.searchsorted(one) for one in border)
        balances = block.balances[rows][small.rows]
        self._offered = Subproblem(
            small.programme, coupled, references=references, balances=balances
        )

    def _take_step(self, found: Solution) -> Solution:
        self._found, values = found, self._solution.values.copy()
        step, is_known = self._steps.expand(found.values), np.isfinite(values[self._columns])
        if self._order.goal.holds_real_time:
            is_known |= ~self._steps.original.columns.second_stage[:, None]
        else:
            is_known[:] = True
        moved = np.nan_to_num(values[self._columns]) + step
        values[self._columns] = np.where(is_known, moved, np.nan)
        return replace(self._solution, values=values)

    def _is_costly(self) -> np.ndarray:
        """Mark the columns whose cost is more than noise."""
        cost = self.agent.amended.programme.cost
        return np.abs(cost) > self._prices.noise * self._order.scales.cost

    def _follow_block(self) -> bool:
        """Renumber all if the block has grown. An added column with a real cost stays at 0."""
        block = self.agent.amended
        if all(map(np.array_equal, block.identities, self._identities)):
            return False
        assert self._face is not None
        columns, rows = block.positions_in(self._identities)
        held = np.where(columns[:, None] >= 0, self._face.held[columns], self._is_costly())
        self._face = Face(held, self._face.tight[rows] & (rows[:, None] >= 0))
        self._is_met = self._is_met[rows] & (rows >= 0)
        self._solution = block.carried_over(self._solution, self._identities)
        self._identities = block.identities
        return True


def _part_that_matters(
    block: MarketBlock, is_held: np.ndarray, goal: Goal
) -> tuple[Programme, np.ndarray, np.ndarray, np.ndarray]:
    """Return the part of a block that limits the steps, its rows and columns, and which are held.

    With real time held, that is the day-ahead stage and the real-time rows that limit it. A
    real-time column that occurs in no other row, such as an activation, follows the schedule.
    """
    programme, coupled = block.programme, block.subproblem.coupled
    entries, later = programme.entries, programme.columns.second_stage
    if not goal.holds_real_time:
        return programme, np.arange(len(programme.rows)), np.arange(len(later)), is_held
    is_held = is_held | (later & (np.bincount(entries.column, minlength=len(later)) > 1))
    is_held[entries.column[(entries.value != entries.value[:, :1]).any(axis=1)]] = True
    is_held[coupled[:, 1:]] = True
    matters = ~programme.rows.second_stage
    matters[entries.row[~(later | is_held)[entries.column]]] = True
    entries, is_used = entries[matters[entries.row]], ~later
    is_used[entries.column] = is_used[coupled] = True
    rows, columns = np.flatnonzero(matters), np.flatnonzero(is_used)
    part, index = programme.restricted(rows, columns, entries), programme.time_index
    index = index and TimeIndex(index.columns[columns], index.rows[rows], index.length)
    return replace(part, time_index=index), rows, columns, is_held[columns]
