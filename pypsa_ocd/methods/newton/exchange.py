"""The exchange's side of `newton`. It holds border quantities only, so anyone can run it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.newton.area import NewtonArea, barrier_shares
from pypsa_ocd.methods.newton.kernels import BLENDS
from pypsa_ocd.methods.newton.messages import (
    Blend,
    Direction,
    Drift,
    Factorise,
    Move,
    PriceStep,
    Response,
    Standing,
    Start,
    Target,
)
from pypsa_ocd.methods.newton.stopping import Errors
from pypsa_ocd.methods.team import Ask, Team
from pypsa_ocd.solvers.linear.border_system import BorderSystem

_TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step goes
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


@dataclass(frozen=True, eq=False)
class Step:
    """A direction for all areas: its prices, how far they can go, and the products s z there.

    `lengths` are the longest primal and dual step: for any shares of a centrality correction, and
    last for the direction itself. `missing` is the mismatch that a full step would leave.
    """

    prices: np.ndarray
    missing: np.ndarray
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
        return replace(
            other,
            prices=self.prices + share * (other.prices - self.prices),
            missing=self.missing + share * (other.missing - self.missing),
            error=self.error + share * (other.error - self.error),
            lengths=lengths[None],
        )


class Exchange:
    """The shared state of the iteration: border prices, and the scalars that areas report."""

    def __init__(self, team: Team, border: Border, system: BorderSystem, tolerance: float) -> None:
        self.team, self.border, self.system, self.tolerance = team, border, system, tolerance
        power, dear = border.scales.power, border.scales.dear
        scales = Start(power, float(np.sqrt(border.scales.price * dear)), dear)
        shares = np.r_[1.0, barrier_shares(border.stage_weight[1:])][:, None]
        self.compliance = scales.power / scales.price * border.unit / shares
        self.border_size = np.full(border.shape, power)
        self.regularisation = np.array(_FIRST_REGULARISATION)
        self.multipliers = np.zeros(border.shape)
        self._read(team.ask_all(NewtonArea.start, scales))

    def find_step(self) -> Step | None:
        """Return the next step, or None if no regularisation gives one."""
        for _ in range(_RETRIES):
            step = self._predict_and_correct()
            if step.error < max(self.error, 1e-4):
                return step
            self._regularise(np.full(2, _REGULARISATION_STEP**2))
        return None

    def take(self, step: Step, keep: bool) -> None:
        """Have every area go almost as far as the most hindered one can."""
        primal, dual = (_TO_BOUNDARY * step.lengths[-1]).clip(max=1.0).tolist()
        self.multipliers = self.multipliers + dual * step.prices
        self._read(self.team.ask_all(NewtonArea.move, Move(primal, dual, keep)))

    def _predict_and_correct(self) -> Step:
        team, floor = self.team, 0.1 * self.tolerance
        responses = team.ask_all(NewtonArea.respond, Factorise(*self.regularisation.tolist()))
        self.softness = self.regularisation[1] * self.compliance
        self.system.factorise(responses, self.softness * self.border.unit)
        rough = _ROUGH * self.error
        predictor = self._solve(responses, rough)
        centring = min(predictor.products / self.products, 1.0) ** 3 if self.products else 0.0
        # Going far below the tolerance gains nothing, and makes the matrices singular.
        barrier = max(centring * self.products, floor * self.size) / max(self.bounds, 1.0)
        step = self._solve(
            team.ask_all(NewtonArea.correct, Target(barrier, *predictor.reach)), rough
        )
        step = self._recentre(step, barrier, rough)
        fine = max(_FINE * min(self.error, 1.0), floor) / self.leverage
        if step.error > fine:
            step = self._solve(team.ask_all(NewtonArea.refine, Ask()), fine, step)
        if step.error > fine:
            self._rebalance(step.causes)
        return step

    def _recentre(self, step: Step, barrier: float, accuracy: float) -> Step:
        """Lengthen a short step by Gondzio's corrections, each in the share that helps most."""
        for _ in range(_RECENTRINGS):
            if min(step.reach) >= _SHORT_STEP:
                break
            drifts = self.team.ask_all(NewtonArea.recentre, Target(barrier, *step.reach))
            full = self._solve(drifts, accuracy, step)
            lengths = np.r_[step.lengths[-1:], full.lengths]
            best = int(np.argmax(lengths.clip(max=1.0).prod(axis=1))) if full.error < np.inf else 0
            share = (0.0, *BLENDS, 1.0)[best]
            if share < 1:
                self.team.ask_all(NewtonArea.blend, Blend(share))
            if not share:
                break
            step = step.towards(full, share, lengths[best])
        return step

    def _solve(
        self, drifts: Mapping[str, Drift | Response], accuracy: float, step: Step | None = None
    ) -> Step:
        """Find a direction, or go on with `step`, and refine it while that pays."""
        for count in range(_REFINEMENTS):
            before, step = step, self._improve(drifts, step)
            has_stalled = count > 0 and before is not None and not step.error < before.error / 2
            if step.error <= accuracy or has_stalled or count == _REFINEMENTS - 1:
                break
            drifts = self.team.ask_all(NewtonArea.refine, Ask())
        assert step is not None
        return step

    def _improve(self, drifts: Mapping[str, Drift | Response], before: Step | None) -> Step:
        """Solve the border system once, and have the areas add what follows to their direction."""
        border, missing = self.border, self.mismatch if before is None else before.missing
        by_area = {area: own.drift for area, own in drifts.items()}
        prices, steps = self.system.solve(missing * border.unit, by_area)
        replies = self.team.ask(NewtonArea.solve, {a: PriceStep(own) for a, own in steps.items()})
        missing = self.mismatch + border.mismatch({a: own.change for a, own in replies.items()})
        areas = list(replies.values())
        lengths = np.min([(own.primal, own.dual) for own in areas], axis=0).T
        p, d = lengths[-1].clip(max=1.0)
        products = self.products + np.sum([own.products for own in areas], axis=0) @ [p, d, p * d]
        return Step(
            prices if before is None else before.prices + prices,
            missing,
            lengths,
            max(float(products), 0.0),
            float(np.max([self._relative(missing), *(own.error for own in areas)])),
            self._causes(areas, missing, self.softness * prices)
            if before is None
            else before.causes,
        )

    def _causes(self, areas: list[Direction], missing: np.ndarray, soft: np.ndarray) -> np.ndarray:
        own = 0.0, self._relative(soft), self._relative(missing - soft)
        return np.max([own, *(area.causes for area in areas)], axis=0)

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

    def _relative(self, mismatch: np.ndarray) -> float:
        return float(np.abs(mismatch / self.border_size).max(initial=0))

    def _read(self, standings: Mapping[str, Standing]) -> None:
        areas, border = standings.values(), self.border
        self.mismatch = border.mismatch({area: own.values for area, own in standings.items()})
        self.cost = sum(own.cost for own in areas)
        self.products = sum(own.products for own in areas)
        self.bounds = sum(own.bounds for own in areas)
        self.size, negligible = map(border.scales.size_of, (self.cost, 0.0))
        sizes = border.add_up({area: np.abs(own.values) for area, own in standings.items()})
        self.border_size = border.scales.power + sizes / border.unit
        primal = np.max([self._relative(self.mismatch), *(own.primal_error for own in areas)])
        dual = np.max([own.dual_error for own in areas])
        at_border = self.multipliers * self.mismatch * border.unit
        own_leak = at_border.sum(), 0.0, np.abs(at_border).sum()
        *net, gross = np.abs(np.sum([own_leak, *(own.leak for own in areas)], axis=0))
        leak = max(sum(net), _LUCK * gross) / self.size
        self.errors = Errors(
            primal, dual, self.products / self.size, leak, self.products / negligible
        )
        self.error = self.errors.worst
        # Where small residuals move the cost a lot, directions must be that much more accurate.
        self.leverage = float(np.clip(leak / max(primal, dual, _ROUNDING), 1.0, _MOST_LEVERAGE))
