"""An area's side of `newton`: its share of each interior-point step.

The area minimises c x + ½ q x² + λ B x subject to A x = b and G x + s = h with s ≥ 0, where G
picks bounded variables. y and z ≥ 0 are the duals of these two.
"""

from dataclasses import dataclass

import numpy as np

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.methods.newton_messages import (
    Direction,
    Drift,
    Factorise,
    Move,
    PriceStep,
    Response,
    Scales,
    Standing,
    Target,
)
from pypsa_ocd.methods.team import Ask
from pypsa_ocd.solvers.kkt import AreaKkt
from pypsa_ocd.solvers.programme import Solution
from pypsa_ocd.solvers.standard_form import as_equations, typical, units

_IMMOBILE = 1e30  # the curvature that holds a variable whose bounds are equal in some scenario
# Below this share of an equal split, a scenario's barrier would let the iterate hug its bounds.
_LEAST_BARRIER_SHARE = 0.01
_CENTRED = 0.1, 10.0  # products within these multiples of the target need no correction
_AMBITION = 0.3  # how much longer a step a centrality correction aims for


def barrier_shares(probabilities: np.ndarray) -> np.ndarray:
    """Weigh each scenario's barrier like its costs, so that all are solved equally well."""
    return probabilities.clip(_LEAST_BARRIER_SHARE / max(len(probabilities), 1))


@dataclass(eq=False)
class _Point:
    """An iterate, or a direction."""

    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    prices: np.ndarray


class NewtonArea:
    """Holds one area's iterate and factorisation between exchanges."""

    _at: _Point
    _direction: _Point

    def __init__(self, subproblem: Subproblem) -> None:
        self._own_columns = len(subproblem.programme.columns)
        self._programme = programme = as_equations(subproblem.programme)
        self._flat = flat = programme.flat()
        self._border = subproblem.flat(subproblem.border, programme)
        self._kkt = AreaKkt(programme, subproblem.border)
        self._transposed, self._magnitudes = flat.matrix.T.tocsr(), abs(flat.matrix)
        self._free = flat.lower != flat.upper
        below, above = (
            np.flatnonzero(np.isfinite(b) & self._free) for b in (flat.lower, flat.upper)
        )
        self._bounded = np.r_[below, above]
        self._side = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._h = np.r_[-flat.lower[below], flat.upper[above]]

        count = programme.scenarios
        share = barrier_shares(programme.probabilities)
        spread = []
        for ranges, unit in zip((programme.rows, programme.columns), units(programme), strict=True):
            weight = np.where(ranges.real_time[:, None], share if count else 1.0, 1.0)
            spread += [ranges.spread(unit[:, None], count), ranges.spread(weight, count)]
        self._row_unit, self._row_weight, self._unit, self._weight = spread
        self._barrier_weight = self._weight[self._bounded]

    def scales(self, _: Ask) -> Scales:
        """Report how large powers and costs are here."""
        flat = self._flat
        demand = np.abs(flat.row_lower) / self._row_unit
        limits = np.abs(self._h) / self._unit[self._bounded]
        power = typical(demand, typical(limits, 0.0))
        slope = (
            (np.abs(flat.cost) + flat.curvature * self._unit * power) * self._unit / self._weight
        )
        slope = slope[self._free & (slope > 0)]
        if not len(slope):
            return Scales(power, 0.0, 0.0)
        return Scales(power, float(np.exp(np.log(slope).mean())), float(slope.mean()))

    def start(self, scales: Scales) -> Standing:
        """Start well inside the bounds, from this area's own data and the agreed scales."""
        flat = self._flat
        self._unit, self._row_unit = self._unit * scales.power, self._row_unit * scales.power
        self._price_unit = scales.power * scales.price * self._weight / self._unit
        self._compliance = self._row_unit**2 / (scales.power * scales.price * self._row_weight)
        margin = np.minimum(self._unit, (flat.upper - flat.lower) / 2)
        x = np.clip(0.0, flat.lower + margin, flat.upper - margin)
        s = np.maximum(self._h - self._side * x[self._bounded], self._unit[self._bounded])
        z = scales.power * scales.dear * self._barrier_weight / s
        self._at = _Point(x, np.zeros(len(flat.row_lower)), s, z, np.zeros(self._border.shape))
        self._kept = self._at
        return self._standing()

    def move(self, move: Move) -> Standing:
        """Step along the last direction."""
        at, d = self._at, self._direction
        if move.keep:
            self._kept = at
        self._at = _Point(
            at.x + move.primal * d.x,
            at.y + move.dual * d.y,
            at.s + move.primal * d.s,
            at.z + move.dual * d.z,
            at.prices + move.dual * d.prices,
        )
        return self._standing()

    def respond(self, order: Factorise) -> Response:
        """Factorise at the iterate, and aim the predictor at a barrier of zero."""
        at = self._at
        self._primal_floor = order.primal * self._price_unit / self._unit
        self._dual_floor = order.dual * self._compliance
        self._hessian = self._flat.curvature + self._collect(at.z / at.s)
        diagonal = np.where(self._free, self._hessian + self._primal_floor, _IMMOBILE)
        blocks, low_rank = self._kkt.factorise(diagonal, self._primal_floor, self._dual_floor)
        return Response(blocks, low_rank, self._aim(-at.s * at.z).drift)

    def correct(self, target: Target) -> Drift:
        """Aim at a barrier, with Mehrotra's second-order term from the predictor."""
        at, d = self._at, self._direction
        return self._aim(target.barrier * self._barrier_weight - at.s * at.z - d.s * d.z)

    def recentre(self, target: Target) -> Drift:
        """Add Gondzio's correction for the products that would block a longer step."""
        at, d = self._at, self._direction
        primal, dual = (min(step + _AMBITION, 1.0) for step in (target.primal, target.dual))
        products = (at.s + primal * d.s) * (at.z + dual * d.z)
        low, high = (factor * target.barrier * self._barrier_weight for factor in _CENTRED)
        self._fallback = d
        return self._aim(self._change + np.maximum(products.clip(low, high) - products, -high))

    def revert(self, _: Ask) -> None:
        """Go back to the direction before the last centrality correction."""
        self._direction = self._fallback

    def refine(self, _: Ask) -> Drift:
        """Aim at what the direction still misses of its right-hand side."""
        return Drift(self._kkt.reduce(*self._missing))

    def solve(self, prices: PriceStep) -> Direction:
        """Complete the direction, K d = r − Bᵀ dλ."""
        at, d = self._at, self._direction
        self._kkt.expand(prices.step, d.x, d.y)
        d.x *= self._free
        d.prices += prices.step
        d.s = -self._bound_residual - self._side * d.x[self._bounded]
        d.z = (self._change - at.z * d.s) / at.s
        r_x = self._rhs - self._hessian * d.x - self._transposed @ d.y
        r_x[self._border] -= d.prices
        r_x, r_y = self._missing = r_x * self._free, -self._residual - self._flat.matrix @ d.x
        held, yielded = self._primal_floor * d.x, self._dual_floor * d.y
        return Direction(
            d.x[self._border],
            _longest_step(at.s, d.s),
            _longest_step(at.z, d.z),
            (float(d.s @ at.z), float(at.s @ d.z), float(d.s @ d.z)),
            self._error(*self._missing),
            (
                self._error(held, 0.0),
                self._error(0.0, yielded),
                self._error(r_x - held, r_y + yielded),
            ),
        )

    def solution(self, latest: bool) -> Solution:
        point = self._at if latest else self._kept
        found = self._programme.unflatten(Solution(point.x, -point.y))
        return Solution(found.values[: self._own_columns], found.duals)

    def _standing(self) -> Standing:
        at, flat = self._at, self._flat
        gradient = flat.cost + flat.curvature * at.x
        self._residual = flat.matrix @ at.x - flat.row_lower
        self._bound_residual = self._side * at.x[self._bounded] + at.s - self._h
        self._dual_residual = gradient + self._transposed @ at.y + self._collect(self._side * at.z)
        self._dual_residual[self._border] += at.prices
        self._dual_residual *= self._free
        self._row_size = self._row_unit + self._magnitudes @ np.abs(at.x)
        self._dual_size = self._price_unit + np.abs(gradient) + np.abs(at.y) @ self._magnitudes
        bound_error = _worst(self._bound_residual, self._unit[self._bounded] + np.abs(self._h))
        return Standing(
            at.x[self._border],
            flat.objective(at.x),
            max(_worst(self._residual, self._row_size), bound_error),
            _worst(self._dual_residual, self._dual_size),
            float(at.s @ at.z),
            float(at.x @ self._dual_residual - at.y @ self._residual - at.z @ self._bound_residual),
            float(self._barrier_weight.sum()),
        )

    def _aim(self, change: np.ndarray) -> Drift:
        """Start a direction that removes all residuals and changes each product s z as given."""
        at = self._at
        self._change = change
        pull = self._side * (change + at.z * self._bound_residual) / at.s
        self._rhs = -self._dual_residual - self._collect(pull)
        zeros = np.zeros_like
        self._direction = _Point(zeros(at.x), zeros(at.y), at.s, at.z, zeros(at.prices))
        return Drift(self._kkt.reduce(self._rhs, -self._residual))

    def _error(self, by_column: np.ndarray | float, by_row: np.ndarray | float) -> float:
        return max(_worst(by_column, self._dual_size), _worst(by_row, self._row_size))

    def _collect(self, by_bound: np.ndarray) -> np.ndarray:
        return np.bincount(self._bounded, by_bound, len(self._free))


def _longest_step(values: np.ndarray, change: np.ndarray) -> float:
    fastest = -(change / values).min(initial=0.0)
    return float(1 / fastest) if fastest else np.inf


def _worst(residual: np.ndarray | float, size: np.ndarray) -> float:
    return float(np.abs(residual / size).max(initial=0.0))
