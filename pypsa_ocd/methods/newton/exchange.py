"""The exchange's side of `newton`. It holds border quantities only, so anyone can run it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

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
_RECENTRINGS = 2  # the most centrality corrections in one iteration
_SHORT_STEP = 0.7  # below this, such a correction is worth its cost
_PREDICTOR_ACCURACY, _CORRECTOR_ACCURACY = 0.1, 1e-3  # relative to the iterate's own error
_ROUNDING, _MOST_LEVERAGE = 1e-15, 1e4
# Primal and dual. Rounding grows as their product falls below the machine's precision.
_FIRST_REGULARISATION = 1e-9, 3e-7
_REGULARISATION_RANGE, _REGULARISATION_STEP, _RETRIES = (1e-13, 1e-3), 5.0, 4


@dataclass(frozen=True, eq=False)
class Step:
    """A direction for all areas: its prices, how far they can go, and the products s z there.

    `lengths` are the longest primal and dual step: for any shares of a centrality correction, and
    last for the direction itself.
    """

    prices: np.ndarray
    lengths: np.ndarray
    products: float
    error: float
    causes: np.ndarray

    @property
    def reach(self) -> list[float]:
        """The primal and the dual length of the step, at most a full one."""
        return self.lengths[-1].clip(max=1.0).tolist()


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
        predictor = self._solve(responses, _PREDICTOR_ACCURACY * self.error)
        centring = min(predictor.products / self.products, 1.0) ** 3 if self.products else 0.0
        # Going far below the tolerance gains nothing, and makes the matrices singular.
        barrier = max(centring * self.products, floor * self.size) / max(self.bounds, 1.0)
        accuracy = max(_CORRECTOR_ACCURACY * min(self.error, 1.0), floor) / self.leverage
        target = Target(barrier, *predictor.reach)
        step = self._solve(team.ask_all(NewtonArea.correct, target), accuracy)
        if step.error > accuracy:
            self._rebalance(step.causes)
        return self._recentre(step, barrier, accuracy)

    def _recentre(self, step: Step, barrier: float, accuracy: float) -> Step:
        """Lengthen a short step by Gondzio's corrections, each in the share that helps most."""
        for _ in range(_RECENTRINGS):
            if min(step.reach) >= _SHORT_STEP:
                break
            drifts = self.team.ask_all(NewtonArea.recentre, Target(barrier, *step.reach))
            full = self._solve(drifts, accuracy)
            lengths = np.r_[step.lengths[-1:], full.lengths]
            best = (
                int(np.argmax(lengths.clip(max=1.0).prod(axis=1))) if np.isfinite(full.error) else 0
            )
            share = (0.0, *BLENDS, 1.0)[best]
            if share < 1:
                self.team.ask_all(NewtonArea.blend, Blend(share))
            if not share:
                break
            prices = step.prices + share * (full.prices - step.prices)
            step = replace(full, prices=prices, lengths=lengths[best : best + 1])
        return step

    def _solve(self, drifts: Mapping[str, Drift | Response], accuracy: float) -> Step:
        """Solve the border system, and refine the areas' direction until it is accurate."""
        border, team = self.border, self.team
        prices, missing = np.zeros(border.shape), self.mismatch
        errors: list[float] = []
        while True:
            by_area = {area: own.drift for area, own in drifts.items()}
            step, steps = self.system.solve(missing * border.unit, by_area)
            prices += step
            directions = team.ask(NewtonArea.solve, {a: PriceStep(own) for a, own in steps.items()})
            change = border.add_up({area: own.change for area, own in directions.items()})
            missing, areas = self.mismatch + change / border.unit, list(directions.values())
            if not errors:
                causes = self._causes(areas, missing, self.softness * step)
            errors.append(np.max([self._relative(missing), *(own.error for own in areas)]))
            improving = len(errors) == 1 or errors[-1] < errors[-2] / 2
            if errors[-1] <= accuracy or not improving or len(errors) == _REFINEMENTS:
                break
            drifts = team.ask_all(NewtonArea.refine, Ask())
        lengths = np.min([(own.primal, own.dual) for own in areas], axis=0).T
        p, d = lengths[-1].clip(max=1.0)
        products = self.products + np.sum([own.products for own in areas], axis=0) @ [p, d, p * d]
        return Step(prices, lengths, max(float(products), 0.0), errors[-1], causes)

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
        at_border = np.sum(self.multipliers * self.mismatch * border.unit)
        leak = (
            np.abs(np.sum([(at_border, 0), *(own.leak for own in areas)], axis=0)).sum() / self.size
        )
        self.errors = Errors(
            primal, dual, self.products / self.size, leak, self.products / negligible
        )
        self.error = self.errors.worst
        # Where small residuals move the cost a lot, directions must be that much more accurate.
        self.leverage = float(np.clip(leak / max(primal, dual, _ROUNDING), 1.0, _MOST_LEVERAGE))
