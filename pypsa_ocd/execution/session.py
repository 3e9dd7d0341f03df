"""One clearing from start to end: agree on the terms, then clear block after block."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_ocd.areas.terms import check_agreement
from pypsa_ocd.errors import InputError
from pypsa_ocd.execution.crew import Crew
from pypsa_ocd.execution.diagnosis import Diagnosis
from pypsa_ocd.execution.operator import Operator, Origin, Plan, Settle
from pypsa_ocd.execution.progress import Progress
from pypsa_ocd.execution.recasting import Form
from pypsa_ocd.execution.sizing import Extent, MisfitError, admission
from pypsa_ocd.inputs.big_m import agree_on_big_m
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.choice import Method, name_of, run_method
from pypsa_ocd.methods.newton import Newton
from pypsa_ocd.methods.ocd import OCD
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.methods.team import Ask

_BETTER_THAN_OCD = 1e-4  # a relative error that `ocd` could not be trusted to improve on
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
        big_m = {}
        if any(own.big_m for own in terms.values()):
            big_m = agree_on_big_m(self.crew.tell_all(Operator.disclose, Ask()).values())
        self.progress.phase("building the market")
        for _ in range(extent.snapshots // extent.together):
            border = Border(self.crew.tell_all(Operator.declare, Plan(extent.coupled, big_m)))
            if border.origin.any():
                origins = {a: Origin(own) for a, own in border.share_out(border.origin).items()}
                self.crew.tell(Operator.count_from, origins)
            with np.errstate(all="ignore"):
                self.runs.append(self._best_of(methods, border))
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
        is_large = self._extent.variables >= _WORTH_NEWTON
        return [Newton(), Central()] if is_large else [Central(), Newton()]

    def _fitting(self, methods: list[Method]) -> list[Method]:
        """Keep those for which there is memory."""
        misfits = [self.crew.misfit(self._extent, method) for method in methods]
        if all(misfits):
            raise InputError(f"The market is too large for memory: {misfits[0]}.")
        if misfits[0]:
            self._give_way(f"'newton' does not fit in memory: {misfits[0]}")
        return [method for method, misfit in zip(methods, misfits, strict=True) if not misfit]

    def _best_of(self, methods: list[Method], border: Border) -> Run:
        """Try each method until one converges. The areas keep the most accurate result."""
        best: Run | None = None
        for method in methods:
            is_last = method is methods[-1]
            try:
                best = self._attempt(method, border, best, is_last)
            except MisfitError as error:
                if is_last and best is None:
                    raise InputError(
                        f"{error}. Use method='ocd' (--method ocd), or fewer scenarios or ties."
                    ) from None
                self._give_way(str(error))
                continue
            is_near = not self._alone and best.accuracy <= _BETTER_THAN_OCD
            if is_last or is_near or best.status.converged or best.status.halted:
                break
            self._give_way("'newton' stopped short of its tolerance")
        assert best is not None
        if best.status == Status.FAILED:
            raise RuntimeError(
                f"'{best.method}' found no solution ({best.words or 'singular system'}), though "
                "the market was found neither infeasible nor unbounded. Try another (method=, "
                "--method)."
            )
        return best

    def _attempt(self, method: Method, border: Border, best: Run | None, is_last: bool) -> Run:
        """Run a method, and raise if it finds the market infeasible or unbounded."""
        slower = np.inf if is_last else _SLOWER_THAN_CLARABEL if self._alone else _SLOWER_THAN_OCD
        admit = admission(slower * self._extent.variables)

        def improve(best: Run | None) -> tuple[Run, Run]:
            run = Run(
                "central" if self._alone else name_of(method), self.crew, border, self.progress
            )
            run_method(method, run, self._voll, admit)
            if self._alone and run.status.converged:
                run.end(Status.OPTIMAL)
            if best is not None and not _is_better(run, best):
                self.crew.tell_all(Operator.close, Ask())
                return best.end(run.status) if run.status.halted else best, run
            self.crew.tell_all(Operator.settle, Settle(run.latest_is_best))
            return run if best is None else run.after(best), run

        best, run = improve(best)
        if run.suspect:
            self.progress.phase("looking for what keeps the market from clearing")
            diagnosis = Diagnosis(self.crew, border, type(method), self._voll)
            if not run.was_feasible:
                diagnosis.check_feasible()
            diagnosis.check_bounded()
            if not run.was_feasible:  # limits may contradict each other by a file's rounding
                diagnosis.recast(Form.LOOSENED)
                best, _ = improve(best)
            diagnosis.recast(Form.OWN)
        return best

    def _give_way(self, reason: str) -> None:
        if not self._alone:
            self.progress.announce(f"{reason}. So 'auto' goes on with 'ocd'.")


def _is_better(run: Run, other: Run) -> bool:
    if run.status == Status.FAILED or other.status == Status.FAILED:
        return run.status != Status.FAILED
    return run.status.converged or run.accuracy < other.accuracy
