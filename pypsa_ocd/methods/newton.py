"""`newton`: one interior-point step per exchange.

Together the areas take the steps of a central Mehrotra predictor-corrector method.
"""

from dataclasses import dataclass

import numpy as np

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.newton_exchange import Exchange
from pypsa_ocd.methods.run import Observer, Run, Status
from pypsa_ocd.methods.team import Team

_PATIENCE = 10  # iterations without progress that make a stall
_PROGRESS = 0.9  # what the product of the three errors must shrink to within them
_EXPLODED = 1e9  # a growth of that product that only an infeasible or unbounded market shows


@dataclass(frozen=True)
class Newton:
    """Areas take one interior-point Newton step per exchange. There is nothing to tune.

    Parameters
    ----------
    tolerance
        The largest relative error in the cost, the constraints and the optimality conditions.
    max_iterations
        The most Newton steps.
    """

    tolerance: float = 1e-8
    max_iterations: int = 100

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, but is {self.tolerance}.")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, but is {self.max_iterations}.")


def run_newton(settings: Newton, team: Team, border: Border, observe: Observer) -> Run:
    """Iterate until the tolerance is met, progress stalls or the iterations run out."""
    run = Run("newton", team, border, observe)
    exchange = Exchange(team, border, settings.tolerance)
    merits = []
    for _ in range(settings.max_iterations):
        step = exchange.find_step()
        if step is None:
            return run.end(Status.STALLED if run.history else Status.FAILED, suspect=True)
        exchange.take(step, keep=run.latest_is_best)
        run.log(exchange.cost, exchange.mismatch, border.per_mwh(exchange.multipliers))
        run.rank(exchange.error)
        if exchange.error <= settings.tolerance:
            return run.end(Status.CONVERGED)
        merits.append(exchange.merit)
        if _has_stalled(merits):
            return run.end(Status.STALLED, suspect=not exchange.was_feasible)
    return run.end(Status.ITERATION_LIMIT)


def _has_stalled(merits: list[float]) -> bool:
    if not merits[-1] < _EXPLODED * max(min(merits), 1.0):
        return True
    earlier = min(merits[:-_PATIENCE], default=np.inf)
    return min(merits[-_PATIENCE:]) > _PROGRESS * earlier
