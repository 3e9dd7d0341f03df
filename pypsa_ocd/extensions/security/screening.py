"""Solves one block of snapshots, adding violated N-1 constraints until none is left."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from pypsa_ocd.data.snapshots import Span
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.diagnosis import Diagnosis
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.coordinator import ContingencyCoordinator
from pypsa_ocd.extensions.security.messages import (
    TOLERANCE,
    VIOLATIONS_SHOWN,
    LimitDescription,
    LimitQuery,
    ScreeningTolerance,
)
from pypsa_ocd.methods.run import Run, Status

_LARGEST_MARGIN = (
    1e3  # typical powers; a control's limit beyond that is added only once it is broken
)
_SURELY = 10.0  # times an unfinished iterate's error: a violation that will not vanish
_FOR_FEW_ROWS = 1e-3  # the barrier from which a round starts that has added few


class ContingencyScreening(Loop):
    """After each run the areas screen all outages, and the violated pairs join the next run."""

    def __init__(self, inner: Loop) -> None:
        super().__init__(inner)
        self.clearing.progress.phase("finding what each outage does")
        self._areas = self.clearing.areas.attach(AreaSecurity, threaded=True)
        self._coordinator = ContingencyCoordinator(self._areas)

    def open(self, span: Span) -> None:
        self.inner.open(span)
        self._coordinator.begin(_LARGEST_MARGIN * self.clearing.typical.power)

    def hold_all(self) -> None:
        self._coordinator.begin(np.inf)
        self._coordinator.hold_all()
        self._assign()
        self.inner.hold_all()

    def solve(self, request: SolveRequest) -> Run:
        """Solve until the market is secure, or a run does not converge."""
        earlier, request = None, replace(request, amend=True, review=self._review)
        while True:
            if self._assign():
                run = self.inner.solve(
                    replace(request, diagnoses=(*request.diagnoses, self._diagnose))
                )
                run.deduct(
                    sum(area.cost for area in self._areas.call(AreaSecurity.friction).values())
                )
            else:
                run = self.inner.solve(request)
            run = earlier = run.after(earlier) if earlier else run
            is_final = run.status.converged and not run.is_rough
            if run.status != Status.SUPERSEDED and not (
                is_final and self._is_violated(TOLERANCE, False)
            ):
                return run
            if not request.uninterrupted and (halted := self.clearing.runner.halt()):
                return run.end(halted)
            is_alike = is_final and self._coordinator.has_added_few
            request = replace(request, barrier=_FOR_FEW_ROWS if is_alike else None)

    def _assign(self) -> bool:
        """Hand the areas the pairs to enforce, and tell whether there is any outage among them."""
        assigned = self._coordinator.assign()
        self._areas.call(AreaSecurity.take_on, assigned)
        outages = sum(len(area.outages) for area in assigned.values())
        if pairs := sum(len(area.pairs.limit) for area in assigned.values()):
            self.clearing.progress.phase(f"holding {pairs:,} limits after {outages:,} outages")
        return outages > 0

    def _review(self, error: float, publish: Callable[[], None]) -> bool:
        publish()
        return self._is_violated(_SURELY * error, running=True)

    def _is_violated(self, tolerance: float, running: bool) -> bool:
        """Screen the areas' solution, or the iterate of a run, to a share of a typical power."""
        order = ScreeningTolerance(self.clearing.typical.power * tolerance, running)
        return self._coordinator.screen(self._areas.call(AreaSecurity.review, order), order)

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        """Raise an InfeasibleError if the market clears, but only if outages may break limits."""
        threshold = diagnosis.solve(self._areas.call(AreaSecurity.relax, self.clearing.typical))
        found = self._areas.call(AreaSecurity.breaches, threshold) if threshold else {}
        told, are_ratings, names = [], True, self._areas.names
        for worst in sorted(chain(*found.values()), key=lambda one: -one.amount)[:VIOLATIONS_SHOWN]:
            reply = LimitDescription(f"{worst.amount:.6g} MW of its flow have no other way", False)
            if worst.limit >= 0:  # only a limit's own area can name it
                query = {names[worst.limit % len(names)]: LimitQuery(worst.limit, worst.amount)}
                (reply,) = self._areas.call(AreaSecurity.describe, query).values()
            are_ratings &= reply.is_rating
            told.append(f"{worst.when}: after the outage of {worst.outage}, {reply.what}")
        advice = (
            "To accept overloads at a price, give Security a penalty (penalty=, --penalty)."
            if are_ratings
            else "A penalty (penalty=, --penalty) lifts only ratings; name other outages "
            "(outages=, --outages)."
        )
        if told:
            raise InfeasibleError(
                f"The market is insecure {'; '.join(dict.fromkeys(told))}. {advice}"
            )
