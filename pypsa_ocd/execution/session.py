"""One clearing from start to end: agree on the terms, then clear block after block."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pypsa_ocd.areas.terms import check_agreement
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.execution.crew import Crew
from pypsa_ocd.execution.operator import Diagnose, Operator, Plan, Settle
from pypsa_ocd.execution.progress import Progress
from pypsa_ocd.execution.shortfall import explain
from pypsa_ocd.execution.sizing import Extent, MisfitError, admission
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.choice import Method, name_of, run_method
from pypsa_ocd.methods.newton import Newton
from pypsa_ocd.methods.ocd import OCD
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.methods.team import Ask
from pypsa_ocd.solvers.backends import Ending

_LEAST_SHORTFALL = 1e-4  # MW; less is the noise of an interior-point solution
# A diagnosis needs three digits. `ocd` cannot see less than its tolerance on flows.
_DIAGNOSIS: dict[type, Method] = {
    Central: Central(),
    Newton: Newton(),
    OCD: OCD(flow_tolerance=0.01),
}
_TRUSTED_ERROR = {Central: 0.0, Newton: 1e-5, OCD: 10.0}
# For one area, newton's solver beats Clarabel from so many variables on. It loses to Clarabel,
# and among several areas to `ocd`, if a step takes more than so many operations per variable.
_WORTH_NEWTON, _SLOWER_THAN_CLARABEL, _SLOWER_THAN_OCD = 5_000, 3e5, 1e7


@dataclass
class Session:
    """Clears with a `method`, or with "auto" if it is None, and keeps a run per block."""

    crew: Crew
    method: Method | None
    progress: Progress
    runs: list[Run] = field(default_factory=list)

    def clear(self) -> "Session":
        """Clear all snapshots. The areas then hold their results."""
        self.terms = terms = self.crew.tell_all(Operator.introduce, Ask())
        check_agreement(terms)
        self._voll = next(iter(terms.values())).market["voll"]
        self._extent = extent = Extent.of(terms)
        methods = self._fitting(self._candidates())
        self.progress.phase("building the market")
        for _ in range(extent.snapshots // extent.together):
            border = Border(self.crew.tell_all(Operator.declare, Plan(extent.coupled)))
            with np.errstate(all="ignore"):
                run = self._first_that_converges(methods, border)
            if run.status == Status.FAILED:
                raise _failure(run)
            self.runs.append(run)
        self.progress.phase("collecting the results")
        return self

    @property
    def _alone(self) -> bool:
        """Whether "auto" has one area, and so chooses only among central solvers."""
        return self.method is None and len(self.crew.areas) == 1

    def _candidates(self) -> list[Method]:
        """Return the methods to try in turn. Several areas never fall back to a central solve."""
        if self.method is not None:
            return [self.method]
        if not self._alone:
            return [Newton(), OCD()]
        return [Newton(), Central()] if self._extent.variables >= _WORTH_NEWTON else [Central()]

    def _fitting(self, methods: list[Method]) -> list[Method]:
        """Keep those for which there is memory."""
        misfits = [self.crew.misfit(self._extent, method) for method in methods]
        if all(misfits):
            raise InputError(f"The market is too large for memory: {misfits[0]}.")
        if misfits[0]:
            self._give_way(f"'newton' does not fit in memory: {misfits[0]}")
        return [method for method, misfit in zip(methods, misfits, strict=True) if not misfit]

    def _first_that_converges(self, methods: list[Method], border: Border) -> Run:
        method, *others = methods
        work = (_SLOWER_THAN_CLARABEL if self._alone else _SLOWER_THAN_OCD) if others else np.inf
        try:
            first = self._run(method, border, admission(work * self._extent.variables))
        except MisfitError as error:
            if not others:
                raise InputError(
                    f"{error}. Use method='ocd', or fewer scenarios or ties."
                ) from None
            self._give_way(str(error))
            return self._first_that_converges(others, border)
        self.crew.tell_all(Operator.settle, Settle(first.latest_is_best))
        is_final = not others or first.status.converged or first.status.halted
        if first.suspect and (is_final or not self._alone):
            self._diagnose(type(method), border)
        if is_final:
            return first
        self._give_way("'newton' stopped short of its tolerance")
        return self._first_that_converges(others, border).after(first)

    def _give_way(self, reason: str) -> None:
        if not self._alone:
            self.progress.announce(f"{reason}. So 'auto' goes on with 'ocd'.")

    def _run(self, method: Method, border: Border, admit: Callable[..., None]) -> Run:
        run = Run("central" if self._alone else name_of(method), self.crew, border, self.progress)
        run_method(method, run, self._voll, admit)
        return run.end(Status.OPTIMAL) if self._alone and run.status.converged else run

    def _diagnose(self, kind: type[Method], border: Border) -> None:
        """Raise an InfeasibleError if the relaxed market, cleared the same way, breaks a row."""
        self.progress.phase("looking for what makes the market infeasible")
        self.crew.tell_all(Operator.relax, Ask())
        run = Run("", self.crew, border, Progress())
        run_method(_DIAGNOSIS[kind], run, self._voll, lambda _: None)
        noise = max(_LEAST_SHORTFALL, 3 * np.abs(run.best_mismatch).max(initial=0))
        found = self.crew.tell_all(Operator.diagnose, Diagnose(run.latest_is_best, noise))
        shortfalls = [shortfall for own in found.values() for shortfall in own]
        if shortfalls and run.status != Status.FAILED and run.best_error <= _TRUSTED_ERROR[kind]:
            raise explain(shortfalls)


def _failure(run: Run) -> Exception:
    if run.words.startswith(Ending.UNBOUNDED) or "unbounded" in run.words:
        return InputError(
            "The market is unbounded: its cost can fall without end. Look for a negative cost on "
            "an asset that is extendable or has no limit."
        )
    if run.words.startswith(Ending.INFEASIBLE):
        return InfeasibleError(f"The market is infeasible, by less than {_LEAST_SHORTFALL:g} MW.")
    return RuntimeError(
        f"'{run.method}' found no solution ({run.words or 'singular system'}). "
        "Try another method, or the default solver."
    )
