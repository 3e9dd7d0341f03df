"""The main loop of Mehrotra's predictor-corrector method, and when it stops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.optim.ipm.messages import FactorisationCost, RankSetup
from pypsa_ocd.optim.ipm.predictor_corrector import PredictorCorrector, RelativeErrors
from pypsa_ocd.optim.ipm.rank import IpmRank
from pypsa_ocd.optim.problem import Coupling, SolutionRequest, SolveResult, WorkSplit
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime.executor import Executor

_PATIENCE, _PROGRESS = 10, 0.9  # within so many iterations, the errors must shrink to this share
_EXPLODED = 1e9  # a growth that only an infeasible or unbounded problem shows
_FEASIBLE, _JITTER = 1e-8, 1e-6  # residuals that count as met, and those that count as equal
_LAST_DIGITS, _WORTHWHILE = 4, 0.5  # once acceptable, so many iterations must halve the error
_FOR_SMALL_COSTS, _BEYOND = 2, 1e-4  # the most iterations beyond the tolerance, and their aim


@dataclass(frozen=True)
class InteriorPoint:
    """Settings: the `tolerance` on the relative residuals and gap, and the most iterations.

    A solve that stops improving is optimal too if its error is `acceptable`, and no coupling row
    is missed by more than `acceptable_residual`.
    """

    tolerance: float = 1e-8
    max_iterations: int = 200
    acceptable: float = 0.0
    acceptable_residual: float = np.inf


@dataclass(frozen=True, eq=False)
class IterationInfo:
    """An iterate's cost and relative error, and the coupling rows' residuals and multipliers."""

    cost: float
    error: float
    residuals: np.ndarray
    multipliers: np.ndarray


class Callbacks:
    """Follows a solve. These do nothing; a subclass overrides what it needs."""

    def admit(self, costs: Sequence[FactorisationCost]) -> None:
        """See what each rank's factorisation would take, and raise to refuse it."""

    def report(self, info: IterationInfo) -> None:
        """See an iterate."""

    def should_stop(self, info: IterationInfo, publish: Callable[[], None]) -> bool:
        """Tell whether to stop early. `publish` hands the iterate to the blocks' holders."""
        return False


def solve_by_interior_point(
    blocks: Executor,
    coupling: Coupling,
    scales: Scales,
    split: WorkSplit | None,
    settings: InteriorPoint,
    callbacks: Callbacks,
) -> SolveResult:
    """Iterate until the tolerance is met, progress stalls, or iterations run out."""
    setups = [RankSetup.of(names, coupling, scales.primal, split) for names in blocks.hosted]
    with blocks.spawn(IpmRank, setups) as ranks:
        callbacks.admit(list(ranks.call(IpmRank.plan).values()))
        method = PredictorCorrector(ranks, coupling.shape, scales, settings.tolerance)
        rule, termination = IpmStoppingRule(settings, scales), Termination.FAILED
        publish = partial(ranks.publish, IpmRank.solutions, SolutionRequest(latest=True))
        for _ in range(settings.max_iterations):
            blocks.checkpoint()
            if (step := method.find_step(rule.target_gap)) is None:
                break
            method.take(step, keep=rule.latest_is_best)
            info = IterationInfo(method.cost, method.error, method.mismatch, method.multipliers)
            callbacks.report(info)
            if rule.is_done(info):
                break
            if callbacks.should_stop(info, publish):
                termination = Termination.STOPPED
                break
            if rule.has_stalled(method.errors):
                break
        else:
            termination = Termination.ITERATION_LIMIT
        ranks.publish(IpmRank.solutions, SolutionRequest(rule.latest_is_best))
    best = rule.best
    if best.error <= settings.tolerance or (
        termination == Termination.FAILED and rule.is_acceptable
    ):
        termination = Termination.OPTIMAL
    return SolveResult(termination, best.cost, best.error, rule.was_feasible)


class IpmStoppingRule:
    """Remembers the `best` iterate, and watches the errors for the end of progress."""

    def __init__(self, settings: InteriorPoint, scales: Scales) -> None:
        self._settings, self._scales = settings, scales
        self.best = IterationInfo(np.nan, np.inf, np.zeros(0), np.zeros(0))
        self.latest_is_best, self.was_feasible, self._times_met = True, False, 0
        self._merits: list[float] = []
        self._best_errors: list[float] = []

    @property
    def target_gap(self) -> float:
        """The relative gap that the next step is to reach."""
        return self._settings.tolerance * (_BEYOND if self._times_met else 1.0)

    @property
    def is_acceptable(self) -> bool:
        """Whether the best iterate would do, if no better one came."""
        agree = np.abs(self.best.residuals).max(initial=0) <= self._settings.acceptable_residual
        return self.best.error <= self._settings.acceptable and bool(agree)

    def is_done(self, info: IterationInfo) -> bool:
        """Note an iterate, and tell whether the tolerance is met and no more is worth having.

        A cost near 0 meets it only against a floor. It gets a few more steps, whose digits are
        cheap at that point.
        """
        self.latest_is_best = info.error <= self.best.error or not self._best_errors
        self.best = info if self.latest_is_best else self.best
        self._best_errors.append(self.best.error)
        if not self.best.error <= self._settings.tolerance:
            return False
        self._times_met += 1
        return not self._scales.is_negligible(self.best.cost) or self._times_met > _FOR_SMALL_COSTS

    def has_stalled(self, errors: RelativeErrors) -> bool:
        """Tell whether to give up.

        Residuals reach their floor long before the gap closes, and then jitter. From there on
        they count as equal, and only the gap is judged.
        """
        self.was_feasible |= errors.primal <= max(self._settings.tolerance, _FEASIBLE)
        merits, best = self._merits, self._best_errors
        merits.append(max(errors.primal, _JITTER) * max(errors.dual, _JITTER) * errors.products)
        if not (np.isfinite(errors.worst) and merits[-1] < _EXPLODED * max(min(merits), 1.0)):
            return True
        if self.is_acceptable and len(best) > _LAST_DIGITS:
            return best[-1] > _WORTHWHILE * best[-1 - _LAST_DIGITS]
        if len(best) <= _PATIENCE or best[-1] < _PROGRESS * best[-1 - _PATIENCE]:
            return False
        return min(merits[-_PATIENCE:]) > _PROGRESS * min(merits[:-_PATIENCE])
