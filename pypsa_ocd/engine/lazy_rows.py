"""Solving in rounds, each of which adds rows that were left out and turned out to be violated."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd.engine.method_runner import MethodRunner, SolveRequest
from pypsa_ocd.methods.run import Run

_ITERATE_NOISE = 0.1  # times an unfinished iterate's error; a larger violation will hardly vanish
# The more a solution has to change, the further inside its bounds the next run must start, or else
# its steps stay short. Its barrier is this share of the violation, within this range.
_BARRIER_SHARE, _BARRIER_RANGE = 0.2, (1e-5, 0.1)


@dataclass(frozen=True)
class ScreeningTolerance:
    """To an area: the MW of violation that count, and whether the method is still `running`."""

    tolerance: float
    running: bool


class LazyRows(ABC):
    """Rows that join a market once they are violated. A run is dropped as soon as that shows."""

    step: str  # the name of a further round, in a result's log
    tolerance: float  # of a typical power; a smaller violation does not count

    @abstractmethod
    def solve_round(self, request: SolveRequest) -> Run:
        """Solve once, with the rows so far."""

    @abstractmethod
    def add_violated(self, order: ScreeningTolerance) -> float:
        """Add rows for the next round. Return the most MW of violation, or 0 if none is needed."""

    def solve_in_rounds(self, request: SolveRequest, runner: MethodRunner, power: float) -> Run:
        """Solve until no row is violated, or a run does not converge. `power` is a typical MW."""
        outer_review, earlier, violation = request.review, None, 0.0

        def review(error: float, publish: Callable[[], None]) -> bool:
            nonlocal violation
            publish()
            violation = self.add_violated(ScreeningTolerance(_ITERATE_NOISE * error * power, True))
            return violation > 0 or outer_review(error, lambda: None)

        request = replace(request, review=review)
        while True:
            violation = 0.0
            run = self.solve_round(request)
            run = earlier = run.after(earlier, self.step) if earlier else run
            if run.status.converged and not run.is_rough:
                violation = self.add_violated(ScreeningTolerance(self.tolerance * power, False))
            if not violation:
                return run
            if not request.uninterrupted and (halted := runner.halt()):
                return run.end(halted)
            barrier = np.clip(_BARRIER_SHARE * violation / power, *_BARRIER_RANGE)
            request = replace(request, barrier=float(barrier))
