"""The search for an integer commitment: by a MILP solver, or by a dive and then area by area."""

from functools import reduce

import numpy as np

from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.commitment.area import StatusMode
from pypsa_ocd.extensions.commitment.clearings import Clearings
from pypsa_ocd.extensions.commitment.diving import DivingHeuristic
from pypsa_ocd.extensions.commitment.local_search import LocalSearch
from pypsa_ocd.methods.run import WIDE_GAP, Run, Status
from pypsa_ocd.optim.backends import Termination

_NONE_EXISTS = (
    "The market clears, but with no whole commitment. Check minimum outputs, minimum times and "
    "ramps, or use commitment='linear'."
)


def by_solver(clearings: Clearings) -> Run:
    """Hand the market to a MILP solver, and price the commitment that it finds."""
    found = clearings.clear({}, StatusMode.INTEGER)
    if found is None or found.message.startswith(Termination.INFEASIBLE):
        clearings.relax(SolveRequest())  # if that fails too, it says where
        raise InfeasibleError(_NONE_EXISTS)
    if found.status == Status.FAILED or not clearings.complete():
        if clearings.halt():
            raise _undecided(clearings)
        return by_heuristics(clearings)
    clearings.bound = -np.inf if found.bound is None else found.bound
    is_wide, best = clearings.gap > WIDE_GAP, _result(clearings)
    if best.status.converged and not found.status.converged:
        return best.end(found.status)
    return best.end(Status.CONVERGED) if is_wide and best.status.converged else best


def by_heuristics(clearings: Clearings) -> Run:
    """Search with the method itself."""
    clearings.relax(SolveRequest())
    dive = DivingHeuristic(clearings)
    halted = dive.run()
    is_exhaustive = not (dive.has_open_branches or clearings.failed)
    if not is_exhaustive and not halted:
        halted = LocalSearch(clearings).run()
    if clearings.best is None:
        if is_exhaustive and not clearings.halt():
            raise InfeasibleError(_NONE_EXISTS)
        raise _undecided(clearings)
    best = _result(clearings)
    return best.end(halted or (Status.CONVERGED if best.status.converged else best.status))


def _result(clearings: Clearings) -> Run:
    """Return the best run, with the history of all."""
    assert clearings.best is not None
    runs = [*(run for run in clearings.runs if run is not clearings.best), clearings.best]
    best = reduce(lambda earlier, run: run.after(earlier, "commitment step"), runs)
    best.bound = clearings.bound
    return best


def _undecided(clearings: Clearings) -> RuntimeError:
    why = ": the method failed on some of them" if clearings.failed else ""
    return RuntimeError(
        f"No whole commitment was found in {clearings.count} clearings, though one may "
        f"exist{why}. method='central' searches further, if its time is not limited."
    )
