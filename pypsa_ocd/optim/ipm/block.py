"""One block's part of an interior-point step.

Its Lagrangian has the term λ B x, where B is its part of the shared rows and λ their multipliers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pypsa_ocd.optim.ipm import kernels, messages
from pypsa_ocd.optim.ipm.coupling import extract_shared_rows
from pypsa_ocd.optim.ipm.messages import ReducedRhs, Residuals
from pypsa_ocd.optim.ipm.shards import Shard
from pypsa_ocd.optim.ipm.vectors import Direction, Iterate, chunked_qp, finite_bounds, in_chunks
from pypsa_ocd.optim.linalg.kkt import BlockKkt
from pypsa_ocd.optim.linalg.simd import WIDTH, aligned
from pypsa_ocd.optim.linalg.structure import ShardStructure
from pypsa_ocd.optim.linalg.tree_exchange import VectorPart
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.runtime import threads

_START_SLACK = 10.0  # units between a cold start and its bounds, where they leave that much
_START_RESIDUAL = 50.0  # units of a row's residual that such a start copes with
_WARM_SLACK = 0.05  # the same for a warm start, at bounds whose dual is 0
_WORTH_A_THREAD = 8_000  # chunks of nodes


class IpmBlock:
    """Holds the iterate and the KKT factorisation of a block, or of one of its shards."""

    def __init__(self, shard: Shard) -> None:
        programme, self._programme = shard.pieces.programme, shard.pieces.programme.without_values()
        self._kkt = BlockKkt(shard.pieces, shard.coupled)
        self._keys, self._shared, self._guess = shard.keys, self._kkt.layout.shared(), shard.guess
        self._flat, self._rows = extract_shared_rows(shard)
        count, (first, second) = programme.scenarios, shard.weights
        (row_unit, column_unit), units, weights = shard.units, [], []
        for bounds, unit in ((programme.columns, column_unit), (programme.rows, row_unit)):
            weight = np.where(bounds.second_stage[:, None], second if count else first, first)
            units.append(bounds.flatten(unit[:, None], count))
            weights.append(bounds.flatten(weight, count))
        self._unit, self._weight = np.concatenate(units), np.concatenate(weights)

    def report_structure(self) -> ShardStructure:
        """Report which slots of the Schur system each piece touches."""
        return ShardStructure(self._kkt.layout, self._keys)

    def start(self, scales: messages.StartScales) -> Residuals:
        """Start well inside the bounds, from this block's data and the common scales."""
        flat, unit, columns = self._flat, self._unit * scales.primal, len(self._flat.cost)
        self._qp = qp = chunked_qp(flat, unit, self._weight, scales.primal * scales.dual)
        del self._flat, self._unit, self._weight
        self._coupled_cost = flat.cost[self._rows.columns]
        chunks, bounds = len(qp.linear) // WIDTH, len(qp.side)
        self._shares = threads.shares(chunks, _WORTH_A_THREAD)

        def zeros(*sizes: int) -> list[np.ndarray]:
            return [aligned(size).ravel() for size in sizes]

        margin = np.minimum(_START_SLACK * unit[:columns], (flat.upper - flat.lower) / 2)
        v = in_chunks(np.clip(0.0, flat.lower + margin, flat.upper - margin), chunks)
        s = in_chunks(v[:0], bounds, 1.0)
        self._point = point = Iterate(v, s, *zeros(bounds, chunks, chunks))
        k, j, side = finite_bounds(qp)
        s[k] = np.maximum(qp.h[k] - side * v[j], _START_SLACK * unit[j])
        point.z[k] = _START_SLACK * scales.primal * scales.mean_cost * qp.weight[j] / s[k]
        self._kept, self._degree = in_chunks(v, chunks), float(qp.weight[j].sum())
        self._direction = Direction(*zeros(chunks, bounds, chunks, chunks))
        self._last = Direction(*zeros(chunks, bounds, chunks, chunks))
        self._diagonal, self._floor = zeros(chunks, chunks)
        self._multipliers, self._dual_step, self._last_dual_step = np.zeros((3, len(self._shared)))
        return self._residuals()

    def needed_margin(self) -> messages.StartMargin:
        """Tell how much larger the slacks of `start` must be, to the next power of ten.

        Steps are tiny while a residual is far above the slacks, as it is for a store that starts
        with a thousand hours of load.
        """
        rows = slice(self._qp.columns, self._qp.nodes)
        largest = np.abs(self._point.residual[rows] / self._qp.scale[rows]).max(initial=0)
        return messages.StartMargin(10 ** np.floor(np.log10(max(largest / _START_RESIDUAL, 1.0))))

    def widen_margin(self, margin: messages.StartMargin) -> Residuals:
        """Enlarge the slacks of `start`, and each product s z by the same factor."""
        qp, point = self._qp, self._point
        k, j, _ = finite_bounds(qp)
        least = margin.factor * _START_SLACK * qp.scale[j] / qp.regularisation[j]
        products = margin.factor * point.s[k] * point.z[k]
        point.s[k] = np.maximum(point.s[k], least)
        point.z[k] = products / point.s[k]
        return self._residuals()

    @property
    def has_guess(self) -> bool:
        """Whether it has a warm start."""
        return self._guess is not None

    def estimate_multipliers(self) -> VectorPart:
        """Move to the warm start, after `start`. Return the λ that would make it stationary."""
        assert self._guess is not None
        programme, qp, rows, v = self._programme, self._qp, self._rows, self._point.v
        x = programme.columns.flatten(self._guess.solution.values, programme.scenarios)
        self._is_known = np.isfinite(qp.scale[: len(x)]) & np.isfinite(x)
        v[: len(x)] = np.where(self._is_known, x, v[: len(x)])
        y = programme.rows.flatten(self._guess.solution.duals, programme.scenarios)
        v[len(x) : qp.nodes] = -y
        self._barrier, self._guess, self._point.z[:] = self._guess.barrier, None, 0.0
        self._run(kernels.update_residuals)
        multipliers = -rows.terms(self._point.residual)
        multipliers[rows.outer] = v[rows.nodes]
        return VectorPart(multipliers)

    def start_warm(self, multipliers: messages.DualStep) -> Residuals:
        """Take the common λ, and shift s and z just far enough into the interior."""
        qp, point, self._multipliers[:] = self._qp, self._point, multipliers.step
        self._residuals()
        k, j, side = finite_bounds(qp)
        unit = qp.scale[j] / qp.regularisation[j]
        mu = self._barrier * qp.scale[j] * unit
        slack, dual = qp.h[k] - side * point.v[j], -side * point.residual[j]
        least = np.minimum(_WARM_SLACK * unit, mu / np.maximum(dual, 0.0))
        # A variable without a guess starts cold, unless its cost holds it at a bound.
        is_known, cold = self._is_known[j], np.minimum(point.s[k], mu / np.maximum(dual, 0.0))
        is_held = ~is_known & (cold < point.s[k])
        point.v[j[is_held]] = (side * (qp.h[k] - cold))[is_held]
        point.s[k] = np.where(is_known, np.maximum(slack, least), cold)
        point.z[k] = np.maximum(dual, mu / point.s[k])
        return self._residuals()

    def move(self, lengths: messages.StepLengths) -> Residuals:
        """Step along the direction. To keep the old v, write the new one into the other buffer."""
        before = self._point.v
        after = self._kept if lengths.keep else before
        self._run(kernels.take_step, self._direction, (lengths.primal, lengths.dual), after)
        if lengths.keep:
            self._point, self._kept = self._point._replace(v=after), before
        self._multipliers += lengths.dual * self._dual_step
        return self._residuals()

    def state(self) -> tuple[np.ndarray, ...]:
        """Return all that changes from one iteration to the next."""
        return self._point.v, self._point.s, self._point.z, self._kept, self._multipliers

    def resume(self, state: tuple[np.ndarray, ...]) -> Residuals:
        """Restore a `state`, after `start`."""
        for array, saved in zip(self.state(), state, strict=True):
            array[:] = saved
        return self._residuals()

    def factorise_kkt(self, added: messages.Regularisation) -> messages.ReducedSystem:
        """Factorise at the iterate, and reduce the affine direction's right-hand side (μ = 0)."""
        self._run(kernels.update_diagonal, (added.primal, added.dual), self._diagonal, self._floor)
        padding = self._qp.nodes
        self._diagonal[padding], self._floor[padding] = 0.0, 1.0
        complements = self._kkt.factorise(self._diagonal, self._floor)
        return messages.ReducedSystem(**vars(complements), rhs=self._new_direction(0.0))

    def correct(self, target: messages.BarrierTarget) -> ReducedRhs:
        """Aim at μ, with Mehrotra's second-order term from the affine direction."""
        return ReducedRhs(self._new_direction(target.barrier, second_order=True))

    def recentre(self, target: messages.BarrierTarget) -> ReducedRhs:
        """Add Gondzio's correction to the last direction, which refines that too."""
        self._swap_directions()
        self._dual_step, self._can_blend = self._last_dual_step.copy(), True
        self._run(kernels.recentre, self._last, self._direction, target.barrier)
        return self.refine()

    def blend(self, weight: messages.CorrectorWeight) -> None:
        """Keep only a share of the last centrality correction."""
        if weight.share:
            self._run(kernels.blend, self._last, self._direction, weight.share)
            self._dual_step -= (1 - weight.share) * (self._dual_step - self._last_dual_step)
        else:
            self._swap_directions()
        self._can_blend = False

    def refine(self) -> ReducedRhs:
        """Reduce the Newton system's residual, for a step of iterative refinement."""
        return ReducedRhs(self._kkt.reduce(self._direction.residual))

    def solve(self, dual: messages.DualStep) -> VectorPart:
        """Back-substitute, K d = r − Bᵀ dλ, and add d to the direction. Return B dx."""
        direction, shared_step = self._direction, dual.step[self._shared]
        self._kkt.expand(dual.step, direction.dv[: self._qp.nodes + 1])
        self._dual_step += shared_step
        direction.rhs[self._rows.columns] -= self._rows.transposed @ shared_step
        return VectorPart(self._rows.terms(direction.dv))

    def assess_direction(self) -> messages.DirectionQuality:
        """Find the Newton system's residual, and the longest steps within the bounds."""
        errors = self._run(kernels.newton_residual, self._direction, self._diagonal, self._floor)
        error, *causes = errors.max(axis=0).tolist()
        found = self._run(kernels.ratio_test, self._last, self._direction, self._can_blend)
        rates = found[:, 3:].max(axis=0).reshape(2, -1)[:, 0 if self._can_blend else -1 :]
        primal, dual = (tuple(1 / r if r else np.inf for r in row) for row in rates.tolist())
        complementarity = tuple(found[:, :3].sum(axis=0).tolist())
        return messages.DirectionQuality(primal, dual, complementarity, error, tuple(causes))

    def solution(self, latest: bool) -> Solution:
        """Return the latest iterate, or else the one that was last kept."""
        v = self._point.v if latest else self._kept
        x, y, _ = np.split(v, [self._qp.columns, self._qp.nodes])
        return self._programme.unflatten(Solution(x, -y))

    def _residuals(self) -> Residuals:
        rows, v = self._rows, self._point.v
        self._qp.linear[rows.columns] = self._coupled_cost + rows.transposed @ self._multipliers
        v[rows.nodes] = self._multipliers[rows.outer]
        found, terms = self._run(kernels.update_residuals), rows.terms(v)
        cost, sz, *gap = found[:, 2:].sum(axis=0).tolist()
        cost -= float(self._multipliers @ terms)
        primal, dual = found[:, :2].max(axis=0).tolist()
        return Residuals(cost, primal, dual, sz, tuple(gap), self._degree, terms - rows.rhs)

    def _swap_directions(self) -> None:
        self._direction, self._last = self._last, self._direction
        self._dual_step, self._last_dual_step = self._last_dual_step, self._dual_step

    def _new_direction(self, mu: float, second_order: bool = False) -> np.ndarray:
        """Begin a direction at zero, and return its reduced right-hand side."""
        self._swap_directions()
        self._dual_step, self._can_blend = np.zeros(len(self._multipliers)), False
        self._run(kernels.set_rhs, self._last, self._direction, mu, second_order)
        return self._kkt.reduce(self._direction.rhs)

    def _run(self, kernel: Callable[..., Any], *arguments: Any) -> np.ndarray:
        """Run a kernel on threads, and return one row of results per thread."""
        given = self._qp, self._point, *arguments
        return np.array(threads.each(lambda chunks: kernel(chunks, *given), self._shares))
