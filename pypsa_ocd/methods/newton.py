"""`newton`: together, the areas take the steps of a central interior-point method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from pypsa_ocd import optim
from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import LARGEST_IN_MW, Border, power_tolerance
from pypsa_ocd.methods.run import Method, Monitor, Run, Status
from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.optim.ipm.messages import FactorisationCost
from pypsa_ocd.optim.ipm.solver import IterationInfo
from pypsa_ocd.runtime.executor import Executor

_REVIEWS = 1e-3, 1e-5  # relative errors at which `Monitor.review` may abandon the run
_ACCEPTABLE = 1e-6  # the error that still counts as converged, under the default tolerance
# The solver's residuals are relative to the typical MW of the largest area, but `verify` allows an
# amount in MW. So in a large market, they must be smaller by up to this factor.
_LARGEST_WEIGHT = 10.0
_FURTHER_WEIGHT = 100.0  # the residuals of all further runs add to the first one's


class _DefaultTolerance(float):
    """A tolerance that the user did not give."""


class _FurtherTolerance(_DefaultTolerance):
    """That of a run that moves on from a solution."""


_DEFAULT_TOLERANCE = _DefaultTolerance(1e-8)


@dataclass(frozen=True)
class Newton(Method):
    """Areas take one interior-point Newton step per exchange. There is nothing to tune.

    Parameters
    ----------
    tolerance
        The largest relative error in the cost, the constraints and the optimality conditions.
        Unless it is given, a run that stops improving within 1e-6 and 0.001 MW has converged too.
    max_iterations
        The most Newton steps.
    time_limit
        Seconds, from the start of the clearing, after which the best iterate so far is returned.

    Examples
    --------
    >>> clear(network, scenarios, method=Newton(time_limit=60))
    """

    tolerance: float = _DEFAULT_TOLERANCE
    max_iterations: int = 200
    time_limit: float | None = None

    is_interior_point, trusted_error = True, 1e-4

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, but is {self.tolerance}.")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, but is {self.max_iterations}.")
        if self.time_limit is not None and not self.time_limit > 0:
            raise InputError(f"time_limit must be positive, but is {self.time_limit}.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._stopping() == other._stopping()

    def __hash__(self) -> int:
        return hash(self._stopping())

    def _stopping(self) -> tuple[float | None, ...]:
        return self.tolerance, self._acceptable, self.max_iterations, self.time_limit

    @property
    def _acceptable(self) -> float:
        return _ACCEPTABLE if isinstance(self.tolerance, _DefaultTolerance) else 0.0

    def for_further_run(self, mismatch: float) -> Self:
        return type(self)(_FurtherTolerance(_DEFAULT_TOLERANCE))

    def _primal_weight(self, power: float) -> float:
        factor = _FURTHER_WEIGHT if isinstance(self.tolerance, _FurtherTolerance) else 1.0
        return max(factor * min(power / LARGEST_IN_MW, _LARGEST_WEIGHT), 1.0)

    def solve(self, areas: Executor, border: Border, monitor: Monitor) -> Run:
        monitor.phase("planning the border system")
        run = Run(areas, border, monitor)
        power = border.typical_power
        limits = self._acceptable, power_tolerance(power), self._primal_weight(power)
        settings = optim.InteriorPoint(self.tolerance, self.max_iterations, *limits)
        recorder = _RunRecorder(self, run, monitor)
        result = optim.solve(border.problem(areas), settings, callbacks=recorder)
        run.accuracy = result.error
        if result.termination == Termination.OPTIMAL and recorder.stop != Status.SUPERSEDED:
            return run.end(Status.CONVERGED)
        if result.termination != Termination.FAILED:
            return run.end(recorder.stop or Status.ITERATION_LIMIT)
        run.was_feasible = result.was_feasible
        return run.end(Status.STALLED if run.history else Status.FAILED, suspect=True)


class _RunRecorder(optim.Callbacks):
    """Logs the solver's iterates in a run. `stop` is why the monitor ended it, if it did."""

    def __init__(self, settings: Newton, run: Run, monitor: Monitor) -> None:
        self._settings, self._run, self._monitor = settings, run, monitor
        self._reviews = list(_REVIEWS)
        self.stop: Status | None = None

    def admit(self, costs: Sequence[FactorisationCost]) -> None:
        self._monitor.admit(costs)

    def report(self, info: IterationInfo) -> None:
        self._run.log(info.cost, info.residuals, self._run.border.per_mwh(info.multipliers))
        self._run.rank(info.error, self._settings.tolerance)

    def should_stop(self, info: IterationInfo, publish: Callable[[], None]) -> bool:
        is_due = self._reviews and info.error <= self._reviews[0]
        if is_due and self._monitor.review(self._reviews.pop(0), publish):
            self.stop = Status.SUPERSEDED
        else:
            self.stop = self._monitor.halt(self._settings.time_limit)
        return self.stop is not None
