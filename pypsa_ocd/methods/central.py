"""`central`: one solver gets the whole market. It is the reference for the other methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pypsa_ocd import optim
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.run import Method, Monitor, Run, Status
from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.runtime.executor import Executor

_STATUS = {
    Termination.OPTIMAL: Status.OPTIMAL,
    Termination.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    Termination.TIME_LIMIT: Status.TIME_LIMIT,
    Termination.FAILED: Status.STALLED,
}


@dataclass(frozen=True)
class Central(Method):
    """One model of the whole grid.

    Parameters
    ----------
    solver_name
        "clarabel" (the default), or any solver that linopy knows, such as "highs". Integer
        commitment goes to that solver, or to HiGHS in place of Clarabel. If neither parameter is
        given and Clarabel fails on linear costs, HiGHS takes over.
    solver_options
        Passed on to that solver.

    Examples
    --------
    >>> clear(network, scenarios, method=Central("highs", {"solver": "ipm"}))
    """

    solver_name: str | None = None
    solver_options: Mapping[str, Any] | None = None

    is_central = True

    def for_further_run(self, mismatch: float) -> Self:
        """Clarabel's residuals follow the largest step, which in a store can be very large."""
        return type(self)(solver_options={"tol_feas": 1e-12})

    def solve(self, areas: Executor, border: Border, monitor: Monitor) -> Run:
        monitor.phase("solving centrally")
        run, zeros = Run(areas, border, monitor), np.zeros(border.shape)
        solver = optim.ExternalSolver(self.solver_name, self.solver_options, monitor.seconds_left())
        result = optim.solve(border.problem(areas), solver)
        run.log(result.cost, zeros, zeros)
        run.rank(0.0)
        run.message, run.accuracy = f"{result.termination}: {result.message}", result.error
        run.bound = result.bound if np.isfinite(result.bound) else None
        run.was_feasible = result.was_feasible and result.termination == Termination.FAILED
        status = _STATUS.get(result.termination) if np.isfinite(result.cost) else None
        return run.end(status or Status.FAILED, suspect=status in (None, Status.STALLED))
