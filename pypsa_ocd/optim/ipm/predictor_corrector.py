"""The caller's side of `newton`: it chooses each next step from the stations' scalars."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pypsa_ocd.optim.ipm.kernels import BLENDS
from pypsa_ocd.optim.ipm.messages import (
    BarrierTarget,
    CorrectorWeight,
    DirectionQuality,
    RankResiduals,
    Regularisation,
    ResidualNorms,
    StartScales,
    StepLengths,
)
from pypsa_ocd.optim.ipm.rank import IpmRank
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime.groups import Group

_TO_BOUNDARY = 0.9, 0.995  # the share of the way to the nearest bound, of a short and a full step
_BOLD = 0.1  # after a long step, the next aims to leave at most this share of the gap
_MARGIN = 0.1  # neither an error nor the gap is pushed below this share of what is asked
_REFINEMENTS = 8  # the most solves for one direction
_RECENTRINGS = 4  # the most centrality corrections in one iteration
_SHORT_STEP = 0.75  # below this, such a correction is worth its cost
# Relative to the iterate's own error: of a direction that only leads to another, and of the last.
_ROUGH, _FINE = 0.1, 1e-2
_LUCK = 1e-2  # residuals, each at its price, may cancel only down to this share
_ROUNDING, _MOST_LEVERAGE = 1e-15, 1e6
# Primal and dual. Rounding grows as their product falls below the machine's precision.
_FIRST_REGULARISATION = 1e-9, 3e-7
_REGULARISATION_RANGE, _REGULARISATION_STEP, _RETRIES = (1e-13, 1e-3), 5.0, 4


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


@dataclass(frozen=True, eq=False)
class CandidateStep:
    """A direction for all areas: how far they can go, and the products s z there.

    `lengths` are the longest primal and dual step: for any shares of a centrality correction, and
    last for the direction itself.
    """

    lengths: np.ndarray
    products: float
    error: float
    causes: np.ndarray

    @property
    def reach(self) -> list[float]:
        """The primal and the dual length of the step, at most a full one."""
        return self.lengths[-1].clip(max=1.0).tolist()

    def towards(self, other: Self, share: float, lengths: np.ndarray) -> Self:
        """Return the direction that lies a share of the way to another, and has these lengths."""
        error = self.error + share * (other.error - self.error)
        return replace(other, error=error, lengths=lengths[None])


class PredictorCorrector:
    """Knows the iterate's errors, and for the history its `mismatch` and `multipliers`."""

    def __init__(
        self, ranks: Group, shape: tuple[int, int], scales: Scales, tolerance: float
    ) -> None:
        self._ranks, self._shape, self._scales, self.tolerance = ranks, shape, scales, tolerance
        start = StartScales(
            scales.primal, float(np.sqrt(scales.cost * scales.mean_cost)), scales.mean_cost
        )
        self.regularisation, self._last_length = np.array(_FIRST_REGULARISATION), 0.0
        self._read(ranks.call(IpmRank.start, start))

    def find_step(self, aim: float) -> CandidateStep | None:
        """Return a step towards a relative gap of `aim`, or None if no regularisation gives one."""
        for _ in range(_RETRIES):
            step = self._predict_and_correct(aim)
            if step.error < max(self.error, 1e-4):
                return step
            self._regularise(np.full(2, _REGULARISATION_STEP**2))
        return None

    def take(self, step: CandidateStep, keep: bool) -> None:
        """Have every area go almost as far as the most hindered one can.

        A short step keeps its distance, or else the bound that blocked it blocks the next too.
        """
        share = np.interp(np.square(step.reach), (0, 1), _TO_BOUNDARY)
        primal, dual = (share * step.lengths[-1]).clip(max=1.0).tolist()
        self._last_length = min(step.reach)
        self._read(self._ranks.call(IpmRank.move, StepLengths(primal, dual, keep)))

    def _predict_and_correct(self, aim: float) -> CandidateStep:
        floor, rough = _MARGIN * self.tolerance, _ROUGH * self.error
        predictor = self._solve(
            IpmRank.predict, Regularisation(*self.regularisation.tolist()), rough
        )
        # Going far below the aim gains nothing, and makes the matrices singular.
        least = _MARGIN * aim * self.size
        barrier = max(self._gap_to_leave(predictor), least) / max(self.bounds, 1.0)
        step = self._solve(IpmRank.correct, BarrierTarget(barrier, *predictor.reach), rough)
        step = self._recentre(step, barrier, rough)
        fine = max(_FINE * min(self.error, 1.0), floor) / self.leverage
        if step.error > fine:
            step = self._solve(IpmRank.refine, None, fine, step)
        if step.error > fine:
            self._rebalance(step.causes)
        return step

    def _gap_to_leave(self, predictor: CandidateStep) -> float:
        """Follow Mehrotra, but aim lower while steps are long.

        A few bounds can block the predictor, which the centrality corrections then clear.
        """
        left = predictor.products / self.products if self.products else 0.0
        return self.products * min(min(left, 1.0) ** 3, max(_BOLD, (1 - self._last_length) ** 2))

    def _recentre(self, step: CandidateStep, barrier: float, accuracy: float) -> CandidateStep:
        """Lengthen a short step by Gondzio's corrections, each in the share that helps most."""
        for _ in range(_RECENTRINGS):
            if min(step.reach) >= _SHORT_STEP:
                break
            full = self._solve(
                IpmRank.recentre, BarrierTarget(barrier, *step.reach), accuracy, step
            )
            lengths = np.r_[step.lengths[-1:], full.lengths]
            best = int(np.argmax(lengths.clip(max=1.0).prod(axis=1))) if full.error < np.inf else 0
            share = (0.0, *BLENDS, 1.0)[best]
            if share < 1:
                self._ranks.call(IpmRank.blend, CorrectorWeight(share), defer=True)
            if not share:
                break
            step = step.towards(full, share, lengths[best])
        return step

    def _solve(
        self,
        aim: Callable[..., DirectionQuality],
        message: Any,
        accuracy: float,
        step: CandidateStep | None = None,
    ) -> CandidateStep:
        """Find a direction, or go on with `step`, and refine it while that pays."""
        for count in range(_REFINEMENTS):
            before, step = (
                step,
                self._step(
                    DirectionQuality.joined(list(self._ranks.call(aim, message).values())), step
                ),
            )
            has_stalled = count > 0 and before is not None and not step.error < before.error / 2
            if step.error <= accuracy or has_stalled:
                break
            aim, message = IpmRank.refine, None
        assert step is not None
        return step

    def _step(self, course: DirectionQuality, before: CandidateStep | None) -> CandidateStep:
        lengths = np.c_[course.primal, course.dual]
        p, d = lengths[-1].clip(max=1.0)
        products = self.products + float(np.dot(course.products, [p, d, p * d]))
        causes = np.array(course.causes) if before is None else before.causes
        return CandidateStep(lengths, max(products, 0.0), course.error, causes)

    def _rebalance(self, causes: np.ndarray) -> None:
        """Lower a regularisation that spoils the direction; if rounding does, raise one."""
        factors, worst = np.ones(2), np.argmax(causes)
        if worst < len(factors):
            factors[worst] /= _REGULARISATION_STEP
        else:
            factors[np.argmin(causes[:-1])] *= _REGULARISATION_STEP
        self._regularise(factors)

    def _regularise(self, factors: np.ndarray) -> None:
        self.regularisation = (self.regularisation * factors).clip(*_REGULARISATION_RANGE)

    def _read(self, replies: Mapping[str, RankResiduals]) -> None:
        positions = list(replies.values())
        mismatch, multipliers, holders = np.zeros((3, math.prod(self._shape)))
        for own in positions:
            mismatch[own.entries] += own.mismatch
            multipliers[own.entries] += own.multipliers
            holders[own.entries] += 1
        self.mismatch = (mismatch / holders.clip(1)).reshape(self._shape)
        self.multipliers = multipliers.reshape(self._shape)
        whole = ResidualNorms.joined(positions)
        self.cost, self.products, self.bounds = whole.cost, whole.products, whole.bounds
        self.size, negligible = map(self._scales.size_of, (self.cost, 0.0))
        primal, dual, (*net, gross) = whole.primal_error, whole.dual_error, np.abs(whole.leak)
        leak = max(sum(net), _LUCK * gross) / self.size
        self.errors = RelativeErrors(
            primal, dual, self.products / self.size, leak, self.products / negligible
        )
        self.error = self.errors.worst
        # Where small residuals move the cost a lot, directions must be that much more accurate.
        self.leverage = float(np.clip(leak / max(primal, dual, _ROUNDING), 1.0, _MOST_LEVERAGE))
