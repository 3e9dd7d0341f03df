"""Mehrotra's predictor-corrector step, with Gondzio's centrality corrections.

This runs in the caller, and decides from the scalars that the ranks report.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pypsa_ocd.optim.ipm import messages
from pypsa_ocd.optim.ipm.kernels import BLENDS
from pypsa_ocd.optim.ipm.messages import BarrierTarget, DirectionQuality
from pypsa_ocd.optim.ipm.rank import IpmRank
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime.groups import Group

_STEP_FRACTION = 0.9, 0.995  # of the distance to the boundary, for a short and for a full step
_MAX_CENTRING = 0.1  # the cap on σ after a long step
_MARGIN = 0.1  # neither an error nor the gap is pushed below this share of its target
_MAX_SOLVES = 8  # for one direction, with its iterative refinement
_MAX_CORRECTIONS, _SHORT_STEP = 4, 0.75  # centrality corrections pay only for a step below this
_ROUGH, _FINE = 0.1, 1e-2  # an intermediate and a final direction's error, over the iterate's
_MAX_CANCELLATION = 1e-2  # the residuals' terms in the gap may cancel only down to this share
_ROUNDING, _MAX_SENSITIVITY = 1e-15, 1e6
# Primal and dual. Rounding errors grow as their product falls below the machine's precision.
_FIRST_REGULARISATION = 1e-9, 3e-7
_REGULARISATION_RANGE, _REGULARISATION_STEP, _RETRIES = (1e-13, 1e-3), 5.0, 4


@dataclass(frozen=True)
class RelativeErrors:
    """An iterate's relative residuals and duality gap.

    The `gap` is Σ s z plus what the residuals add, over the cost. `complementarity` is Σ s z over a
    constant, so that it can be compared between iterates.
    """

    primal: float
    dual: float
    gap: float
    complementarity: float

    @property
    def worst(self) -> float:
        """The largest of the residuals and the gap; NaN if any is."""
        return float(np.max([self.primal, self.dual, self.gap]))


@dataclass(frozen=True, eq=False)
class CandidateStep:
    """A direction's `DirectionQuality` over all blocks, with Σ s z after the step.

    `max_lengths` are the primal and the dual distance to the boundary: one row for each share of a
    centrality correction, if there is one, and last for the direction itself.
    """

    max_lengths: np.ndarray
    complementarity: float
    error: float
    causes: np.ndarray

    @property
    def lengths(self) -> list[float]:
        """The primal and the dual step length, at most 1."""
        return self.max_lengths[-1].clip(max=1.0).tolist()


class PredictorCorrector:
    """Finds and takes steps.

    It has the iterate's `cost` and `errors`, and the coupling rows' `residuals` and `multipliers`.
    """

    def __init__(
        self, ranks: Group, shape: tuple[int, int], scales: Scales, tolerance: float
    ) -> None:
        self._ranks, self._shape, self._scales, self._tolerance = ranks, shape, scales, tolerance
        self._regularisation, self._last_length = np.array(_FIRST_REGULARISATION), 0.0
        dual_scale = float(np.sqrt(scales.cost * scales.mean_cost))
        start = messages.StartScales(scales.primal, dual_scale, scales.mean_cost)
        self._update_residuals(ranks.call(IpmRank.start, start))

    def find_step(self, target_gap: float) -> CandidateStep | None:
        """Return a step towards a relative gap, or None if no regularisation gives a usable one."""
        for _ in range(_RETRIES):
            step = self._predict_and_correct(target_gap)
            if step.error < max(self.error, 1e-4):
                return step
            self._scale_regularisation(np.full(2, _REGULARISATION_STEP**2))
        return None

    def take_step(self, step: CandidateStep, keep: bool) -> None:
        """Go almost to the boundary. With `keep`, save the current iterate first.

        A short step stays further inside, or else the bound that blocked it blocks the next too.
        """
        fraction = np.interp(np.square(step.lengths), (0, 1), _STEP_FRACTION)
        primal, dual = (fraction * step.max_lengths[-1]).clip(max=1.0).tolist()
        self._last_length = min(step.lengths)
        lengths = messages.StepLengths(primal, dual, keep)
        self._update_residuals(self._ranks.call(IpmRank.move, lengths))

    def _predict_and_correct(self, target_gap: float) -> CandidateStep:
        rough = _ROUGH * self.error
        regularisation = messages.Regularisation(*self._regularisation.tolist())
        affine = self._solve(IpmRank.predict, regularisation, rough)
        # Going far below the target gains nothing, and makes the matrices singular.
        least = _MARGIN * target_gap * self._cost_scale
        mu = max(self._centring(affine) * self._complementarity, least) / max(self._degree, 1.0)
        step = self._solve(IpmRank.correct, BarrierTarget(mu), rough)
        step = self._correct_centrality(step, mu, rough)
        fine = max(_FINE * min(self.error, 1.0), _MARGIN * self._tolerance) / self._sensitivity
        if step.error > fine:
            step = self._solve(IpmRank.refine, None, fine, step)
        if step.error > fine:
            self._adapt_regularisation(step.causes)
        return step

    def _centring(self, affine: CandidateStep) -> float:
        """Return Mehrotra's σ = (μ_affine / μ)³, capped while steps are long.

        A few bounds can block the affine step, which the centrality corrections then clear.
        """
        ratio = affine.complementarity / self._complementarity if self._complementarity else 0.0
        return min(min(ratio, 1.0) ** 3, max(_MAX_CENTRING, (1 - self._last_length) ** 2))

    def _correct_centrality(self, step: CandidateStep, mu: float, accuracy: float) -> CandidateStep:
        """Lengthen a short step by Gondzio's corrections, each in the share that helps most."""
        for _ in range(_MAX_CORRECTIONS):
            if min(step.lengths) >= _SHORT_STEP:
                break
            full = self._solve(IpmRank.recentre, BarrierTarget(mu), accuracy, step)
            lengths = np.r_[step.max_lengths[-1:], full.max_lengths]
            best = int(np.argmax(lengths.clip(max=1.0).prod(axis=1))) if full.error < np.inf else 0
            share = (0.0, *BLENDS, 1.0)[best]
            if share < 1:
                self._ranks.call(IpmRank.blend, messages.CorrectorWeight(share), defer=True)
            if not share:
                break
            error = step.error + share * (full.error - step.error)
            step = replace(full, max_lengths=lengths[best, None], error=error)
        return step

    def _solve(
        self, phase: Callable, message: Any, accuracy: float, step: CandidateStep | None = None
    ) -> CandidateStep:
        """Find a direction, or add to `step`. Refine it for as long as that halves its error."""
        step = self._evaluate(self._ranks.call(phase, message), step)
        for _ in range(_MAX_SOLVES - 1):
            if step.error <= accuracy:
                break
            previous, step = step, self._evaluate(self._ranks.call(IpmRank.refine), step)
            if not step.error < previous.error / 2:
                break
        return step

    def _evaluate(
        self, replies: Mapping[str, DirectionQuality], previous: CandidateStep | None
    ) -> CandidateStep:
        quality = DirectionQuality.joined(replies.values())
        max_lengths = np.c_[quality.primal, quality.dual]
        primal, dual = max_lengths[-1].clip(max=1.0)
        change = float(np.dot(quality.complementarity, [primal, dual, primal * dual]))
        complementarity = max(self._complementarity + change, 0.0)
        causes = np.array(quality.causes) if previous is None else previous.causes
        return CandidateStep(max_lengths, complementarity, quality.error, causes)

    def _adapt_regularisation(self, causes: np.ndarray) -> None:
        """Lower a regularisation that spoils the direction; if rounding does, raise one."""
        factors, worst = np.ones(2), np.argmax(causes)
        if worst < len(factors):
            factors[worst] /= _REGULARISATION_STEP
        else:
            factors[np.argmin(causes[:-1])] *= _REGULARISATION_STEP
        self._scale_regularisation(factors)

    def _scale_regularisation(self, factors: np.ndarray) -> None:
        self._regularisation = (self._regularisation * factors).clip(*_REGULARISATION_RANGE)

    def _update_residuals(self, replies: Mapping[str, messages.RankResiduals]) -> None:
        residuals, multipliers, copies = np.zeros((3, math.prod(self._shape)))
        for reply in replies.values():
            residuals[reply.entries] += reply.residuals
            multipliers[reply.entries] += reply.multipliers
            copies[reply.entries] += 1
        self.residuals = (residuals / copies.clip(1)).reshape(self._shape)
        self.multipliers = multipliers.reshape(self._shape)

        norms = messages.ResidualNorms.joined(replies.values())
        self.cost, self._degree = norms.cost, norms.degree
        self._complementarity = sz = norms.complementarity
        self._cost_scale, cost_floor = map(self._scales.size_of, (self.cost, 0.0))
        primal, dual = norms.primal_error, norms.dual_error
        *net, gross = np.abs(norms.residual_gap)
        residual_gap = max(sum(net), _MAX_CANCELLATION * gross) / self._cost_scale
        gap = sz / self._cost_scale + residual_gap
        self.errors = RelativeErrors(primal, dual, gap, sz / cost_floor)
        self.error = self.errors.worst
        # Where small residuals move the cost a lot, directions must be that much more accurate.
        sensitivity = residual_gap / max(primal, dual, _ROUNDING)
        self._sensitivity = float(np.clip(sensitivity, 1.0, _MAX_SENSITIVITY))
