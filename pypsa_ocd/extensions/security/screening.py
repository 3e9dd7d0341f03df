"""Solves one block of snapshots, adding violated N-1 constraints until none is left."""

from dataclasses import replace
from itertools import chain

import numpy as np

from pypsa_ocd.data.spans import Span
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.diagnosis import Diagnosis
from pypsa_ocd.engine.lazy_rows import LazyRows, ScreeningTolerance
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.security import messages
from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.coordinator import ContingencyCoordinator
from pypsa_ocd.extensions.security.memory import MemoryBudget
from pypsa_ocd.methods.run import Run

_LARGEST_MARGIN = 1e3  # typical powers; a control's limit beyond that is added only if violated


class ContingencyScreening(Loop, LazyRows):
    """After each run the areas screen all outages, and the violated pairs join the next run."""

    step, tolerance = "security round", messages.TOLERANCE

    def __init__(self, inner: Loop) -> None:
        super().__init__(inner)
        self.clearing.progress.phase("finding what each outage does")
        self._areas = self.clearing.areas.attach(AreaSecurity, threaded=True)
        self._budget = MemoryBudget(self.clearing)
        self._coordinator = ContingencyCoordinator(self._areas, self._budget)

    def open(self, span: Span) -> None:
        self.inner.open(span)
        self._snapshots = len(span.solved)
        self._coordinator.begin(self._snapshots, _LARGEST_MARGIN * self.clearing.typical.power)

    def enforce_all(self) -> None:
        self._budget.admit_all_pairs()
        self._coordinator.begin(self._snapshots, np.inf)
        self._coordinator.enforce_all()
        self._assign()
        self.inner.enforce_all()

    def solve(self, request: SolveRequest) -> Run:
        """Solve until the market is secure, or a run does not converge."""
        self._is_far_off = False
        request = replace(request, amend=True)
        return self.solve_in_rounds(request, self.clearing.runner, self.clearing.typical.power)

    def solve_round(self, request: SolveRequest) -> Run:
        """Start afresh after a round without any outage, whose solution is far from secure."""
        request = replace(request, barrier=None) if self._is_far_off else request
        self._is_far_off = not self._assign()
        if self._is_far_off:
            return self.inner.solve(request)
        run = self.inner.solve(replace(request, diagnoses=(*request.diagnoses, self._diagnose)))
        charges = self._areas.call(AreaSecurity.move_charge).values()
        run.deduct(sum(charge.cost for charge in charges))
        return run

    def add_violated(self, order: ScreeningTolerance) -> float:
        return self._coordinator.screen(order)

    def accept(self, run: Run) -> Run:
        """Find the actions once more, if an outer loop has gone back to an earlier solution."""
        replies = self._areas.call(AreaSecurity.review_status).values()
        if run.status.converged and not all(reply.is_screened for reply in replies):
            self.add_violated(
                ScreeningTolerance(self.tolerance * self.clearing.typical.power, False)
            )
        return self.inner.accept(run)

    def _assign(self) -> bool:
        """Send the areas the pairs to enforce, and tell whether any outage is enforced."""
        assigned = self._coordinator.assign()
        self._budget.admit_rows(assigned)
        self._areas.call(AreaSecurity.assign_pairs, assigned)
        outages = sum(len(area.outages) for area in assigned.values())
        if pairs := sum(len(area.pairs.limit) for area in assigned.values()):
            self.clearing.progress.phase(f"holding {pairs:,} limits after {outages:,} outages")
        return outages > 0

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        """Raise an InfeasibleError if it is the N-1 constraints that make the market infeasible."""
        threshold = diagnosis.solve(self._areas.call(AreaSecurity.relax, self.clearing.typical))
        found = self._areas.call(AreaSecurity.violations, threshold) if threshold else {}
        violations = sorted(chain(*found.values()), key=lambda violation: -violation.amount)
        texts, are_ratings, names = [], True, self._areas.names
        for worst in violations[: messages.VIOLATIONS_SHOWN]:
            what, is_rating = f"{worst.amount:.6g} MW of its flow have no other way", False
            if worst.limit >= 0:  # only a limit's own area can name it
                area = names[worst.limit % len(names)]
                query = messages.LimitQuery(worst.limit, worst.amount)
                reply = self._areas.call(AreaSecurity.describe, {area: query})[area]
                what, is_rating = reply.what, reply.is_rating
            are_ratings &= is_rating
            texts.append(f"{worst.when}: after the outage of {worst.outage}, {what}")
        advice = (
            "To accept overloads at a price, give Security a penalty (penalty=, --penalty)."
            if are_ratings
            else "A penalty (penalty=, --penalty) lifts only ratings; name other outages "
            "(outages=, --outages)."
        )
        if problems := "; ".join(dict.fromkeys(texts)):
            raise InfeasibleError(f"The market is insecure {problems}. {advice}")
