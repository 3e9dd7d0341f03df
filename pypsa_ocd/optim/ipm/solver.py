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
_POLISH_PATIENCE, _POLISH_PROGRESS = 4, 0.5  # the same, once the error is acceptable
_DIVERGED = 1e9  # a growth that only an infeasible or unbounded problem shows
_FEASIBLE, _NOISE = 1e-8, 1e-6  # residuals that count as met, and those that count as equal
_EXTRA_ITERATIONS, _EXTRA_GAP = 2, 1e-4  # for a cost near 0; the gap is a share of the tolerance


@dataclass(frozen=True)
class InteriorPoint:
    """Settings: the `tolerance` on the relative residuals and gap, and the most iterations.

    A solve that stops improving is optimal too if its error is `acceptable`, and no coupling row
    is violated by more than `acceptable_residual`. The primal residual counts `primal_weight` times
    in that error, for a caller that needs the constraints met more closely than the cost.
    """

    tolerance: float = 1e-8
    max_iterations: int = 200
    acceptable: float = 0.0
    acceptable_residual: float = np.inf
    primal_weight: float = 1.0


@dataclass(frozen=True, eq=False)
class IterationInfo:
    """An iterate's cost and relative error, and the coupling rows' residuals and multipliers."""

    cost: float
    error: float
    residuals: np.ndarray
    multipliers: np.ndarray


class Callbacks:
    """Observes a solve. These methods do nothing; a subclass overrides what it needs."""

    def admit(self, costs: Sequence[FactorisationCost]) -> None:
        """Receive the cost of each rank's factorisation before it is built. Raise to refuse it."""

    def report(self, info: IterationInfo) -> None:
        """Receive each iterate."""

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
        weight = settings.primal_weight
        method = PredictorCorrector(ranks, coupling.shape, scales, settings.tolerance / weight)
        rule, termination = IpmStoppingRule(settings, scales), Termination.FAILED
        publish = partial(ranks.publish, IpmRank.solutions, SolutionRequest(latest=True))
        for _ in range(settings.max_iterations):
            blocks.checkpoint()
            if (step := method.find_step(rule.target_gap)) is None:
                break
            method.take_step(step, keep=rule.latest_is_best)
            error = max(method.error, weight * method.errors.primal)
            info = IterationInfo(method.cost, error, method.residuals, method.multipliers)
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
    is_good_enough = termination == Termination.FAILED and rule.is_acceptable
    if rule.best.error <= settings.tolerance or is_good_enough:
        termination = Termination.OPTIMAL
    return SolveResult(termination, rule.best.cost, rule.best.error, rule.was_feasible)


class IpmStoppingRule:
    """Keeps the `best` iterate, and detects convergence, stalling and divergence."""

    def __init__(self, settings: InteriorPoint, scales: Scales) -> None:
        self._settings, self._scales = settings, scales
        self.best = IterationInfo(np.nan, np.inf, np.zeros(0), np.zeros(0))
        self.latest_is_best, self.was_feasible, self._times_met = True, False, 0
        self._merits: list[float] = []
        self._best_errors: list[float] = []

    @property
    def target_gap(self) -> float:
        """The relative gap that the next step is to reach."""
        return self._settings.tolerance * (_EXTRA_GAP if self._times_met else 1.0)

    @property
    def is_acceptable(self) -> bool:
        """Whether the best iterate would do, if no better one came."""
        rows_met = np.abs(self.best.residuals).max(initial=0) <= self._settings.acceptable_residual
        return self.best.error <= self._settings.acceptable and bool(rows_met)

    def is_done(self, info: IterationInfo) -> bool:
        """Record an iterate, and tell whether the solve has converged.

        A cost near 0 meets the tolerance only against a floor, so it gets a few more steps, each of
        which gains several digits at that point.
        """
        self.latest_is_best = info.error <= self.best.error or not self._best_errors
        self.best = info if self.latest_is_best else self.best
        self._best_errors.append(self.best.error)
        if not self.best.error <= self._settings.tolerance:
            return False
        self._times_met += 1
        return self._times_met > _EXTRA_ITERATIONS or not self._scales.is_negligible(self.best.cost)

    def has_stalled(self, errors: RelativeErrors) -> bool:
        """Tell whether to give up.

        Residuals reach their floor long before the gap closes, and then fluctuate. From there
        on they count as equal, so that only the gap changes the merit function.
        """
        self.was_feasible |= errors.primal <= max(self._settings.tolerance, _FEASIBLE)
        merits, best = self._merits, self._best_errors
        residuals = max(errors.primal, _NOISE) * max(errors.dual, _NOISE)
        merits.append(residuals * errors.complementarity)
        if not (np.isfinite(errors.worst) and merits[-1] < _DIVERGED * max(min(merits), 1.0)):
            return True
        if self.is_acceptable and len(best) > _POLISH_PATIENCE:
            return best[-1] > _POLISH_PROGRESS * best[-1 - _POLISH_PATIENCE]
        if len(best) <= _PATIENCE or best[-1] < _PROGRESS * best[-1 - _PATIENCE]:
            return False
        if errors.worst > _DIVERGED * max(best[-1], 1.0):  # though s z, and so the merit, may fall
            return True
        return min(merits[-_PATIENCE:]) > _PROGRESS * min(merits[:-_PATIENCE])
