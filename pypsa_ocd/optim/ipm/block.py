"""An area's side of `newton`: its share of each interior-point step.

To its own cost it adds λ B x, its terms of the shared rows at their prices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pypsa_ocd.optim.ipm import kernels
from pypsa_ocd.optim.ipm.coupling import take_out_shared
from pypsa_ocd.optim.ipm.messages import (
    BarrierTarget,
    CorrectorWeight,
    DirectionQuality,
    DualStep,
    ReducedRhs,
    ReducedSystem,
    Regularisation,
    Residuals,
    StartScales,
    StepLengths,
)
from pypsa_ocd.optim.ipm.shards import Shard
from pypsa_ocd.optim.ipm.vectors import Direction, Iterate, bounds_of, in_chunks, lay_out
from pypsa_ocd.optim.linalg.kkt import BlockKkt
from pypsa_ocd.optim.linalg.simd import WIDTH, aligned
from pypsa_ocd.optim.linalg.structure import ShardStructure
from pypsa_ocd.optim.linalg.tree_exchange import VectorPart
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.runtime import threads

_ROOM = 10.0  # units between the start and its bounds, where they leave that much
_WARM_ROOM = 0.05  # the same from a guess, for bounds that have no price
_AMBITION = 0.3  # how much longer a step a centrality correction aims for
_WORTH_A_THREAD = 8_000  # chunks of nodes


class IpmBlock:
    """Holds the iterate and the factorisation of an area, or of one of its shards."""

    def __init__(self, shard: Shard) -> None:
        self._programme = programme = shard.pieces.programme
        self._kkt = BlockKkt(shard.pieces, shard.border)
        self._keys, self._shared = shard.keys, self._kkt.layout.shared()
        self._guess = shard.guess
        self._flat, self._rows = take_out_shared(shard)
        count, (ahead, later) = programme.scenarios, shard.weights
        unit, weight = [], []
        for ranges, own in zip((programme.columns, programme.rows), shard.units[::-1], strict=True):
            by_stage = np.where(ranges.second_stage[:, None], later if count else ahead, ahead)
            unit.append(ranges.spread(own[:, None], count))
            weight.append(ranges.spread(by_stage, count))
        self._unit, self._weight = np.concatenate(unit), np.concatenate(weight)

    def footprint(self) -> ShardStructure:
        """Report which slots of the border system each piece touches."""
        return ShardStructure(self._kkt.layout, self._keys)

    def start(self, scales: StartScales) -> Residuals:
        """Start well inside the bounds, from this area's own data and the agreed scales."""
        flat, unit, columns = self._flat, self._unit * scales.power, len(self._flat.cost)
        self._problem = problem = lay_out(flat, unit, self._weight, scales.power * scales.price)
        del self._flat, self._unit, self._weight
        self._own_cost = flat.cost[self._rows.columns]
        chunks, bounds = len(problem.linear) // WIDTH, len(problem.side)
        self._shares = threads.shares(chunks, _WORTH_A_THREAD)

        def zeros(*sizes: int) -> list[np.ndarray]:
            return [aligned(size).ravel() for size in sizes]

        margin = np.minimum(_ROOM * unit[:columns], (flat.upper - flat.lower) / 2)
        v = in_chunks(np.clip(0.0, flat.lower + margin, flat.upper - margin), chunks)
        self._at = at = Iterate(v, in_chunks(v[:0], bounds, 1.0), *zeros(bounds, chunks, chunks))
        k, j, side = bounds_of(problem)
        at.s[k] = np.maximum(problem.h[k] - side * v[j], _ROOM * unit[j])
        at.z[k] = _ROOM * scales.power * scales.mean_cost * problem.weight[j] / at.s[k]
        self._kept, self._bounds = in_chunks(v, chunks), float(problem.weight[j].sum())
        self._way, self._last = (
            Direction(*zeros(chunks, bounds, chunks, chunks)) for _ in range(2)
        )
        self._diagonal, self._floor = zeros(chunks, chunks)
        self._prices, self._price_step, self._last_price_step = np.zeros((3, len(self._shared)))
        return self._standing()

    @property
    def has_guess(self) -> bool:
        """Whether it can start warm."""
        return self._guess is not None

    def propose(self) -> VectorPart:
        """Go to the guess, once started. Return the prices that it implies for the shared rows."""
        assert self._guess is not None
        programme, problem, rows, v = self._programme, self._problem, self._rows, self._at.v
        x = programme.columns.spread(self._guess.solution.values, programme.scenarios)
        self._is_known = np.isfinite(problem.least[: len(x)]) & np.isfinite(x)
        v[: len(x)] = np.where(self._is_known, x, v[: len(x)])
        y = programme.rows.spread(self._guess.solution.duals, programme.scenarios)
        v[len(x) : problem.nodes] = -y
        self._barrier, self._guess, self._at.z[:] = self._guess.barrier, None, 0.0
        self._run(kernels.measure)
        prices = -rows.terms(self._at.residual)
        prices[rows.outer] = v[rows.nodes]
        return VectorPart(prices)

    def warm_up(self, prices: DualStep) -> Residuals:
        """Take the agreed prices, and back away from the bounds just enough to move freely."""
        problem, at, self._prices[:] = self._problem, self._at, prices.step
        self._standing()
        k, j, side = bounds_of(problem)
        unit = problem.least[j] / problem.softness[j]
        product = self._barrier * problem.least[j] * unit
        gap, price = problem.h[k] - side * at.v[j], -side * at.residual[j]
        least = np.minimum(_WARM_ROOM * unit, product / np.maximum(price, 0.0))
        at.s[k] = np.where(self._is_known[j], np.maximum(gap, least), at.s[k])
        at.z[k] = np.maximum(price, product / at.s[k])
        return self._standing()

    def move(self, move: StepLengths) -> Residuals:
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

    def resume(self, state: tuple[np.ndarray, ...]) -> Residuals:
        """Go on from a state, once started."""
        for own, saved in zip(self.state(), state, strict=True):
            own[:] = saved
        return self._standing()

    def respond(self, order: Regularisation) -> ReducedSystem:
        """Factorise at the iterate, and aim the predictor at a barrier of zero."""
        self._run(kernels.stiffen, (order.primal, order.dual), self._diagonal, self._floor)
        idle = self._problem.nodes
        self._diagonal[idle], self._floor[idle] = 0.0, 1.0
        responses = self._kkt.factorise(self._diagonal, self._floor)
        return ReducedSystem(**vars(responses), drift=self._aim(0.0, corrects=False))

    def correct(self, target: BarrierTarget) -> ReducedRhs:
        """Aim at a barrier, with Mehrotra's second-order term from the predictor."""
        return ReducedRhs(self._aim(target.barrier, corrects=True))

    def recentre(self, target: BarrierTarget) -> ReducedRhs:
        """Add Gondzio's correction to the last direction, which refines that too."""
        primal, dual = (min(step + _AMBITION, 1.0) for step in (target.primal, target.dual))
        self._turn()
        self._price_step, self._can_blend = self._last_price_step.copy(), True
        self._run(kernels.recentre, self._last, self._way, (target.barrier, primal, dual))
        return self.refine()

    def blend(self, order: CorrectorWeight) -> None:
        """Keep only a share of the last centrality correction."""
        if order.share:
            self._run(kernels.blend, self._last, self._way, order.share)
            self._price_step -= (1 - order.share) * (self._price_step - self._last_price_step)
        else:
            self._turn()
        self._can_blend = False

    def refine(self) -> ReducedRhs:
        """Aim at what the direction still misses of its right-hand side."""
        return ReducedRhs(self._kkt.reduce(self._way.missing))

    def solve(self, prices: DualStep) -> VectorPart:
        """Complete the direction, K d = r − Bᵀ dλ. Return how its shared terms will move."""
        way, step = self._way, prices.step[self._shared]
        self._kkt.expand(prices.step, way.dv[: self._problem.nodes + 1])
        self._price_step += step
        way.rhs[self._rows.columns] -= self._rows.transposed @ step
        return VectorPart(self._rows.terms(way.dv))

    def gauge(self) -> DirectionQuality:
        """Tell how accurate the direction is, and how far it leads."""
        way = self._way
        errors = self._run(kernels.check, way, self._diagonal, self._floor).max(axis=0).tolist()
        found = self._run(kernels.reach, self._last, way, self._can_blend)
        rates = found[:, 3:].max(axis=0).reshape(2, -1)[:, 0 if self._can_blend else -1 :]
        primal, dual = (
            tuple(1 / rate if rate else np.inf for rate in own) for own in rates.tolist()
        )
        products = tuple(found[:, :3].sum(axis=0).tolist())
        return DirectionQuality(primal, dual, products, errors[0], tuple(errors[1:]))

    def solution(self, latest: bool) -> Solution:
        """Return the latest iterate, or else the one that was last kept."""
        sizes = [self._problem.columns, self._problem.nodes]
        x, y, _ = np.split(self._at.v if latest else self._kept, sizes)
        return self._programme.unflatten(Solution(x, -y))

    def _standing(self) -> Residuals:
        rows, v = self._rows, self._at.v
        self._problem.linear[rows.columns] = self._own_cost + rows.transposed @ self._prices
        v[rows.nodes] = self._prices[rows.outer]
        found, terms = self._run(kernels.measure), rows.terms(v)
        cost, products, *leak = found[:, 2:].sum(axis=0).tolist()
        cost -= float(self._prices @ terms)
        primal, dual = found[:, :2].max(axis=0).tolist()
        return Residuals(
            cost, primal, dual, products, tuple(leak), self._bounds, terms - rows.limit
        )

    def _turn(self) -> None:
        """Have the direction and the last one change places."""
        self._way, self._last = self._last, self._way
        self._price_step, self._last_price_step = self._last_price_step, self._price_step

    def _aim(self, barrier: float, corrects: bool) -> np.ndarray:
        """Begin a direction from nothing, and return its drift."""
        self._turn()
        self._price_step, self._can_blend = np.zeros(len(self._prices)), False
        self._run(kernels.aim, self._last, self._way, barrier, corrects)
        return self._kkt.reduce(self._way.rhs)

    def _run(self, kernel: Callable[..., Any], *arguments: Any) -> np.ndarray:
        problem, at = self._problem, self._at
        return np.array(
            threads.each(lambda own: kernel(own, problem, at, *arguments), self._shares)
        )
