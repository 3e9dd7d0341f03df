"""The vector work of an interior-point step, each part fused into one pass over memory.

Each function works on a range of a `ChunkedProblem`'s chunks, eight nodes to an instruction.
"""

from typing import Any

import numpy as np

from pypsa_ocd.optim.ipm.vectors import ChunkedProblem, Direction, Iterate
from pypsa_ocd.optim.linalg.compiling import compiled
from pypsa_ocd.optim.linalg.simd import (
    WIDTH,
    if_less,
    larger,
    largest,
    load,
    numbers,
    smaller,
    spread,
    store,
    total,
)
from pypsa_ocd.optim.linalg.symbolic import INDEX

BLENDS = 0.25, 0.5, 0.75  # the shares of a centrality correction that are tried, beside all of it
_NEAR = 30.0  # units from zero, within which all variables are regularised alike
_IMMOBILE = 1e30  # the curvature that holds a variable whose bounds are equal in some scenario
_CENTRED = 0.1, 10.0  # products within these multiples of the target need no correction
Range = tuple[int, int]


@compiled
def _bounds(problem: ChunkedProblem, j: int) -> range:
    last = len(problem.first) - 1
    return range(problem.first[min(j, last)], problem.first[min(j + 1, last)])


@compiled
def _by_kind(problem: ChunkedProblem, j: int, of_variable: Any, of_row: Any) -> Any:
    return if_less(numbers(j), problem.columns, of_variable, of_row)


@compiled
def _if_bound(problem: ChunkedProblem, k: int, value: Any) -> Any:
    return if_less(load(problem.h, k), np.inf, value, 0.0)


@compiled
def _beyond(problem: ChunkedProblem, at: Iterate, j: int, k: int) -> Any:
    """Return a bound's residual. z / s magnifies its rounding, so all must compute it alike."""
    beyond = (problem.side[k] * load(at.v, j) - load(problem.h, k)) + load(at.s, k)
    return _if_bound(problem, k, beyond)


@compiled
def _bound_step(
    problem: ChunkedProblem, at: Iterate, way: Direction, j: int, k: int
) -> tuple[Any, Any]:
    """Return ds and dz, which follow from dx."""
    ds = _if_bound(problem, k, -_beyond(problem, at, j, k) - problem.side[k] * load(way.dv, j))
    return ds, (load(way.change, k) - load(at.z, k) * ds) / load(at.s, k)


@compiled
def advance(
    chunks: Range,
    problem: ChunkedProblem,
    at: Iterate,
    way: Direction,
    primal: float,
    dual: float,
    to: np.ndarray,
) -> None:
    """Take a step: s and z in place, and v into `to`."""
    for j in range(chunks[0], chunks[1]):
        for k in _bounds(problem, j):
            ds, dz = _bound_step(problem, at, way, j, k)
            store(at.s, k, load(at.s, k) + primal * ds)
            store(at.z, k, load(at.z, k) + dual * dz)
        step = _by_kind(problem, j, primal, dual) * load(way.dv, j)
        store(to, j, load(at.v, j) + if_less(load(problem.least, j), np.inf, step, 0.0))


@compiled
def measure(chunks: Range, problem: ChunkedProblem, at: Iterate) -> tuple[float, ...]:
    """Set the residuals. Return the worst primal and dual one, the cost, Σ s z and the leaks."""
    for i in range(INDEX(chunks[0] * WIDTH), INDEX(chunks[1] * WIDTH)):
        net = size = 0.0
        for q in range(problem.start[i], problem.start[i + 1]):
            term = problem.value[q] * at.v[problem.other[q]]
            net, size = net + term, size + abs(term)
        at.residual[i], at.relative[i] = net, size
    primal = dual = cost = products = primal_leak = dual_leak = gross = spread(0.0)
    for j in range(chunks[0], chunks[1]):
        v, linear, least = load(at.v, j), load(problem.linear, j), load(problem.least, j)
        bent = load(problem.curvature, j) * v if j < len(problem.first) - 1 else spread(0.0)
        cost += _by_kind(problem, j, (linear + 0.5 * bent) * v, 0.0)
        residual = load(at.residual, j) + linear + bent
        relative = 1.0 / (
            load(at.relative, j) + least + _by_kind(problem, j, abs(linear + bent), 0.0)
        )
        for k in _bounds(problem, j):
            beyond, z = _beyond(problem, at, j, k), load(at.z, k)
            unit = least / load(problem.softness, j)
            primal = larger(primal, abs(beyond) / (unit + abs(load(problem.h, k))))
            residual += problem.side[k] * z
            products += load(at.s, k) * z
            primal_leak += z * beyond
        residual = if_less(least, np.inf, residual, 0.0)
        error, leak = abs(residual) * relative, v * residual
        dual = larger(dual, _by_kind(problem, j, error, 0.0))
        primal = larger(primal, _by_kind(problem, j, 0.0, error))
        dual_leak += _by_kind(problem, j, leak, 0.0)
        primal_leak += _by_kind(problem, j, 0.0, leak)
        gross += abs(leak)
        store(at.residual, j, residual)
        store(at.relative, j, relative)
    leaks = total(primal_leak), total(dual_leak), total(gross)
    return largest(primal), largest(dual), total(cost), total(products), *leaks


@compiled
def stiffen(
    chunks: Range,
    problem: ChunkedProblem,
    at: Iterate,
    regularisation: tuple[float, float],
    diagonal: np.ndarray,
    floor: np.ndarray,
) -> None:
    """Set the size of the Newton matrix's diagonal, and of the regularisation within it."""
    for j in range(chunks[0], chunks[1]):
        softness, least = load(problem.softness, j), load(problem.least, j)
        # A variable that has strayed far, on a tiny cost, must be free to come back as far.
        far = larger(abs(load(at.v, j)) * softness / (_NEAR * least), 1.0)
        added = softness * _by_kind(problem, j, regularisation[0] / (far * far), regularisation[1])
        hessian = load(problem.curvature, j) if j < len(problem.first) - 1 else spread(0.0)
        for k in _bounds(problem, j):
            hessian += load(at.z, k) / load(at.s, k)
        store(floor, j, added)
        store(diagonal, j, added + if_less(least, np.inf, hessian, _IMMOBILE))


@compiled
def aim(
    chunks: Range,
    problem: ChunkedProblem,
    at: Iterate,
    last: Direction,
    way: Direction,
    barrier: float,
    corrects: bool,
) -> None:
    """Set the right-hand side of a direction that removes all residuals.

    It aims each product s z at the barrier. If it `corrects` the last direction, it does so with
    Mehrotra's second-order term.
    """
    for j in range(chunks[0], chunks[1]):
        rhs = -load(at.residual, j)
        for k in _bounds(problem, j):
            s, z = load(at.s, k), load(at.z, k)
            change = _if_bound(problem, k, barrier * load(problem.weight, j) - s * z)
            if corrects:
                ds, dz = _bound_step(problem, at, last, j, k)
                change -= ds * dz
            store(way.change, k, change)
            rhs -= problem.side[k] * (change + z * _beyond(problem, at, j, k)) / s
        store(way.dv, j, spread(0.0))
        store(way.rhs, j, rhs)


@compiled
def recentre(
    chunks: Range,
    problem: ChunkedProblem,
    at: Iterate,
    last: Direction,
    way: Direction,
    goal: tuple[float, ...],
) -> None:
    """Go on from the last direction, and mend the products that block longer steps (Gondzio).

    `goal` holds the barrier, and those steps: a primal and a dual one.
    """
    barrier, primal, dual = goal
    for j in range(chunks[0], chunks[1]):
        added = spread(0.0)
        for k in _bounds(problem, j):
            (ds, dz), s = _bound_step(problem, at, last, j, k), load(at.s, k)
            product = (s + primal * ds) * (load(at.z, k) + dual * dz)
            target = barrier * load(problem.weight, j)
            low, high = _CENTRED[0] * target, _CENTRED[1] * target
            more = _if_bound(
                problem, k, larger(smaller(larger(product, low), high) - product, -high)
            )
            store(way.change, k, load(last.change, k) + more)
            added -= problem.side[k] * more / s
        store(way.dv, j, load(last.dv, j))
        store(way.rhs, j, load(last.rhs, j) + added)
        store(way.missing, j, load(last.missing, j) + added)


@compiled
def blend(
    chunks: Range,
    problem: ChunkedProblem,
    at: Iterate,
    last: Direction,
    way: Direction,
    share: float,
) -> None:
    """Take a direction back to a share of the way from the last one."""
    for j in range(chunks[0], chunks[1]):
        for old, new in ((last.dv, way.dv), (last.rhs, way.rhs), (last.missing, way.missing)):
            store(new, j, load(old, j) + share * (load(new, j) - load(old, j)))
        for k in _bounds(problem, j):
            before = load(last.change, k)
            store(way.change, k, before + share * (load(way.change, k) - before))


@compiled
def check(
    chunks: Range,
    problem: ChunkedProblem,
    at: Iterate,
    way: Direction,
    diagonal: np.ndarray,
    floor: np.ndarray,
) -> tuple[float, ...]:
    """Set what a direction is missing. Return the largest such error, and its three causes."""
    for i in range(INDEX(chunks[0] * WIDTH), INDEX(chunks[1] * WIDTH)):
        left = way.rhs[i]
        for q in range(problem.start[i], problem.start[i + 1]):
            left -= problem.value[q] * way.dv[problem.other[q]]
        way.missing[i] = left
    error = held = yielded = rounded = spread(0.0)
    for j in range(chunks[0], chunks[1]):
        dv, relative, added = load(way.dv, j), load(at.relative, j), load(floor, j)
        missing = load(way.missing, j) - (load(diagonal, j) - added) * dv
        missing = if_less(0.0, relative, missing, 0.0 * missing)
        store(way.missing, j, missing)
        soft = added * dv * relative
        error = larger(error, if_less(abs(missing), np.inf, abs(missing) * relative, np.inf))
        held = larger(held, _by_kind(problem, j, abs(soft), 0.0))
        yielded = larger(yielded, _by_kind(problem, j, 0.0, abs(soft)))
        rounded = larger(rounded, abs(missing * relative - _by_kind(problem, j, soft, -soft)))
    return largest(error), largest(held), largest(yielded), largest(rounded)


@compiled
def reach(
    chunks: Range,
    problem: ChunkedProblem,
    at: Iterate,
    last: Direction,
    way: Direction,
    blends: bool,
) -> tuple[float, ...]:
    """Return the three sums that give Σ s z after a step, and how fast an s and a z fall.

    Those rates are for each of the `BLENDS` with the last direction, if asked, and then for all
    of this one.
    """
    by_primal = by_dual = by_both = s_falls = z_falls = zero = spread(0.0)
    s_blends = z_blends = zero, zero, zero
    for j in range(chunks[0], chunks[1]):
        for k in _bounds(problem, j):
            (ds, dz), s, z = _bound_step(problem, at, way, j, k), load(at.s, k), load(at.z, k)
            by_primal, by_dual, by_both = by_primal + ds * z, by_dual + s * dz, by_both + ds * dz
            per_s, per_z = -1.0 / s, -1.0 / z
            s_falls, z_falls = larger(s_falls, ds * per_s), larger(z_falls, dz * per_z)
            if blends:
                old_ds, old_dz = _bound_step(problem, at, last, j, k)
                s_blends = _faster(s_blends, old_ds * per_s, ds * per_s)
                z_blends = _faster(z_blends, old_dz * per_z, dz * per_z)
    sums = total(by_primal), total(by_dual), total(by_both)
    return *sums, *_rates(s_blends, s_falls), *_rates(z_blends, z_falls)


@compiled
def _faster(rates: tuple[Any, Any, Any], old: Any, new: Any) -> tuple[Any, Any, Any]:
    return (
        larger(rates[0], old + BLENDS[0] * (new - old)),
        larger(rates[1], old + BLENDS[1] * (new - old)),
        larger(rates[2], old + BLENDS[2] * (new - old)),
    )


@compiled
def _rates(blends: tuple[Any, Any, Any], whole: Any) -> tuple[float, float, float, float]:
    return largest(blends[0]), largest(blends[1]), largest(blends[2]), largest(whole)
