"""An area's side of `newton`: its share of each interior-point step.

To its own cost it adds λ B x, its border values at their prices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.methods.border import Subproblem
from pypsa_ocd.methods.newton import kernels
from pypsa_ocd.methods.newton.kernels import Point, Problem, Way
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
from pypsa_ocd.methods.team import Ask
from pypsa_ocd.solvers import threads
from pypsa_ocd.solvers.linear.kkt import AreaKkt
from pypsa_ocd.solvers.linear.layout import Layout
from pypsa_ocd.solvers.linear.pattern import INDEX
from pypsa_ocd.solvers.linear.pieces import cut
from pypsa_ocd.solvers.programme import Flat, Solution
from pypsa_ocd.solvers.standard_form import StandardForm, units

# Below this share of an equal split, a scenario's barrier would let the iterate hug its bounds.
_LEAST_BARRIER_SHARE = 0.01
_ROOM = 10.0  # units between the start and its bounds, where they leave that much
_AMBITION = 0.3  # how much longer a step a centrality correction aims for
_WORTH_A_THREAD = 100_000  # nodes


def barrier_shares(probabilities: np.ndarray) -> np.ndarray:
    """Weigh each scenario's barrier like its costs, so that all are solved equally well."""
    return probabilities.clip(_LEAST_BARRIER_SHARE / max(len(probabilities), 1))


class NewtonArea:
    """Holds one area's iterate and factorisation between exchanges."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._form = StandardForm(subproblem.programme)
        pieces = cut(self._form.programme)
        self._programme = programme = pieces.programme
        self._kkt = AreaKkt(pieces, subproblem.border)
        self._border = subproblem.flat(subproblem.border, programme)
        self._flat = programme.flat()
        count, share = programme.scenarios, barrier_shares(programme.probabilities)
        unit, weight = [], []
        for ranges, own in zip(
            (programme.columns, programme.rows), units(programme)[::-1], strict=True
        ):
            by_stage = np.where(ranges.real_time[:, None], share if count else 1.0, 1.0)
            unit.append(ranges.spread(own[:, None], count))
            weight.append(ranges.spread(by_stage, count))
        self._unit, self._weight = np.concatenate(unit), np.concatenate(weight)
        self._shares = threads.shares(len(self._unit), _WORTH_A_THREAD)

    def layout(self, _: Ask) -> Layout:
        """Report which slots of the border system each piece touches."""
        return self._kkt.layout

    def start(self, scales: Start) -> Standing:
        """Start well inside the bounds, from this area's own data and the agreed scales."""
        flat, unit, columns = self._flat, self._unit * scales.power, len(self._flat.cost)
        self._problem = problem = _problem(flat, unit, self._weight, scales.power * scales.price)
        del self._flat, self._unit, self._weight
        self._own_cost = flat.cost[self._border]
        margin = np.minimum(_ROOM * unit[:columns], (flat.upper - flat.lower) / 2)
        x = np.clip(0.0, flat.lower + margin, flat.upper - margin)
        bounded = np.repeat(np.arange(columns), np.diff(problem.first))
        s = np.maximum(problem.h - problem.side * x[bounded], _ROOM * unit[bounded])
        z = _ROOM * scales.power * scales.dear * problem.weight[bounded] / s

        def vector() -> np.ndarray:
            return np.zeros(len(unit) + 1)

        self._at = Point(vector(), s, z, vector(), vector())
        self._at.v[:columns] = x
        self._kept = self._at.v.copy()
        self._way, self._last = (Way(vector(), np.zeros(len(s))) for _ in range(2))
        self._diagonal, self._floor, self._rhs, self._missing = (vector() for _ in range(4))
        self._floor[-1] = 1.0
        self._prices, self._price_step, self._last_price_step = np.zeros((3, *self._border.shape))
        self._bounds = float(problem.weight[bounded].sum())
        return self._standing()

    def move(self, move: Move) -> Standing:
        """Step along the last direction."""
        before = self._at.v
        after = self._kept if move.keep else before
        self._run(kernels.advance, self._way, move.primal, move.dual, after)
        if move.keep:
            self._at, self._kept = self._at._replace(v=after), before
        self._prices += move.dual * self._price_step
        self._problem.linear[self._border] = self._own_cost + self._prices
        return self._standing()

    def respond(self, order: Factorise) -> Response:
        """Factorise at the iterate, and aim the predictor at a barrier of zero."""
        self._run(kernels.stiffen, (order.primal, order.dual), self._diagonal, self._floor)
        responses = self._kkt.factorise(self._diagonal, self._floor)
        self._aim(kernels.PREDICT)
        return Response(**vars(responses), drift=self._kkt.reduce(self._rhs))

    def correct(self, target: Target) -> Drift:
        """Aim at a barrier, with Mehrotra's second-order term from the predictor."""
        self._aim(kernels.CORRECT, target.barrier)
        return Drift(self._kkt.reduce(self._rhs))

    def recentre(self, target: Target) -> Drift:
        """Add Gondzio's correction to the last direction, which refines that too."""
        primal, dual = (min(step + _AMBITION, 1.0) for step in (target.primal, target.dual))
        self._aim(kernels.RECENTRE, target.barrier, primal, dual)
        return self.refine(Ask())

    def blend(self, order: Blend) -> None:
        """Keep only a share of the last centrality correction."""
        self._aim(kernels.BLEND, primal=order.share)

    def refine(self, _: Ask) -> Drift:
        """Aim at what the direction still misses of its right-hand side."""
        if not self._is_checked:
            self._check()
        return Drift(self._kkt.reduce(self._missing))

    def solve(self, prices: PriceStep) -> Direction:
        """Complete the direction, K d = r − Bᵀ dλ."""
        self._kkt.expand(prices.step, self._way.dv)
        step = prices.step[self._kkt.border]
        self._price_step += step
        self._rhs[self._border] -= step
        found = self._check()
        error, held, yielded, rounded, *falls = found[:, :6].max(axis=0).tolist()
        if self._kind == kernels.RECENTRE:
            falls = [*self._run(kernels.falls_between, self._last, self._way).max(axis=0), *falls]
        lengths = [float(1 / rate) if rate else np.inf for rate in falls]
        by_primal, by_dual, by_both = found[:, 6:].sum(axis=0).tolist()
        return Direction(
            self._way.dv[self._border],
            tuple(lengths[::2]),
            tuple(lengths[1::2]),
            (by_primal, by_dual, by_both),
            error,
            (held, yielded, rounded),
        )

    def solution(self, latest: bool) -> Solution:
        x, y = np.split((self._at.v if latest else self._kept)[:-1], [len(self._problem.free)])
        return self._form.restore(self._programme.unflatten(Solution(x, -y)))

    def _standing(self) -> Standing:
        found, values = self._run(kernels.measure), self._at.v[self._border]
        cost, products, primal_leak, dual_leak, gross = found[:, 2:].sum(axis=0).tolist()
        leak = primal_leak, dual_leak, gross
        cost -= float(np.vdot(self._prices, values))
        primal, dual = found[:, :2].max(axis=0).tolist()
        return Standing(values, cost, primal, dual, products, leak, self._bounds)

    def _aim(self, kind: int, barrier: float = 0.0, primal: float = 0.0, dual: float = 0.0) -> None:
        if kind == kernels.BLEND:
            added = primal * (self._price_step - self._last_price_step) if primal else 0.0
            self._price_step = self._last_price_step + added
        else:
            self._way, self._last, self._last_price_step = self._last, self._way, self._price_step
            self._price_step = (
                self._price_step.copy() if kind == kernels.RECENTRE else 0 * self._prices
            )
        self._run(kernels.aim, self._last, (kind, barrier, primal, dual), self._way, self._rhs)
        self._rhs[self._border] -= self._price_step
        self._kind, self._is_checked = kind, False

    def _check(self) -> np.ndarray:
        self._is_checked = True
        system = self._diagonal, self._floor, self._rhs
        return self._run(kernels.check, self._way, system, self._missing)

    def _run(self, kernel: Callable[..., Any], *arguments: Any) -> np.ndarray:
        problem, at = self._problem, self._at
        return np.array(
            threads.each(lambda own: kernel(own, problem, at, *arguments), self._shares)
        )


def _problem(flat: Flat, unit: np.ndarray, weight: np.ndarray, money: float) -> Problem:
    """Lay a programme out for the kernels, given each node's unit and weight and a typical cost."""
    columns, free = len(flat.cost), flat.lower != flat.upper
    by_column, by_row = flat.matrix.tocsc(), sparse.csr_array(flat.matrix)
    limits = np.c_[-flat.lower, flat.upper]
    bounded = np.isfinite(limits) & free[:, None]
    price = money * weight / unit
    return Problem(
        np.r_[by_column.indptr[:-1], by_row.indptr + by_row.nnz].astype(INDEX),
        np.r_[(by_column.indices + columns).astype(INDEX), by_row.indices.astype(INDEX)],
        np.r_[by_column.data, by_row.data],
        np.r_[flat.cost, -flat.row_lower],
        np.r_[price[:columns], unit[columns:]],
        np.r_[(price / unit)[:columns], (unit / price)[columns:]],
        flat.curvature,
        free,
        weight[:columns].copy(),
        np.r_[0, np.cumsum(bounded.sum(axis=1))].astype(INDEX),
        np.broadcast_to(np.array([-1, 1], np.int8), limits.shape)[bounded],
        limits[bounded],
    )
