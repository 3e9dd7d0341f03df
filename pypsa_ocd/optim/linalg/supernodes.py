"""The arithmetic on one supernode of L, for eight matrices at a time.

A supernode's `panel` holds its rows one after the other, each `width` chunks long. Its own nodes
are its first rows. Once it is factorised, their diagonal holds D⁻¹, and what is above is not read.
"""

from typing import Any

import numpy as np

from pypsa_ocd.optim.linalg.compiling import compiled, inlined
from pypsa_ocd.optim.linalg.simd import broadcast, load, maximum, store

Pair = tuple[Any, Any]


@inlined
def subtract(
    source: np.ndarray, pivots: np.ndarray, rows: np.ndarray, count: int, target: tuple
) -> None:
    """Subtract L D Lᵀ from a later panel, which has the first `count` of L's `rows` as columns.

    `target` holds that panel, where each node's row would have its column 0, and scratch space.
    """
    (panel, place, scaled), width = target, len(pivots)
    if width == 1:
        for j in range(count):
            factor = load(source, j) * load(pivots, 0)
            for i in range(j, len(rows)):
                at = place[rows[i]] + rows[j]
                store(panel, at, load(panel, at) - factor * load(source, i))
        return
    for j in range(count):
        for k in range(width):
            store(scaled, j * width + k, load(source, j * width + k) * load(pivots, k))
    if count > 1:
        _subtract_tiles(source, width, rows, count, target)
    if count % 2:
        for i in range(count - 1, len(rows)):
            at = place[rows[i]] + rows[count - 1]
            found = _dot(source, i * width, scaled, (count - 1) * width, width)
            store(panel, at, load(panel, at) - found)


@compiled
def _subtract_tiles(
    source: np.ndarray, width: int, rows: np.ndarray, count: int, target: tuple
) -> None:
    """Do as `subtract` for pairs of columns, given D Lᵀ in the scratch space.

    The sums of three rows and two columns fit in the registers of AVX2. Rows are the outer loop, so
    that both panels are read from memory only once.
    """
    (panel, place, scaled), last, zero = target, len(rows) - 1, broadcast(0.0)
    for i in range(0, len(rows), 3):
        second, third = min(i + 1, last), min(i + 2, last)
        for j in range(0, min(count - 1, third + 1), 2):
            a = b = c = zero, zero
            for k in range(width):
                factors = load(scaled, j * width + k), load(scaled, (j + 1) * width + k)
                a = _add_products(a, factors, load(source, i * width + k))
                b = _add_products(b, factors, load(source, second * width + k))
                c = _add_products(c, factors, load(source, third * width + k))
            columns = rows[j], rows[j + 1]
            _subtract_sums(panel, place[rows[i]], columns, a)
            if second > i:
                _subtract_sums(panel, place[rows[second]], columns, b)
            if third > second:
                _subtract_sums(panel, place[rows[third]], columns, c)


@inlined
def _add_products(sums: Pair, factors: Pair, x: Any) -> Pair:
    return sums[0] + factors[0] * x, sums[1] + factors[1] * x


@inlined
def _subtract_sums(panel: np.ndarray, row: int, columns: Pair, sums: Pair) -> None:
    for j in range(2):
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
    for i in range(height):
        row, diagonal = i * width, broadcast(0.0)
        for j in range(min(i, width)):
            entry = load(panel, row + j) - _dot(panel, j * width, scaled, 0, j)
            factor = entry * load(panel, j * width + j)
            store(scaled, j, entry)
            store(panel, row + j, factor)
            diagonal += entry * factor
        if i < width:
            pivot = maximum(abs(load(panel, row + i) - diagonal), load(pivots, i)) * sign[i]
            store(pivots, i, pivot)
            store(panel, row + i, 1.0 / pivot)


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
