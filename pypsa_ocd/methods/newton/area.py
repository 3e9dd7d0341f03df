"""An area's side of `newton`: its share of each interior-point step.

To its own cost it adds λ B x, its terms of the shared rows at their prices.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_ocd.methods.messenger import Ask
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
from pypsa_ocd.methods.newton.shards import Shard
from pypsa_ocd.solvers import threads
from pypsa_ocd.solvers.linear.kkt import AreaKkt
from pypsa_ocd.solvers.linear.pattern import INDEX
from pypsa_ocd.solvers.linear.routes import Portion
from pypsa_ocd.solvers.linear.shape import Footprint
from pypsa_ocd.solvers.programme import Flat, Solution

_ROOM = 10.0  # units between the start and its bounds, where they leave that much
_WARM_ROOM = 0.05  # the same from a guess, for bounds that have no price
_AMBITION = 0.3  # how much longer a step a centrality correction aims for
_WORTH_A_THREAD = 100_000  # nodes


@dataclass(frozen=True, eq=False)
class _SharedRows:
    """B over the `columns` that it uses, and this area's part of the rows' `limit`.

    The `outer` ones are links of its own programme, whose duals stand at these `nodes`.
    """

    matrix: sparse.csr_array
    transposed: sparse.csr_array
    columns: np.ndarray
    limit: np.ndarray
    outer: np.ndarray
    nodes: np.ndarray

    def terms(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector[self.columns]


class NewtonArea:
    """Holds the iterate and the factorisation of an area, or of one of its shards."""

    def __init__(self, shard: Shard) -> None:
        self._programme = programme = shard.pieces.programme
        self._kkt = AreaKkt(shard.pieces, shard.border)
        self._keys, self._shared = shard.keys, self._kkt.layout.shared()
        self._guess = shard.guess
        self._flat, self._rows = _take_out_shared(shard)
        count, (ahead, later) = programme.scenarios, shard.weights
        unit, weight = [], []
        for ranges, own in zip((programme.columns, programme.rows), shard.units[::-1], strict=True):
            by_stage = np.where(ranges.real_time[:, None], later if count else ahead, ahead)
            unit.append(ranges.spread(own[:, None], count))
            weight.append(ranges.spread(by_stage, count))
        self._unit, self._weight = np.concatenate(unit), np.concatenate(weight)
        self._shares = threads.shares(len(self._unit), _WORTH_A_THREAD)

    def footprint(self, _: Ask) -> Footprint:
        """Report which slots of the border system each piece touches."""
        return Footprint(self._kkt.layout, self._keys)

    def start(self, scales: Start) -> Standing:
        """Start well inside the bounds, from this area's own data and the agreed scales."""
        flat, unit, columns = self._flat, self._unit * scales.power, len(self._flat.cost)
        self._problem = problem = _problem(flat, unit, self._weight, scales.power * scales.price)
        del self._flat, self._unit, self._weight
        self._own_cost = flat.cost[self._rows.columns]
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
        self._prices, self._price_step, self._last_price_step = np.zeros((3, len(self._shared)))
        self._bounds = float(problem.weight[bounded].sum())
        return self._standing()

    @property
    def has_guess(self) -> bool:
        """Whether it can start warm."""
        return self._guess is not None

    def propose(self, _: Ask) -> Portion:
        """Go to the guess, once started. Return the prices that it implies for the shared rows."""
        assert self._guess is not None
        programme, problem, rows, v = self._programme, self._problem, self._rows, self._at.v
        x = programme.columns.spread(self._guess.solution.values, programme.scenarios)
        self._is_known = problem.free & np.isfinite(x)
        v[: len(x)] = np.where(self._is_known, x, v[: len(x)])
        v[len(x) : -1] = -programme.rows.spread(self._guess.solution.duals, programme.scenarios)
        self._barrier, self._guess, self._at.z[:] = self._guess.barrier, None, 0.0
        self._run(kernels.measure)
        prices = -rows.terms(self._at.residual)
        prices[rows.outer] = v[rows.nodes]
        return Portion(prices)

    def warm_up(self, prices: PriceStep) -> Standing:
        """Take the agreed prices, and back away from the bounds just enough to move freely."""
        problem, at, self._prices[:] = self._problem, self._at, prices.step
        self._standing()
        column = np.repeat(np.arange(len(problem.free)), np.diff(problem.first))
        unit = (problem.least / problem.softness)[column]
        product = self._barrier * problem.least[column] * unit
        gap, price = problem.h - problem.side * at.v[column], -problem.side * at.residual[column]
        least = np.minimum(_WARM_ROOM * unit, product / np.maximum(price, 0.0))
        is_new = ~self._is_known[column]
        at.s[:] = np.where(is_new, at.s, np.maximum(gap, least))
        at.z[:] = np.maximum(price, product / at.s)
        return self._standing()

    def move(self, move: Move) -> Standing:
        """Step along the last direction."""
        before = self._at.v
        after = self._kept if move.keep else before
        self._run(kernels.advance, self._way, move.primal, move.dual, after)
        if move.keep:
            self._at, self._kept = self._at._replace(v=after), before
        self._prices += move.dual * self._price_step
        return self._standing()

    def state(self) -> tuple[np.ndarray, ...]:
        """Return all that changes from one iteration to the next."""
        return self._at.v, self._at.s, self._at.z, self._kept, self._prices

    def resume(self, state: tuple[np.ndarray, ...]) -> Standing:
        """Go on from a state, once started."""
        for own, saved in zip(self.state(), state, strict=True):
            own[:] = saved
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
        step = prices.step[self._shared]
        self._price_step += step
        self._rhs[self._rows.columns] -= self._rows.transposed @ step
        found = self._check()
        error, held, yielded, rounded, *falls = found[:, :6].max(axis=0).tolist()
        if self._kind == kernels.RECENTRE:
            falls = [*self._run(kernels.falls_between, self._last, self._way).max(axis=0), *falls]
        lengths = [float(1 / rate) if rate else np.inf for rate in falls]
        by_primal, by_dual, by_both = found[:, 6:].sum(axis=0).tolist()
        return Direction(
            tuple(lengths[::2]),
            tuple(lengths[1::2]),
            (by_primal, by_dual, by_both),
            error,
            (held, yielded, rounded),
            self._rows.terms(self._way.dv),
        )

    def solution(self, latest: bool) -> Solution:
        """Return the latest iterate, or else the one that was last kept."""
        x, y = np.split((self._at.v if latest else self._kept)[:-1], [len(self._problem.free)])
        return self._programme.unflatten(Solution(x, -y))

    def _standing(self) -> Standing:
        rows, v = self._rows, self._at.v
        self._problem.linear[rows.columns] = self._own_cost + rows.transposed @ self._prices
        v[rows.nodes] = self._prices[rows.outer]
        found, terms = self._run(kernels.measure), rows.terms(v)
        cost, products, *leak = found[:, 2:].sum(axis=0).tolist()
        cost -= float(self._prices @ terms)
        primal, dual = found[:, :2].max(axis=0).tolist()
        return Standing(cost, primal, dual, products, tuple(leak), self._bounds, terms - rows.limit)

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
        self._rhs[self._rows.columns] -= self._rows.transposed @ self._price_step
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


def _take_out_shared(shard: Shard) -> tuple[Flat, _SharedRows]:
    """Return the flat programme with its outer rows emptied, and all shared rows."""
    programme, is_outer = shard.pieces.programme, shard.pieces.outer
    flat, count = programme.flat(), programme.scenarios
    columns, rows = (own.positions(count) for own in (programme.columns, programme.rows))
    blocks, taken = [], []
    for stage, copies in enumerate((1, count)):
        picked = columns[shard.border[stage], :copies].ravel()
        outer = rows[is_outer & (programme.rows.real_time == stage), :copies].ravel()
        selector = np.ones(len(picked)), picked, np.arange(len(picked) + 1)
        blocks += [sparse.csr_array(selector, (len(picked), len(flat.cost))), flat.matrix[outer]]
        taken += [np.full(len(picked), -1), outer]
    matrix, row = sparse.vstack(blocks, "csr"), np.concatenate(taken)
    used, outer = np.unique(matrix.indices), np.flatnonzero(row >= 0)
    matrix, limit = matrix[:, used], np.append(flat.row_lower, 0.0)[row]
    if len(outer):
        kept = np.ones(len(flat.row_lower))
        kept[row[outer]] = 0.0
        emptied = sparse.diags_array(kept) @ flat.matrix
        flat = replace(flat, matrix=emptied, row_lower=kept * flat.row_lower)
    return flat, _SharedRows(
        matrix, matrix.T.tocsr(), used, limit, outer, len(flat.cost) + row[outer]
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
