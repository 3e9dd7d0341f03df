"""`newton`: one interior-point step per exchange. This is the exchange's side.

Together the areas take the steps of a central Mehrotra predictor-corrector method. The exchange
holds border quantities only, so any participant can run it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.newton_area import DUAL_REGULARISATION, NewtonArea
from pypsa_ocd.methods.newton_messages import Drift, Move, PriceStep, Response, Scales, Standing, Target
from pypsa_ocd.methods.run import Observer, Run, Status
from pypsa_ocd.methods.team import Ask, Team
from pypsa_ocd.solvers.border_system import BorderSystem
import os

_TO_BOUNDARY = float(os.environ.get("TB",0.995))  # the share of the way to the nearest bound that a step goes
_REFINEMENTS = int(os.environ.get("RF",8))
_RECENTRINGS = int(os.environ.get("RC",2))
_SHORT_STEP = 0.7  # below this, another direction from the same factorisation is worth its cost
_PATIENCE = 8  # iterations without progress that make a stall
_DIVERGED = 1e9  # growth of the barrier that only an infeasible market shows
V=os.environ.get("V")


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


@dataclass(frozen=True, eq=False)
class _Step:
    """A direction for all areas, and how far they can go along it."""

    prices: np.ndarray
    primal: float
    dual: float
    products: float


def run_newton(settings: Newton, team: Team, border: Border, observe: Observer) -> Run:
    """Iterate until the tolerance is met, progress stalls or the iterations run out."""
    run = Run("newton", team, border, observe)
    exchange = _Exchange(team, border, settings.tolerance)
    for _ in range(settings.max_iterations):
        try:
            step = exchange.find_step()
        except np.linalg.LinAlgError:
            return run.end(Status.STALLED, suspect=True)
        exchange.take(step, keep=run.latest_is_best)
        run.log(exchange.cost, exchange.mismatch, border.per_mwh(exchange.multipliers))
        run.rank(exchange.error)
        if exchange.error <= settings.tolerance:
            return run.end(Status.CONVERGED)
        if exchange.has_stalled():
            return run.end(Status.STALLED, suspect=not exchange.was_feasible)
    return run.end(Status.ITERATION_LIMIT)


class _Exchange:
    """The shared state of the iteration: border prices, and the scalars that areas report."""

    def __init__(self, team: Team, border: Border, tolerance: float) -> None:
        self.team, self.border, self.tolerance = team, border, tolerance
        team.open(NewtonArea)
        reported = team.ask_all(NewtonArea.scales, Ask()).values()
        power = max(own.power for own in reported) or 1.0
        price = max((own.money / own.power for own in reported if own.power), default=0.0) or 1.0
        self.scales = Scales(power, power * price)
        self.floor = DUAL_REGULARISATION * power / price * border.unit**2 / border.stage_weight.clip(0.01/len(border.stage_weight))[:, None]
        self.multipliers = np.zeros_like(border.total)
        self.was_feasible = False
        self.merits: list[float] = []
        self._read(team.ask_all(NewtonArea.start, self.scales))

    def find_step(self) -> _Step:
        """Predict, correct, and recentre while that lengthens the step."""
        responses = self.team.ask_all(NewtonArea.respond, Ask())
        self.system = BorderSystem(
            [(self.border.positions[a], r.blocks, r.low_rank) for a, r in responses.items()],
            self.floor,
        )
        predictor = self._solve(responses, accuracy=max(self.error * 0.1,self.tolerance))
        centring = min(predictor.products / self.products, 1.0) ** 3 if self.products else 0.0
        # Going far below the tolerance gains nothing, and makes the matrices singular.
        products = max(centring * self.products, 0.1 * self.tolerance * self.size)
        barrier = products / max(self.bounds, 1.0)
        accuracy = max(min(self.error,1)*float(os.environ.get("AC",1e-3)), 0.1 * self.tolerance)
        target = Target(barrier, min(predictor.primal, 1.0), min(predictor.dual, 1.0))
        step = self._solve(self.team.ask_all(NewtonArea.correct, target), accuracy)
        for _ in range(_RECENTRINGS):
            if min(step.primal, step.dual) >= _SHORT_STEP:
                break
            target = Target(barrier, step.primal, step.dual)
            longer = self._solve(self.team.ask_all(NewtonArea.recentre, target), accuracy)
            if not min(longer.primal,1) * min(longer.dual,1) > 1.02*min(step.primal,1) * min(step.dual,1):
                self.team.ask_all(NewtonArea.revert, Ask())
                break
            step = longer
        return step

    def take(self, step: _Step, keep: bool) -> None:
        """Have every area go almost as far as the most hindered one can."""
        primal, dual = (min(_TO_BOUNDARY * length, 1.0) for length in (step.primal, step.dual))
        self.multipliers = self.multipliers + dual * step.prices
        self._read(self.team.ask_all(NewtonArea.move, Move(primal, dual, keep)))
        if V: print(f"   step {primal:.3f} {dual:.3f}")

    def has_stalled(self) -> bool:
        """Tell whether the errors have stopped falling, or have exploded."""
        merits = self.merits
        if not merits[-1] < merits[0] + np.log(_DIVERGED):
            return True
        return len(merits) > _PATIENCE and min(merits[-_PATIENCE:]) > min(merits[:-_PATIENCE]) - 0.1

    def _read(self, standings: Mapping[str, Standing]) -> None:
        areas = standings.values()
        self.mismatch = self.border.mismatch({a: own.values for a, own in standings.items()})
        self.cost = sum(own.cost for own in areas)
        self.products = sum(own.products for own in areas)
        self.bounds = sum(own.bounds for own in areas)
        self.size = max(abs(self.cost), 1e-3 * self.scales.money)
        self.border_size = self.scales.power + np.abs(self.border.total) / self.border.unit
        mismatch = np.abs(self.mismatch / self.border_size).max(initial=0)
        primal = np.max([mismatch, *(own.primal_error for own in areas)])
        dual = np.max([own.dual_error for own in areas])
        self.error = float(np.max([primal, dual, self.products / self.size]))
        self.was_feasible |= bool(primal <= self.tolerance)
        self.merits.append(np.log(np.array([primal, dual, self.products/self.scales.money]).clip(self.tolerance*np.array([1,1,.1*self.size/self.scales.money]))).sum())
        if V: print(len(self.merits),f"cost {self.cost:.8g} mis {mismatch:.1e} p {primal:.1e} d {dual:.1e} gap {self.products/self.size:.1e}",end="")

    def _solve(self, drifts: Mapping[str, Drift | Response], accuracy: float) -> _Step:
        """Solve the border system, and refine the areas' direction until it is accurate."""
        border, team = self.border, self.team
        prices, missing, before = np.zeros_like(border.total), self.mismatch, np.inf
        for remaining in reversed(range(_REFINEMENTS)):
            drift = border.add_up({area: own.drift for area, own in drifts.items()})
            step = self.system.solve(missing * border.unit + drift)
            prices += step
            messages = {area: PriceStep(own) for area, own in border.share_out(step).items()}
            directions = team.ask(NewtonArea.solve, messages)
            change = border.add_up({area: own.change for area, own in directions.items()})
            missing = self.mismatch + change / border.unit
            areas = directions.values()
            error = max(np.abs(missing / self.border_size).max(initial=0), *(a.error for a in areas))
            if V=="2": print(f"[{error:.0e}]",end="")
            if error <= accuracy or not error < before / 2 or not remaining:
                break
            drifts, before = team.ask_all(NewtonArea.refine, Ask()), error
        if V=="2": print("|",end="")
        primal, dual = min(own.primal for own in areas), min(own.dual for own in areas)
        if os.environ.get("SAME"): primal=dual=min(primal,dual)
        p, d = min(primal, 1.0), min(dual, 1.0)
        products = self.products + np.sum([own.products for own in areas], axis=0) @ [p, d, p * d]
        return _Step(prices, primal, dual, max(float(products), 0.0))
