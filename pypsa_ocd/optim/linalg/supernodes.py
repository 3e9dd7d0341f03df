"""The arithmetic on one supernode of L, for eight matrices at a time.

A supernode's `panel` holds its rows one after the other, each `width` chunks long. Its own nodes
are its first rows. Once it is factorised, their diagonal holds D⁻¹, and what is above is not read.
"""

from typing import Any

import numpy as np

from pypsa_ocd.optim.linalg.compiling import compiled, inlined
from pypsa_ocd.optim.linalg.simd import broadcast, load, maximum, store

TILE = 4  # rows and columns whose sums stay in registers

Four = tuple[Any, Any, Any, Any]


@inlined
def subtract(
    source: np.ndarray, pivots: np.ndarray, rows: np.ndarray, count: int, target: tuple
) -> None:
    """Subtract L D Lᵀ from a later panel, which has the first `count` of L's `rows` as columns.

    `target` holds that panel, where each node's row would have its column 0, and scratch space.
    """
    (panel, place, scaled), width, done = target, len(pivots), 0
    while width > 1 and count - done > 1:
        _subtract_tiles(source[done * width :], pivots, rows[done:], count - done, target)
        done += TILE
    for j in range(done, count):
        if width == 1:
            factor = load(source, j) * load(pivots, 0)
            for i in range(j, len(rows)):
                at = place[rows[i]] + rows[j]
                store(panel, at, load(panel, at) - factor * load(source, i))
            continue
        for k in range(width):
            store(scaled, k, load(source, j * width + k) * load(pivots, k))
        for i in range(j, len(rows)):
            at = place[rows[i]] + rows[j]
            store(panel, at, load(panel, at) - _dot(source, i * width, scaled, 0, width))


@compiled
def _subtract_tiles(
    source: np.ndarray, pivots: np.ndarray, rows: np.ndarray, count: int, target: tuple
) -> None:
    """Do as `subtract` for four columns. Missing ones count as zeros in the last that exists."""
    (panel, place, scaled), width, last = target, len(pivots), len(rows) - 1
    for j in range(TILE):
        for k in range(width):
            product = load(source, min(j, last) * width + k) * load(pivots, k)
            store(scaled, k * TILE + j, product if j < count else broadcast(0.0))
    columns = rows[0], rows[1], rows[min(2, count - 1)], rows[min(3, count - 1)]
    zero = broadcast(0.0)
    for i in range(0, len(rows), TILE):
        second, third, fourth = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = zero, zero, zero, zero
        for k in range(width):
            at = k * TILE
            factors = (
                load(scaled, at),
                load(scaled, at + 1),
                load(scaled, at + 2),
                load(scaled, at + 3),
            )
            a = _add_products(a, factors, load(source, i * width + k))
            b = _add_products(b, factors, load(source, second * width + k))
            c = _add_products(c, factors, load(source, third * width + k))
            d = _add_products(d, factors, load(source, fourth * width + k))
        _subtract_sums(panel, place[rows[i]], columns, a)
        if second > i:
            _subtract_sums(panel, place[rows[second]], columns, b)
        if third > second:
            _subtract_sums(panel, place[rows[third]], columns, c)
        if fourth > third:
            _subtract_sums(panel, place[rows[fourth]], columns, d)


@inlined
def _add_products(sums: Four, factors: Four, x: Any) -> Four:
    return (
        sums[0] + factors[0] * x,
        sums[1] + factors[1] * x,
        sums[2] + factors[2] * x,
        sums[3] + factors[3] * x,
    )


@inlined
def _subtract_sums(panel: np.ndarray, row: int, columns: Four, sums: Four) -> None:
    for j in range(TILE):
        store(panel, row + columns[j], load(panel, row + columns[j]) - sums[j])


@inlined
def _dot(one: np.ndarray, first: int, other: np.ndarray, other_first: int, length: int) -> Any:
    found = broadcast(0.0)
    for k in range(length):
        found += load(one, first + k) * load(other, other_first + k)
    return found


@inlined
def eliminate(
    panel: np.ndarray, height: int, sign: np.ndarray, pivots: np.ndarray, scaled: np.ndarray
) -> None:
    """Factorise a panel. `pivots` holds the least size of each, and is overwritten with D."""
    width = len(sign)
    for j in range(width):
        for k in range(j):
            store(scaled, k, load(panel, j * width + k) * load(pivots, k))
        diagonal = load(panel, j * width + j) - _dot(panel, j * width, scaled, 0, j)
        pivot = maximum(abs(diagonal), load(pivots, j)) * sign[j]
        inverse = 1.0 / pivot
        store(pivots, j, pivot)
        store(panel, j * width + j, inverse)
        for i in range(j + 1, height):
            entry = load(panel, i * width + j) - _dot(panel, i * width, scaled, 0, j)
            store(panel, i * width + j, entry * inverse)


@inlined
def forward(lower: np.ndarray, start: int, width: int, rows: np.ndarray, x: np.ndarray) -> None:
    """Eliminate a supernode, whose panel is at `start` in L, from a right-hand side."""
    if width == 1:
        known = load(x, rows[0])
        for i in range(1, len(rows)):
            store(x, rows[i], load(x, rows[i]) - load(lower, start + i) * known)
        return
    for i in range(1, len(rows)):
        found = _dot(lower, start + i * width, x, rows[0], min(i, width))
        store(x, rows[i], load(x, rows[i]) - found)


@inlined
def backward(lower: np.ndarray, start: int, width: int, rows: np.ndarray, x: np.ndarray) -> None:
    """Find a supernode's unknowns, given those of its other rows."""
    first = rows[0]
    if width == 1:
        found = load(x, first) * load(lower, start)
        for i in range(1, len(rows)):
            found -= load(lower, start + i) * load(x, rows[i])
        store(x, first, found)
        return
    for k in range(width):
        store(x, first + k, load(x, first + k) * load(lower, start + k * width + k))
    for i in range(len(rows) - 1, 0, -1):
        known = load(x, rows[i])
        for k in range(min(i, width)):
            store(x, first + k, load(x, first + k) - load(lower, start + i * width + k) * known)
