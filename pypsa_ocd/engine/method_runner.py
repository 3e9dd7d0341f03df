"""Solving the block that the areas offer: by the user's method, or by those that "auto" tries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pypsa_ocd.engine.agent import AreaAgent, WarmStartBarrier
from pypsa_ocd.engine.diagnosis import Diagnosis
from pypsa_ocd.engine.infeasibility import DiagnosticForm
from pypsa_ocd.engine.progress import Progress, RunMonitor
from pypsa_ocd.engine.sizing import ProblemSize, TooLargeError, admission
from pypsa_ocd.errors import InputError
from pypsa_ocd.methods import method_name
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.newton import Newton
from pypsa_ocd.methods.ocd import OCD
from pypsa_ocd.methods.run import Method, Run, Status
from pypsa_ocd.optim.residuals import TOLERANCE, block_error
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime.executor import Executor

_BETTER_THAN_OCD = 1e-4  # a relative error that `ocd` could not be trusted to improve on
# For one area, newton's solver beats Clarabel from so many variables on. It loses to Clarabel,
# and among several areas to `ocd`, if a step takes more than so many operations per variable.
_WORTH_NEWTON, _SLOWER_THAN_CLARABEL, _SLOWER_THAN_OCD = 5_000, 3e5, 1e7


class NoSolutionError(RuntimeError):
    """Every method failed on a market that was found neither infeasible nor unbounded."""


@dataclass(frozen=True, eq=False)
class SolveRequest:
    """How to solve a block once. Each loop may add to it on the way in.

    Attributes
    ----------
    amend
        Whether the areas first add their extensions' rows.
    review
        Sees an unfinished run's error, and tells whether to drop the run. See `Monitor`.
    diagnoses
        Each raises an error if it can tell why the market is infeasible.
    tentative
        The block may well be infeasible, so it gets one method and no diagnosis.
    uninterrupted, rough
        Whether to finish even after the time limit; whether five digits will do.
    barrier
        The block differs little from the last, so try to start from that solution with this.
    provisional, statuses_fixed
        Whether an outer loop will solve again, so that a search need only keep its best solution
        and no inner loop finishes it; whether that loop has fixed the statuses of all units.
    substitute, method
        Has the areas offer another market in place of the block, and returns its border; and the
        method for that. Such a run is not shown, and always starts afresh.
    """

    amend: bool = False
    review: Callable[[float, Callable[[], None]], bool] = lambda *_: False
    diagnoses: tuple[Callable[[Diagnosis], None], ...] = ()
    tentative: bool = False
    uninterrupted: bool = False
    rough: bool = False
    barrier: float | None = None
    provisional: bool = False
    statuses_fixed: bool = False
    substitute: Callable[[Border], Border] | None = None
    method: Method | None = None


@dataclass(frozen=True)
class ResidualCheck:
    """From the only area: the relative `error` that a check of its iterate finds."""

    error: float


def check_residuals(agent: AreaAgent, scales: Scales) -> ResidualCheck:
    """At the only area: check its iterate, as a central solver's answer is checked."""
    return ResidualCheck(block_error(agent.block, agent.iterate, scales))


class MethodRunner:
    """Holds the `methods` to try in turn. Several areas never fall back to a central solve."""

    def __init__(
        self,
        areas: Executor,
        method: Method | None,
        progress: Progress,
        size: ProblemSize,
        can_split: bool,
    ) -> None:
        self._areas, self._progress, self._size = areas, progress, size
        # With one area, "auto" chooses only among central solvers.
        self._alone = method is None and len(areas.names) == 1
        methods = self._candidates() if method is None else [method]
        hosts = list(zip(areas.hosted, areas.free_bytes(), strict=True))
        misfits = [size.misfit_on(hosts, method, can_split) for method in methods]
        if all(misfits):
            raise InputError(f"The market is too large for memory: {misfits[0]}.")
        if misfits[0]:
            self._give_way(f"'newton' does not fit in memory: {misfits[0]}")
        self.methods = [one for one, misfit in zip(methods, misfits, strict=True) if not misfit]

    def solve(self, border: Border, request: SolveRequest) -> Run:
        """Try each method until one converges. The areas keep the most accurate solution."""
        best: Run | None = None
        methods = self.methods[:1] if request.tentative else self.methods
        methods = [request.method] if request.method else methods
        for method in methods:
            is_last = method is methods[-1]
            try:
                best = self._attempt(method, border, request, best, is_last)
            except TooLargeError as error:
                if is_last and best is None:
                    raise InputError(
                        f"{error}. Use method='ocd' (--method ocd), or fewer scenarios or ties."
                    ) from None
                self._give_way(str(error))
                continue
            is_near = not self._alone and best.accuracy <= _BETTER_THAN_OCD
            if is_last or is_near or _is_settled(best) or best.status.halted:
                break
            self._give_way("'newton' stopped short of its tolerance")
        assert best is not None
        if best.status == Status.FAILED and not request.tentative:
            raise NoSolutionError(
                f"'{best.method}' found no solution ({best.message or 'singular system'}), though "
                "the market was found neither infeasible nor unbounded. Try another (method=, "
                "--method)."
            )
        return best

    def halt(self) -> Status | None:
        """Tell whether the user wants no further run, and why."""
        return self._progress.halt(getattr(self.methods[0], "time_limit", None))

    def _candidates(self) -> list[Method]:
        if not self._alone:
            return [Newton(), OCD()]
        is_large = self._size.variables >= _WORTH_NEWTON
        return [Newton(), Central()] if is_large else [Central(), Newton()]

    def _attempt(
        self, method: Method, border: Border, request: SolveRequest, best: Run | None, is_last: bool
    ) -> Run:
        """Run a method, and raise if it finds the market infeasible or unbounded."""
        areas, name = self._areas, "central" if self._alone else method_name(method)
        slower = np.inf if is_last else _SLOWER_THAN_CLARABEL if self._alone else _SLOWER_THAN_OCD
        admit = admission(slower * self._size.variables, areas.free_bytes)
        monitor = RunMonitor(name, self._progress, admit, request.review, request.uninterrupted)
        monitor.is_shown = not request.substitute
        start = partial(self._run, method, border, monitor, self._alone and not request.substitute)
        if request.barrier and method.is_interior_point and not request.substitute:
            areas.call(AreaAgent.set_warm_start, WarmStartBarrier(request.barrier))
            run = start()
            areas.call(AreaAgent.set_warm_start, WarmStartBarrier(None))
            run = run if _is_settled(run) or run.status.halted else start().after(run)
        else:
            run = start()
        best = self._better(run, best)
        if run.suspect and not request.tentative:
            self._progress.phase("looking for what keeps the market from clearing")
            diagnosis = Diagnosis(areas, border, method)
            for check in () if run.was_feasible else (*request.diagnoses, Diagnosis.check_feasible):
                check(diagnosis)
            diagnosis.check_bounded()
            if not run.was_feasible:  # limits may contradict each other by a file's rounding
                diagnosis.recast(DiagnosticForm.LOOSENED)
                best = self._better(start(), best)
            diagnosis.recast(DiagnosticForm.OWN)
        return best

    def _run(self, method: Method, border: Border, monitor: RunMonitor, is_central: bool) -> Run:
        """Run a method. In place of a central solve, it is optimal if it passes the same check."""
        run = method.solve(self._areas, border, monitor)
        run.settings = method
        if not (is_central and run.status == Status.CONVERGED):
            return run
        (check,) = self._areas.call(check_residuals, border.scales).values()
        if check.error <= TOLERANCE:
            return run.end(Status.OPTIMAL)
        if check.error <= method.trusted_error:  # the check may overestimate the error
            return run
        run.accuracy, run.message = check.error, f"a relative error of {check.error:.0e}"
        return run.end(Status.STALLED)

    def _better(self, run: Run, best: Run | None) -> Run:
        """Return the better run. If that is the new one, the areas take its iterate."""
        if best is not None and not _is_better(run, best):
            return best.end(run.status) if run.status.halted else best
        self._areas.call(AreaAgent.adopt_iterate)
        return run if best is None else run.after(best, "another method")

    def _give_way(self, reason: str) -> None:
        if not self._alone:
            self._progress.announce(f"{reason}. So 'auto' goes on with 'ocd'.")


def _is_settled(run: Run) -> bool:
    return run.status.converged or run.status == Status.SUPERSEDED


def _is_better(run: Run, other: Run) -> bool:
    if run.status == Status.FAILED or other.status == Status.FAILED:
        return run.status != Status.FAILED
    return _is_settled(run) or run.accuracy < other.accuracy
