"""`newton`: one interior-point step per exchange.

Together the areas take the steps of a central Mehrotra predictor-corrector method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.messenger import Ask, Messenger
from pypsa_ocd.methods.run import Run, Status
from pypsa_ocd.optim.ipm.messages import FactorisationCost, RankSetup
from pypsa_ocd.optim.ipm.predictor_corrector import PredictorCorrector
from pypsa_ocd.optim.ipm.rank import IpmRank
from pypsa_ocd.optim.ipm.stopping import DEFAULT_TOLERANCE, IpmStoppingRule

Admit = Callable[[Sequence[FactorisationCost]], None]
_REVIEWS = 1e-3, 1e-5  # errors at which an iterate shows whether finishing the run is worthwhile


@dataclass(frozen=True)
class Newton:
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
    """

    tolerance: float = DEFAULT_TOLERANCE
    max_iterations: int = 200
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, but is {self.tolerance}.")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, but is {self.max_iterations}.")
        if self.time_limit is not None and not self.time_limit > 0:
            raise InputError(f"time_limit must be positive, but is {self.time_limit}.")


def run_newton(settings: Newton, run: Run, admit: Admit) -> Run:
    """Iterate until the tolerance is met, progress stalls, or time or iterations run out.

    `admit` sees each station's plan of the border system before that is built, and may refuse it.
    """
    run.watch.phase("planning the border system")
    admit(_plan(run.messenger, run.border))
    steering = PredictorCorrector(run.messenger, run.border, settings.tolerance)
    rule, reviews = IpmStoppingRule(settings.tolerance), list(_REVIEWS)
    cut_short: Status | None = None
    for _ in range(settings.max_iterations):
        run.messenger.mark()
        step = steering.find_step(rule.aim)
        if step is None:
            break
        steering.take(step, keep=run.latest_is_best)
        run.log(steering.cost, steering.mismatch, run.border.per_mwh(steering.multipliers))
        run.rank(steering.errors.worst, settings.tolerance)
        run.accuracy = run.best_error
        if rule.is_done(run):
            break
        if run.review and reviews and steering.error <= reviews[0] and run.review(reviews.pop(0)):
            return run.end(Status.SUPERSEDED)
        if rule.has_stalled(steering.errors, run):
            break
        if cut_short := run.watch.halt(settings.time_limit):
            break
    else:
        cut_short = Status.ITERATION_LIMIT
    if run.best_error <= settings.tolerance or (not cut_short and rule.is_close_enough(run)):
        return run.end(Status.CONVERGED)
    if cut_short:
        return run.end(cut_short)
    run.was_feasible = rule.was_feasible
    return run.end(Status.STALLED if run.history else Status.FAILED, suspect=True)


def _plan(messenger: Messenger, border: Border) -> list[FactorisationCost]:
    settings = []
    for areas in messenger.hosted:
        positions = {area: border.positions[area] for area in areas}
        units = {area: border.unit[at] for area, at in positions.items()}
        settings.append(
            RankSetup(
                border.scales.power, len(border.quantities), positions, units, messenger.sharing
            )
        )
    messenger.convene(IpmRank, settings)
    return messenger.steer(IpmRank.plan, Ask())
