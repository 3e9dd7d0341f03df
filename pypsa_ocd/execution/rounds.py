"""Clearing a block in rounds: after each, the rows that an outage would break are added."""

from pypsa_ocd.execution.attempts import Attempts, Task
from pypsa_ocd.execution.crew import Crew
from pypsa_ocd.execution.operator import Amend, Operator
from pypsa_ocd.execution.progress import Progress
from pypsa_ocd.inputs.rules import Rules
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.security.desk import Desk
from pypsa_ocd.security.messages import TOLERANCE, Review

_REACH = 1e3  # typical powers; a control's limit beyond that is added only once it is broken
_SURELY = 10.0  # times an unfinished iterate's error


class Rounds:
    """Serves one block, whose `base` border the areas have declared."""

    def __init__(
        self,
        crew: Crew,
        attempts: Attempts,
        progress: Progress,
        rules: Rules,
        desk: Desk | None,
        base: Border,
    ) -> None:
        self._crew, self._attempts, self._progress = crew, attempts, progress
        self._rules, self._desk, self._base = rules, desk, base
        if desk:
            desk.begin(_REACH * base.scales.power)

    def clear(self) -> Run:
        """Clear until the market is secure, or a run does not converge."""
        run = self._attempts.clear(self._task())
        while run.status == Status.SUPERSEDED or (run.status.converged and self._is_broken()):
            if halted := self._attempts.halt():
                return run.end(halted)
            run = self._attempts.clear(self._task()).after(run)
        return run

    def _task(self) -> Task:
        if not (self._desk or self._rules.risk):
            return Task(self._base)
        areas, duties = self._crew.areas, self._desk.duties() if self._desk else {}
        scales = self._base.scales.power, self._base.typical_price
        leads = areas[0] if len(areas) > 1 else None
        orders = {area: Amend(*scales, duties.get(area), leads) for area in areas}
        outages = sum(len(own.outages) for own in duties.values())
        if pairs := sum(len(own.pairs.limit) for own in duties.values()):
            self._progress.phase(f"holding {pairs:,} limits after {outages:,} outages")
        return Task(Border(self._crew.tell(Operator.amend, orders)), self._is_broken, outages > 0)

    def _is_broken(self, error: float | None = None) -> bool:
        """Screen the areas' result, or else the iterate of a run that still has an `error`."""
        if self._desk is None:
            return False
        tolerance = self._base.scales.power * (TOLERANCE if error is None else _SURELY * error)
        review = Review(tolerance, running=error is not None)
        return self._desk.screen(self._crew.tell_all(Operator.review, review), tolerance)
