"""The vector operations of an interior-point step, each fused into one pass over memory.

Each kernel works on a range of a `ChunkedQp`'s chunks, eight nodes to an instruction. j numbers a
chunk of nodes, and k a chunk of their bounds.
"""

from typing import Any

import numpy as np

from pypsa_ocd.optim.ipm.vectors import ChunkedQp, Direction, Iterate
from pypsa_ocd.optim.linalg import simd
from pypsa_ocd.optim.linalg.compiling import INDEX, Range, compiled, inlined
from pypsa_ocd.optim.linalg.simd import WIDTH, broadcast, if_less, largest, load, maximum, store

BLENDS = 0.25, 0.5, 0.75  # the shares of a centrality correction that are tried, beside all of it
_NEAR = 30.0  # units from zero, within which all variables are regularised alike
_FIXED = 1e30  # the curvature that holds a variable whose bounds are equal in some scenario
_CENTRED = 0.1, 10.0  # products s z within these multiples of μ need no correction
_SECOND_ORDER = 10.0  # the most that this term raises s z by, as a multiple; outliers block steps
Floats = tuple[float, ...]


@inlined
def _bounds(qp: ChunkedQp, j: int) -> range:
    last = len(qp.first_bound) - 1
    return range(qp.first_bound[min(j, last)], qp.first_bound[min(j + 1, last)])


@inlined
def _by_kind(qp: ChunkedQp, j: int, of_variable: Any, of_row: Any) -> Any:
    return if_less(simd.lane_indices(j), qp.columns, of_variable, of_row)


@inlined
def _if_bound(qp: ChunkedQp, k: int, value: Any) -> Any:
    return if_less(load(qp.h, k), np.inf, value, 0.0)


@inlined
def _bound_residual(qp: ChunkedQp, point: Iterate, j: int, k: int) -> Any:
    """Return side · x − h + s. z / s magnifies its rounding, so all must compute it alike."""
    return _if_bound(qp, k, (qp.side[k] * load(point.v, j) - load(qp.h, k)) + load(point.s, k))


@inlined
def _bound_step(qp: ChunkedQp, point: Iterate, direction: Direction, j: int, k: int) -> Any:
    """Return ds and dz, which follow from dx."""
    ds = _if_bound(qp, k, -_bound_residual(qp, point, j, k) - qp.side[k] * load(direction.dv, j))
    return ds, (load(direction.sz_change, k) - load(point.z, k) * ds) / load(point.s, k)


@compiled
def take_step(
    chunks: Range, qp: ChunkedQp, point: Iterate, step: Direction, lengths: Floats, out: np.ndarray
) -> None:
    """Step by the primal and the dual length: s and z in place, and v into `out`."""
    primal, dual = lengths
    for j in range(chunks[0], chunks[1]):
        for k in _bounds(qp, j):
            ds, dz = _bound_step(qp, point, step, j, k)
            store(point.s, k, load(point.s, k) + primal * ds)
            store(point.z, k, load(point.z, k) + dual * dz)
        change = _by_kind(qp, j, primal, dual) * load(step.dv, j)
        store(out, j, load(point.v, j) + if_less(load(qp.scale, j), np.inf, change, 0.0))


@compiled
def update_residuals(chunks: Range, qp: ChunkedQp, point: Iterate) -> Floats:
    """Set the residuals. Return the worst primal and dual one, cost, Σ s z and `residual_gap`."""
    for i in range(INDEX(chunks[0] * WIDTH), INDEX(chunks[1] * WIDTH)):
        net = size = 0.0
        for q in range(qp.indptr[i], qp.indptr[i + 1]):
            term = qp.data[q] * point.v[qp.indices[q]]
            net, size = net + term, size + abs(term)
        point.residual[i], point.inverse_size[i] = net, size
    primal = dual = cost = sz = primal_gap = dual_gap = gross_gap = broadcast(0.0)
    for j in range(chunks[0], chunks[1]):
        v, linear, scale = load(point.v, j), load(qp.linear, j), load(qp.scale, j)
        qx = load(qp.curvature, j) * v if j < len(qp.first_bound) - 1 else broadcast(0.0)
        cost += _by_kind(qp, j, (linear + 0.5 * qx) * v, 0.0)
        residual = load(point.residual, j) + linear + qx
        gradient = _by_kind(qp, j, abs(linear + qx), 0.0)
        inverse_size = 1.0 / (load(point.inverse_size, j) + scale + gradient)
        for k in _bounds(qp, j):
            violation, z = _bound_residual(qp, point, j, k), load(point.z, k)
            unit = scale / load(qp.regularisation, j)
            primal = maximum(primal, abs(violation) / (unit + abs(load(qp.h, k))))
            residual += qp.side[k] * z
            sz += load(point.s, k) * z
            primal_gap += z * violation
        residual = if_less(scale, np.inf, residual, 0.0)
        error, gap = abs(residual) * inverse_size, v * residual
        dual = maximum(dual, _by_kind(qp, j, error, 0.0))
        primal = maximum(primal, _by_kind(qp, j, 0.0, error))
        dual_gap += _by_kind(qp, j, gap, 0.0)
        primal_gap += _by_kind(qp, j, 0.0, gap)
        gross_gap += abs(gap)
        store(point.residual, j, residual)
        store(point.inverse_size, j, inverse_size)
    gaps = simd.total(primal_gap), simd.total(dual_gap), simd.total(gross_gap)
    return largest(primal), largest(dual), simd.total(cost), simd.total(sz), *gaps


@compiled
def update_diagonal(
    chunks: Range, qp: ChunkedQp, point: Iterate, delta: Floats, out: np.ndarray, floor: np.ndarray
) -> None:
    """Set `floor` to the (primal, dual) regularisation, and `out` to q + Σ z / s + `floor`."""
    for j in range(chunks[0], chunks[1]):
        regularisation, scale = load(qp.regularisation, j), load(qp.scale, j)
        # A variable that has strayed far, on a tiny cost, must be free to come back as far.
        far = maximum(abs(load(point.v, j)) * regularisation / (_NEAR * scale), 1.0)
        added = regularisation * _by_kind(qp, j, delta[0] / (far * far), delta[1])
        hessian = load(qp.curvature, j) if j < len(qp.first_bound) - 1 else broadcast(0.0)
        for k in _bounds(qp, j):
            hessian += load(point.z, k) / load(point.s, k)
        store(floor, j, added)
        store(out, j, added + if_less(scale, np.inf, hessian, _FIXED))


@compiled
def set_rhs(
    chunks: Range,
    qp: ChunkedQp,
    point: Iterate,
    last: Direction,
    new: Direction,
    mu: float,
    second_order: bool,
) -> None:
    """Set the right-hand side of a direction that removes all residuals, and aims s z at μ.

    That is z ds + s dz = μ − s z, less the `last` direction's ds dz if `second_order` (Mehrotra).
    """
    for j in range(chunks[0], chunks[1]):
        rhs = -load(point.residual, j)
        for k in _bounds(qp, j):
            s, z = load(point.s, k), load(point.z, k)
            change = _if_bound(qp, k, mu * load(qp.weight, j) - s * z)
            if second_order:
                ds, dz = _bound_step(qp, point, last, j, k)
                change -= maximum(ds * dz, -_SECOND_ORDER * s * z)
            store(new.sz_change, k, change)
            rhs -= qp.side[k] * (change + z * _bound_residual(qp, point, j, k)) / s
        store(new.dv, j, broadcast(0.0))
        store(new.rhs, j, rhs)


@compiled
def recentre(
    chunks: Range, qp: ChunkedQp, point: Iterate, last: Direction, new: Direction, mu: float
) -> None:
    """Copy the last direction, and aim the outlying products s z back towards μ (Gondzio).

    The products are judged after a full step.
    """
    for j in range(chunks[0], chunks[1]):
        added = broadcast(0.0)
        for k in _bounds(qp, j):
            (ds, dz), s = _bound_step(qp, point, last, j, k), load(point.s, k)
            product = (s + ds) * (load(point.z, k) + dz)
            target = mu * load(qp.weight, j)
            low, high = _CENTRED[0] * target, _CENTRED[1] * target
            centred = simd.minimum(maximum(product, low), high)
            correction = _if_bound(qp, k, maximum(centred - product, -high))
            store(new.sz_change, k, load(last.sz_change, k) + correction)
            added -= qp.side[k] * correction / s
        store(new.dv, j, load(last.dv, j))
        store(new.rhs, j, load(last.rhs, j) + added)
        store(new.residual, j, load(last.residual, j) + added)


@compiled
def blend(
    chunks: Range, qp: ChunkedQp, point: Iterate, last: Direction, new: Direction, share: float
) -> None:
    """Set `new` to last + share · (new − last)."""
    for j in range(chunks[0], chunks[1]):
        for old, out in ((last.dv, new.dv), (last.rhs, new.rhs), (last.residual, new.residual)):
            store(out, j, load(old, j) + share * (load(out, j) - load(old, j)))
        for k in _bounds(qp, j):
            before = load(last.sz_change, k)
            store(new.sz_change, k, before + share * (load(new.sz_change, k) - before))


@compiled
def newton_residual(
    chunks: Range,
    qp: ChunkedQp,
    point: Iterate,
    step: Direction,
    diagonal: np.ndarray,
    floor: np.ndarray,
) -> Floats:
    """Set r − K dv, for K without regularisation. Return its relative norm and three `causes`."""
    for i in range(INDEX(chunks[0] * WIDTH), INDEX(chunks[1] * WIDTH)):
        left = step.rhs[i]
        for q in range(qp.indptr[i], qp.indptr[i + 1]):
            left -= qp.data[q] * step.dv[qp.indices[q]]
        step.residual[i] = left
    error = primal = dual = rounding = broadcast(0.0)
    for j in range(chunks[0], chunks[1]):
        dv, inverse_size, added = load(step.dv, j), load(point.inverse_size, j), load(floor, j)
        residual = load(step.residual, j) - (load(diagonal, j) - added) * dv
        residual = if_less(0.0, inverse_size, residual, 0.0 * residual)
        store(step.residual, j, residual)
        bias = added * dv * inverse_size  # the relative residual that regularisation explains
        error = maximum(error, if_less(abs(residual), np.inf, abs(residual) * inverse_size, np.inf))
        primal = maximum(primal, _by_kind(qp, j, abs(bias), 0.0))
        dual = maximum(dual, _by_kind(qp, j, 0.0, abs(bias)))
        rounding = maximum(rounding, abs(residual * inverse_size - _by_kind(qp, j, bias, -bias)))
    return largest(error), largest(primal), largest(dual), largest(rounding)


@compiled
def ratio_test(
    chunks: Range, qp: ChunkedQp, point: Iterate, last: Direction, new: Direction, blends: bool
) -> Floats:
    """Return Σ z ds, Σ s dz and Σ ds dz, then max(−ds / s) and max(−dz / z).

    Each maximum comes four times: for the three `BLENDS` with `last`, if asked, and for `new`.
    """
    z_ds = s_dz = ds_dz = s_rate = z_rate = zero = broadcast(0.0)
    s_blends = z_blends = zero, zero, zero
    for j in range(chunks[0], chunks[1]):
        for k in _bounds(qp, j):
            (ds, dz), s, z = _bound_step(qp, point, new, j, k), load(point.s, k), load(point.z, k)
            z_ds, s_dz, ds_dz = z_ds + ds * z, s_dz + s * dz, ds_dz + ds * dz
            per_s, per_z = -1.0 / s, -1.0 / z
            s_rate, z_rate = maximum(s_rate, ds * per_s), maximum(z_rate, dz * per_z)
            if blends:
                old_ds, old_dz = _bound_step(qp, point, last, j, k)
                s_blends = _blended_maxima(s_blends, old_ds * per_s, ds * per_s)
                z_blends = _blended_maxima(z_blends, old_dz * per_z, dz * per_z)
    sums = simd.total(z_ds), simd.total(s_dz), simd.total(ds_dz)
    return *sums, *_largest_rates(s_blends, s_rate), *_largest_rates(z_blends, z_rate)


@inlined
def _blended_maxima(rates: tuple[Any, Any, Any], old: Any, new: Any) -> tuple[Any, Any, Any]:
    return (
        maximum(rates[0], old + BLENDS[0] * (new - old)),
        maximum(rates[1], old + BLENDS[1] * (new - old)),
        maximum(rates[2], old + BLENDS[2] * (new - old)),
    )


@inlined
def _largest_rates(blends: tuple[Any, Any, Any], full: Any) -> Floats:
    return largest(blends[0]), largest(blends[1]), largest(blends[2]), largest(full)
