"""Clearing a block in rounds: after each, the rows that an outage would break are added."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd.data.options import Rules
from pypsa_ocd.engine.agent import Acceptance, Amendment, AreaAgent
from pypsa_ocd.engine.method_runner import MethodRunner, SolveRequest
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.extensions.commitment.area import StatusFixings, StatusMode
from pypsa_ocd.extensions.security.coordinator import ContingencyCoordinator
from pypsa_ocd.extensions.security.messages import TOLERANCE, ScreeningTolerance
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.messenger import Ask
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.runtime.hosts import BaseMessenger

Entry = tuple[str, int]  # an area, and an entry of its statuses
_REACH = 1e3  # typical powers; a control's limit beyond that is added only once it is broken
_SURELY = 10.0  # times an unfinished iterate's error
_FOR_FEW_ROWS = 1e-3  # the barrier from which a round starts that has added few
_ROUGH = 1e-5  # the error of a clearing that only leads to another


@dataclass
class ContingencyScreening:
    """Serves one block, whose `base` border the areas have declared."""

    messenger: BaseMessenger
    attempts: MethodRunner
    progress: Progress
    rules: Rules
    desk: ContingencyCoordinator | None
    base: Border

    def __post_init__(self) -> None:
        self._scales = self.base.scales.power, self.base.typical_price
        if self.desk:
            self.desk.begin(_REACH * self.base.scales.power)

    def fixing(self, statuses: Mapping[Entry, float], aim: StatusMode) -> dict[str, StatusFixings]:
        """Return each area's order to fix some statuses."""
        orders = {}
        for area in self.messenger.areas:
            own = {entry: value for (owner, entry), value in statuses.items() if owner == area}
            orders[area] = StatusFixings(
                *self._scales, aim, np.fromiter(own, int), np.fromiter(own.values(), float)
            )
        return orders

    def clear(
        self,
        fixing: Mapping[str, StatusFixings] | None = None,
        rough: bool = False,
        barrier: float | None = None,
    ) -> Run:
        """Clear a market that must have a solution, and else raise the error that says why."""
        if fixing and not self._fix(fixing):
            self.messenger.tell_all(AreaAgent.protest, Ask())
        return self._secure(SolveRequest(self.base, barrier=barrier), rough)

    def attempt(self, fixing: Mapping[str, StatusFixings], aim: StatusMode) -> Run | None:
        """Clear a market that may have none. Return None if an area sees that by itself."""
        if not self._fix(fixing):
            return None
        task = SolveRequest(self.base, tentative=True, unhurried=aim == StatusMode.ROUNDED)
        return self._secure(task, rough=aim == StatusMode.NUDGED)

    def keep(self) -> None:
        """Make the last run's solution the block's."""
        self.messenger.tell_all(AreaAgent.keep, Acceptance(self.base.scales.power))

    def halt(self) -> Status | None:
        """Tell whether the user wants no further run, and why."""
        return self.attempts.halt()

    def _fix(self, fixing: Mapping[str, StatusFixings]) -> bool:
        return all(own.possible for own in self.messenger.tell(AreaAgent.fix, fixing).values())

    def _secure(self, task: SolveRequest, rough: bool) -> Run:
        """Clear until the market is secure, or a run does not converge."""
        earlier, is_enough = None, False

        def review(error: float) -> bool:
            nonlocal is_enough
            is_broken = self._is_broken(error)
            is_enough = rough and error <= _ROUGH and not is_broken
            return is_broken or is_enough

        while True:
            run = self.attempts.clear(replace(self._amended(task), review=review))
            run = earlier = run.after(earlier) if earlier else run
            if is_enough:
                return run.end(Status.CONVERGED)
            if run.status != Status.SUPERSEDED and not (run.status.converged and self._is_broken()):
                return run
            if not task.unhurried and (halted := self.halt()):
                return run.end(halted)
            is_alike = run.status.converged and self.desk and self.desk.has_added_few
            task = replace(task, barrier=_FOR_FEW_ROWS if is_alike else None)

    def _amended(self, task: SolveRequest) -> SolveRequest:
        if not (self.desk or self.rules.risk):
            return task
        areas, duties = self.messenger.areas, self.desk.duties() if self.desk else {}
        leads = areas[0] if len(areas) > 1 else None
        orders = {area: Amendment(*self._scales, duties.get(area), leads) for area in areas}
        outages = sum(len(own.outages) for own in duties.values())
        if pairs := sum(len(own.pairs.limit) for own in duties.values()):
            self.progress.phase(f"holding {pairs:,} limits after {outages:,} outages")
        return replace(
            task, border=Border(self.messenger.tell(AreaAgent.amend, orders)), guarded=outages > 0
        )

    def _is_broken(self, error: float | None = None) -> bool:
        """Screen the areas' result, or else the iterate of a run that still has an `error`."""
        if self.desk is None:
            return False
        tolerance = self.base.scales.power * (TOLERANCE if error is None else _SURELY * error)
        if error is not None:
            self.messenger.look(latest=True)
        review = ScreeningTolerance(tolerance, running=error is not None)
        return self.desk.screen(self.messenger.tell_all(AreaAgent.review, review), review)
