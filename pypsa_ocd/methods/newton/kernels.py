"""The vector work of an interior-point step, each part fused into one pass over memory.

An area minimises c x + ½ q x² subject to A x = b, and side · x + s = h with s ≥ 0 for each
bound. y and z ≥ 0 are their duals. The nodes are the variables and then the rows, so v = [x, y],
and each function works on a range of nodes.
"""

from typing import NamedTuple

import numpy as np

from pypsa_ocd.solvers.compiling import compiled

PREDICT, CORRECT, RECENTRE, BLEND = range(4)
BLENDS = 0.25, 0.5, 0.75  # the shares of a centrality correction that are tried, beside all of it
_NEAR = 30.0  # units from zero, within which all variables are regularised alike
_IMMOBILE = 1e30  # the curvature that holds a variable whose bounds are equal in some scenario
_CENTRED = 0.1, 10.0  # products within these multiples of the target need no correction
Range = tuple[int, int]


class Problem(NamedTuple):
    """What stays the same in all iterations, but for the border prices in `linear`.

    Attributes
    ----------
    start, other, value
        The matrix [[0, Aᵀ], [A, 0]], by row.
    linear
        [c, −b].
    least, softness
        By node: the size against which a residual counts as small, and the unit of regularisation.
    curvature, free, weight
        By variable: q, whether its bounds differ, and the weight of their barrier.
    first, side, h
        Variable j has the bounds `first[j]` to `first[j + 1]`.
    """

    start: np.ndarray
    other: np.ndarray
    value: np.ndarray
    linear: np.ndarray
    least: np.ndarray
    softness: np.ndarray
    curvature: np.ndarray
    free: np.ndarray
    weight: np.ndarray
    first: np.ndarray
    side: np.ndarray
    h: np.ndarray


class Point(NamedTuple):
    """An iterate with its `residual`, and the factor that makes each entry of that `relative`."""

    v: np.ndarray
    s: np.ndarray
    z: np.ndarray
    residual: np.ndarray
    relative: np.ndarray


class Way(NamedTuple):
    """A direction dv, and the `change` of each product s z for which it aims."""

    dv: np.ndarray
    change: np.ndarray


@compiled
def _beyond(problem: Problem, at: Point, j: int, k: int) -> float:
    """Return a bound's residual. z / s magnifies its rounding, so all must compute it alike."""
    return (problem.side[k] * at.v[j] - problem.h[k]) + at.s[k]


@compiled
def _bound_step(problem: Problem, at: Point, way: Way, j: int, k: int) -> tuple[float, float]:
    """Return ds and dz, which follow from dx."""
    ds = -_beyond(problem, at, j, k) - problem.side[k] * way.dv[j]
    return ds, (way.change[k] - at.z[k] * ds) / at.s[k]


@compiled
def advance(
    nodes: Range, problem: Problem, at: Point, way: Way, primal: float, dual: float, to: np.ndarray
) -> None:
    """Take a step: s and z in place, and v into `to`."""
    columns = len(problem.free)
    for j in range(nodes[0], nodes[1]):
        if j >= columns:
            to[j] = at.v[j] + dual * way.dv[j]
            continue
        for k in range(problem.first[j], problem.first[j + 1]):
            ds, dz = _bound_step(problem, at, way, j, k)
            at.s[k] += primal * ds
            at.z[k] += dual * dz
        to[j] = at.v[j] + primal * way.dv[j] * problem.free[j]


@compiled
def measure(nodes: Range, problem: Problem, at: Point) -> tuple[float, ...]:
    """Set the residuals. Return the worst primal and dual one, the cost, Σ s z and the leaks."""
    columns = len(problem.free)
    primal = dual = cost = products = primal_leak = dual_leak = gross = 0.0
    for j in range(nodes[0], nodes[1]):
        residual, size, v = problem.linear[j], problem.least[j], at.v[j]
        if j < columns:
            cost += (residual + problem.curvature[j] * v / 2) * v
            residual += problem.curvature[j] * v
            size += abs(residual)
        for q in range(problem.start[j], problem.start[j + 1]):
            term = problem.value[q] * at.v[problem.other[q]]
            residual += term
            size += abs(term)
        if j < columns:
            for k in range(problem.first[j], problem.first[j + 1]):
                beyond = _beyond(problem, at, j, k)
                unit = problem.least[j] / problem.softness[j]
                primal = max(primal, abs(beyond) / (unit + abs(problem.h[k])))
                residual += problem.side[k] * at.z[k]
                products += at.s[k] * at.z[k]
                primal_leak += at.z[k] * beyond
            residual *= problem.free[j]
            dual = max(dual, abs(residual) / size)
            dual_leak += v * residual
            gross += abs(v * residual)
        else:
            primal = max(primal, abs(residual) / size)
            primal_leak += v * residual
            gross += abs(v * residual)
        at.residual[j], at.relative[j] = residual, (j >= columns or problem.free[j]) / size
    return primal, dual, cost, products, primal_leak, dual_leak, gross


@compiled
def stiffen(
    nodes: Range,
    problem: Problem,
    at: Point,
    regularisation: tuple[float, float],
    diagonal: np.ndarray,
    floor: np.ndarray,
) -> None:
    """Set the size of the Newton matrix's diagonal, and of the regularisation within it."""
    for j in range(nodes[0], nodes[1]):
        if j >= len(problem.free):
            diagonal[j] = floor[j] = regularisation[1] * problem.softness[j]
            continue
        # A variable that has strayed far, on a tiny cost, must be free to come back as far.
        units = abs(at.v[j]) * problem.softness[j] / problem.least[j]
        floor[j] = regularisation[0] * problem.softness[j] / max(units / _NEAR, 1.0) ** 2
        hessian = problem.curvature[j] if problem.free[j] else _IMMOBILE
        for k in range(problem.first[j], problem.first[j + 1]):
            hessian += at.z[k] / at.s[k]
        diagonal[j] = hessian + floor[j]


@compiled
def aim(
    nodes: Range,
    problem: Problem,
    at: Point,
    last: Way,
    goal: tuple[int, float, float, float],
    way: Way,
    rhs: np.ndarray,
) -> None:
    """Set the right-hand side of a direction that removes all residuals, and its first guess.

    `goal` holds its kind, the barrier, and a primal and a dual step along the `last` direction.
    The predictor aims each product s z at zero. The corrector aims at the barrier, with Mehrotra's
    second-order term. Gondzio's recentring mends the products that would block those steps, and a
    blend keeps only the share `primal` of that.
    """
    kind, barrier, primal, dual = goal
    for j in range(nodes[0], nodes[1]):
        guess = last.dv[j] if kind >= RECENTRE else 0.0
        way.dv[j] = guess + primal * (way.dv[j] - guess) if kind == BLEND and primal else guess
        rhs[j] = -at.residual[j]
        if j >= len(problem.free):
            continue
        target = barrier * problem.weight[j]
        for k in range(problem.first[j], problem.first[j + 1]):
            s, z, change = at.s[k], at.z[k], last.change[k]
            if kind == PREDICT:
                change = -s * z
            elif kind == BLEND:
                change += primal * (way.change[k] - change) if primal else 0.0
            else:
                ds, dz = _bound_step(problem, at, last, j, k)
                if kind == CORRECT:
                    change = target - s * z - ds * dz
                else:
                    product = (s + primal * ds) * (z + dual * dz)
                    low, high = _CENTRED[0] * target, _CENTRED[1] * target
                    change += max(min(max(product, low), high) - product, -high)
            way.change[k] = change
            rhs[j] -= problem.side[k] * (change + z * _beyond(problem, at, j, k)) / s


@compiled
def check(
    nodes: Range,
    problem: Problem,
    at: Point,
    way: Way,
    system: tuple[np.ndarray, np.ndarray, np.ndarray],
    missing: np.ndarray,
) -> tuple[float, ...]:
    """Set what a direction misses of the `system`: a diagonal, its floor, and a right-hand side.

    Returns six maxima: that error, its three causes, and how fast an s and a z fall. Then come the
    three sums that give Σ s z after a step.
    """
    diagonal, floor, rhs = system
    error = held = yielded = rounded = s_falls = z_falls = by_primal = by_dual = by_both = 0.0
    for j in range(nodes[0], nodes[1]):
        left, relative = rhs[j], at.relative[j]
        for q in range(problem.start[j], problem.start[j + 1]):
            left -= problem.value[q] * way.dv[problem.other[q]]
        soft = floor[j] * way.dv[j]
        if j < len(problem.free):
            left = (left - (diagonal[j] - floor[j]) * way.dv[j]) * problem.free[j]
            held = max(held, abs(soft) * relative)
            for k in range(problem.first[j], problem.first[j + 1]):
                ds, dz = _bound_step(problem, at, way, j, k)
                if -ds > s_falls * at.s[k]:
                    s_falls = -ds / at.s[k]
                if -dz > z_falls * at.z[k]:
                    z_falls = -dz / at.z[k]
                by_primal += ds * at.z[k]
                by_dual += at.s[k] * dz
                by_both += ds * dz
        else:
            soft = -soft
            yielded = max(yielded, abs(soft) * relative)
        missing[j] = left
        error = max(error, abs(left) * relative) if left == left else np.inf
        rounded = max(rounded, abs(left - soft) * relative)
    return error, held, yielded, rounded, s_falls, z_falls, by_primal, by_dual, by_both


@compiled
def falls_between(
    nodes: Range, problem: Problem, at: Point, last: Way, way: Way
) -> tuple[float, ...]:
    """Return how fast an s and a z fall along each of the `BLENDS` of two directions."""
    s0 = s1 = s2 = z0 = z1 = z2 = 0.0
    for j in range(nodes[0], min(nodes[1], len(problem.free))):
        for k in range(problem.first[j], problem.first[j + 1]):
            ds, dz = _bound_step(problem, at, last, j, k)
            new_ds, new_dz = _bound_step(problem, at, way, j, k)
            s0, s1, s2 = _faster(s0, s1, s2, at.s[k], ds, new_ds)
            z0, z1, z2 = _faster(z0, z1, z2, at.z[k], dz, new_dz)
    return s0, z0, s1, z1, s2, z2


@compiled
def _faster(
    a: float, b: float, c: float, value: float, old: float, new: float
) -> tuple[float, float, float]:
    rate, more = -old / value, (old - new) / value
    return (
        max(a, rate + BLENDS[0] * more),
        max(b, rate + BLENDS[1] * more),
        max(c, rate + BLENDS[2] * more),
    )
