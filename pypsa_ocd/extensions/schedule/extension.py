"""After a block is cleared, further runs choose among its optimal solutions, goal by goal."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_ocd.data.spans import Span
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.schedule.area import AreaSchedule, GoalOrder, OptimalPrices
from pypsa_ocd.extensions.schedule.goals import Goal
from pypsa_ocd.extensions.schedule.settings import ScheduleSettings
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.run import Run

_LEAST_NOISE = 1e-5  # of a typical price; a smaller dual may come from a mere tie-breaking cost
_LEAST_ERROR = 2e-7  # the relative rise of the market's cost that is always accepted
_NOT_REACHED = {
    Goal.WINDOW_EDGE: "Storage may end a window lower than it could at the same cost",
    Goal.SECONDARY_COST: "Redispatch may move more than it must at the same cost",
    Goal.LEAST_COST: "The day-ahead schedule is optimal, but may not be the cheapest such schedule",
    Goal.NEAR_EXPECTATION: "Day-ahead flows and wind may lie far from their expected values",
}


@dataclass(frozen=True)
class ScheduleExtension(ScheduleSettings, Extension):
    """The cost, the prices and the history stay those of the first clearing.

    A caller may name other `goals` than those that suit the market.
    """

    goals: tuple[Goal, ...] | None = field(default=None, compare=False)

    def wrap(self, inner: Loop) -> Loop:
        goals = (Goal.WINDOW_EDGE,) * bool(inner.clearing.options.window)
        goals += (Goal.LEAST_COST, Goal.NEAR_EXPECTATION) * bool(inner.clearing.size.scenarios)
        return ScheduleChoice(inner, goals if self.goals is None else self.goals)


class ScheduleChoice(Loop):
    """Pursues the goals before a solution is accepted. Inner loops keep all their rows."""

    def __init__(self, inner: Loop, goals: tuple[Goal, ...]) -> None:
        super().__init__(inner)
        self._areas, self._goals = self.clearing.areas.attach(AreaSchedule), goals

    def open(self, span: Span) -> None:
        self._kept = span.kept
        self.inner.open(span)

    def accept(self, run: Run) -> Run:
        if self._goals and run.status.converged:
            self._areas.call(AreaSchedule.begin, _prices(run))
            for goal in self._goals:
                order = GoalOrder(goal, self._kept, run.border.scales)
                replies = self._areas.call(AreaSchedule.turn_to, order).values()
                if any(reply.can_move for reply in replies) and (why := self._pursue(goal, run)):
                    self._areas.call(AreaSchedule.undo_step)
                    self.clearing.progress.announce(
                        f"{_NOT_REACHED[goal]}: the run that was to choose {why}. The cost and "
                        "the prices are not affected."
                    )
                    break
        return self.inner.accept(run)

    def _pursue(self, goal: Goal, first: Run) -> str | None:
        """Move the areas to the best solution for a goal, or else say why not."""

        def offer(border: Border) -> Border:
            return border.redeclared(self._areas.call(AreaSchedule.offer_steps))

        stages = slice(1 if goal.holds_real_time else None)
        method = first.settings.for_further_run(np.abs(first.best_mismatch[stages]).max(initial=0))
        run = self.inner.solve(SolveRequest(tentative=True, substitute=offer, method=method))
        if not run.status.converged:
            return f"ended as '{run.status}'"

        rise = sum(change.amount for change in self._areas.call(AreaSchedule.cost_change).values())
        error = max(first.accuracy, first.settings.cost_tolerance, _LEAST_ERROR)
        if rise > error * first.border.scales.size_of(first.cost):
            return f"would have raised the cost by {rise:.3g}"
        self._areas.call(AreaSchedule.keep_step, _prices(run))

        # The steps add their own mismatch to that of the solution that they start from.
        position = {quantity: i for i, quantity in enumerate(run.border.quantities)}
        shared = [i for i, quantity in enumerate(first.border.quantities) if quantity in position]
        added = run.best_mismatch[:, [position[first.border.quantities[i]] for i in shared]]
        first.best_mismatch = first.best_mismatch.copy()
        first.best_mismatch[stages, shared] += added
        return None


def _prices(run: Run) -> dict[str, OptimalPrices]:
    border = run.border
    noise = max(run.settings.price_error(run) / border.typical_price, _LEAST_NOISE)
    multipliers = border.share_out(run.multipliers)
    return {area: OptimalPrices(values, noise) for area, values in multipliers.items()}
