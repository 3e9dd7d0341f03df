"""When `newton` stops, and what it may then claim."""

from dataclasses import dataclass, field

import numpy as np

from pypsa_ocd.methods.run import Run
from pypsa_ocd.optim.scales import slight

_PATIENCE, _PROGRESS = 10, 0.9  # within so many iterations, the errors must shrink to this share
_EXPLODED = 1e9  # a growth that only an infeasible or unbounded market shows
_PROMISED = 1e-6  # what "converged" means if the user asks for nothing else
_LAST_DIGITS, _WORTHWHILE = 4, 0.5  # within the promise, so many iterations must halve the error
_FOR_SMALL_COSTS, _BEYOND = 2, 1e-4  # the most iterations beyond the tolerance, and their aim


class _DefaultTolerance(float):
    """A tolerance that the user did not give."""


DEFAULT_TOLERANCE: float = _DefaultTolerance(1e-8)


@dataclass(frozen=True)
class RelativeErrors:
    """An iterate's relative errors: its residuals, and the two parts of its duality gap.

    `products` is the gap's first part again, against a size that does not change.
    """

    primal: float
    dual: float
    gap: float
    leak: float
    products: float

    @property
    def worst(self) -> float:
        """The largest of the residuals and the whole gap; NaN if any is."""
        return float(np.max([self.primal, self.dual, self.gap + self.leak]))


@dataclass
class IpmStoppingRule:
    """Watches the errors for the end of progress."""

    tolerance: float
    was_feasible: bool = False
    _merits: list[float] = field(default_factory=list)
    _best: list[float] = field(default_factory=list)
    _met: int = 0

    @property
    def aim(self) -> float:
        """The relative gap that the next step is to reach."""
        return self.tolerance * (_BEYOND if self._met else 1.0)

    def is_done(self, run: Run) -> bool:
        """Note an iteration, and tell whether the tolerance is met and no more is worth having.

        A cost near 0 meets it only against a floor. It gets a few more steps, whose digits are
        cheap at that point.
        """
        if not run.best_error <= self.tolerance:
            return False
        self._met += 1
        return not run.border.scales.is_negligible(run.cost) or self._met > _FOR_SMALL_COSTS

    def has_stalled(self, errors: RelativeErrors, run: Run) -> bool:
        """Note an iteration, and tell whether to give up.

        Residuals reach their floor long before the gap closes, and then jitter. So below the
        promised accuracy they count as equal, and only the gap is judged.
        """
        self.was_feasible |= errors.primal <= max(self.tolerance, DEFAULT_TOLERANCE)
        merits, best = self._merits, self._best
        merits.append(max(errors.primal, _PROMISED) * max(errors.dual, _PROMISED) * errors.products)
        best.append(run.best_error)
        if not (np.isfinite(errors.worst) and merits[-1] < _EXPLODED * max(min(merits), 1.0)):
            return True
        if self.is_close_enough(run) and len(best) > _LAST_DIGITS:
            return best[-1] > _WORTHWHILE * best[-1 - _LAST_DIGITS]
        if len(best) <= _PATIENCE or best[-1] < _PROGRESS * best[-1 - _PATIENCE]:
            return False
        return min(merits[-_PATIENCE:]) > _PROGRESS * min(merits[:-_PATIENCE])

    def is_close_enough(self, run: Run) -> bool:
        """Tell whether the best iterate keeps the promise that stands without a tolerance."""
        agree = np.abs(run.best_mismatch).max(initial=0) <= slight(run.border.scales.power)
        return (
            isinstance(self.tolerance, _DefaultTolerance)
            and run.best_error <= _PROMISED
            and bool(agree)
        )
