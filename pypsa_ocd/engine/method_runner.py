"""Clearing the block that the areas hold: by the user's method, or by those that "auto" tries."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.engine.agent import AreaAgent, WarmStartBarrier
from pypsa_ocd.engine.diagnosis import Diagnosis
from pypsa_ocd.engine.diagnostic_forms import DiagnosticForm
from pypsa_ocd.engine.progress import Progress, UninterruptedProgress
from pypsa_ocd.engine.sizing import ProblemSize, TooLargeError, admission
from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central
from pypsa_ocd.methods.choice import Method, name_of, run_method
from pypsa_ocd.methods.messenger import Ask
from pypsa_ocd.methods.newton import Newton
from pypsa_ocd.methods.ocd import OCD
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.runtime.hosts import BaseMessenger

_BETTER_THAN_OCD = 1e-4  # a relative error that `ocd` could not be trusted to improve on
# For one area, newton's solver beats Clarabel from so many variables on. It loses to Clarabel,
# and among several areas to `ocd`, if a step takes more than so many operations per variable.
_WORTH_NEWTON, _SLOWER_THAN_CLARABEL, _SLOWER_THAN_OCD = 5_000, 3e5, 1e7


@dataclass(frozen=True, eq=False)
class SolveRequest:
    """A block's border, and what may `review` a run's iterate, given its error, and end the run.

    A `guarded` block has rows for outages. A `tentative` one may well be infeasible, so it gets one
    method and no diagnosis. An `unhurried` one is cleared even after the time limit. One with a
    `barrier` differs little from the last, so `newton` first tries to start from that solution.
    """

    border: Border
    review: Callable[[float], bool] | None = None
    guarded: bool = False
    tentative: bool = False
    unhurried: bool = False
    barrier: float | None = None


class MethodRunner:
    """Holds the methods to try in turn. Several areas never fall back to a central solve."""

    def __init__(
        self,
        messenger: BaseMessenger,
        method: Method | None,
        progress: Progress,
        extent: ProblemSize,
        voll: float,
    ) -> None:
        self._messenger, self._progress, self._extent, self._voll = (
            messenger,
            progress,
            extent,
            voll,
        )
        # With one area, "auto" chooses only among central solvers.
        self._alone = method is None and len(messenger.areas) == 1
        self._methods = self._fitting(self._candidates() if method is None else [method])

    def clear(self, task: SolveRequest) -> Run:
        """Try each method until one converges. The areas keep the most accurate result."""
        best: Run | None = None
        methods = self._methods[:1] if task.tentative else self._methods
        for method in methods:
            is_last = method is methods[-1]
            try:
                best = self._attempt(method, task, best, is_last)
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
        if best.status == Status.FAILED and not task.tentative:
            raise RuntimeError(
                f"'{best.method}' found no solution ({best.words or 'singular system'}), though "
                "the market was found neither infeasible nor unbounded. Try another (method=, "
                "--method)."
            )
        return best

    @property
    def is_central(self) -> bool:
        """Whether a central solver is the first to be tried."""
        return isinstance(self._methods[0], Central)

    def halt(self) -> Status | None:
        """Tell whether the user wants no further run, and why."""
        return self._progress.halt(getattr(self._methods[0], "time_limit", None))

    def _candidates(self) -> list[Method]:
        if not self._alone:
            return [Newton(), OCD()]
        is_large = self._extent.variables >= _WORTH_NEWTON
        return [Newton(), Central()] if is_large else [Central(), Newton()]

    def _fitting(self, methods: list[Method]) -> list[Method]:
        """Keep those for which there is memory."""
        messenger, extent = self._messenger, self._extent
        hosts = list(zip(messenger.hosted, messenger.free_bytes(), strict=True))
        misfits = [
            extent.misfit_on(hosts, method, messenger.sharing is not None) for method in methods
        ]
        if all(misfits):
            raise InputError(f"The market is too large for memory: {misfits[0]}.")
        if misfits[0]:
            self._give_way(f"'newton' does not fit in memory: {misfits[0]}")
        return [method for method, misfit in zip(methods, misfits, strict=True) if not misfit]

    def _attempt(self, method: Method, task: SolveRequest, best: Run | None, is_last: bool) -> Run:
        """Run a method, and raise if it finds the market infeasible or unbounded."""
        slower = np.inf if is_last else _SLOWER_THAN_CLARABEL if self._alone else _SLOWER_THAN_OCD
        messenger = self._messenger
        admit = admission(slower * self._extent.variables, messenger.free_bytes)
        watch = UninterruptedProgress(self._progress) if task.unhurried else self._progress

        def start() -> Run:
            name = "central" if self._alone else name_of(method)
            run = Run(name, messenger, task.border, watch, task.review)
            return run_method(method, run, self._voll, admit)

        def start_warm() -> Run:
            messenger.tell_all(AreaAgent.prime, WarmStartBarrier(task.barrier))
            run = start()
            messenger.tell_all(AreaAgent.prime, WarmStartBarrier(None))
            return run if _is_settled(run) or run.status.halted else start().after(run)

        def improve(best: Run | None, warm: bool = False) -> tuple[Run, Run]:
            run = start_warm() if warm else start()
            if self._alone and run.status.converged:
                run.end(Status.OPTIMAL)
            if best is not None and not _is_better(run, best):
                messenger.drop()
                return best.end(run.status) if run.status.halted else best, run
            messenger.look(run.latest_is_best)
            messenger.drop()
            messenger.tell_all(AreaAgent.settle, Ask())
            if task.guarded:
                charged = messenger.tell_all(AreaAgent.friction, Ask())
                run.deduct(sum(own.cost for own in charged.values()))
            return run if best is None else run.after(best), run

        best, run = improve(best, warm=bool(task.barrier) and isinstance(method, Newton))
        if run.suspect and not task.tentative:
            self._progress.phase("looking for what keeps the market from clearing")
            diagnosis = Diagnosis(messenger, task.border, type(method), self._voll)
            if not run.was_feasible:
                if task.guarded:
                    diagnosis.check_secure()
                diagnosis.check_feasible()
            diagnosis.check_bounded()
            if not run.was_feasible:  # limits may contradict each other by a file's rounding
                diagnosis.recast(DiagnosticForm.LOOSENED)
                best, _ = improve(best)
            diagnosis.recast(DiagnosticForm.OWN)
        return best

    def _give_way(self, reason: str) -> None:
        if not self._alone:
            self._progress.announce(f"{reason}. So 'auto' goes on with 'ocd'.")


def _is_settled(run: Run) -> bool:
    return run.status.converged or run.status == Status.SUPERSEDED


def _is_better(run: Run, other: Run) -> bool:
    if run.status == Status.FAILED or other.status == Status.FAILED:
        return run.status != Status.FAILED
    return _is_settled(run) or run.accuracy < other.accuracy
