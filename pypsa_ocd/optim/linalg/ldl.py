"""Partial LDLᵀ factorisation of many quasi-definite matrices that share one pattern.

Sparse libraries factorise one matrix at a time, and give a Schur complement only through one
solve per column. Here the pattern is found once, the arithmetic runs over eight matrices at a
time, and the Schur complement falls out of L.

A *node* is a row and column. The inner nodes are eliminated, and the outer ones are left. Each
piece has one matrix per scenario, its `copies`. Those share the first outer nodes, but no others.
"""

from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg import supernodes
from pypsa_ocd.optim.linalg.compiling import INDEX, Range, compiled, inlined, signed
from pypsa_ocd.optim.linalg.simd import WIDTH, aligned, broadcast, load, store, total
from pypsa_ocd.optim.linalg.symbolic import WIDEST, FactorPattern, analyse


class LdlBatch(NamedTuple):
    """Matrices and their factors. Matrix m is lane m % WIDTH of chunk m // WIDTH.

    The last entry of the caller's vectors is for absent nodes. It holds a right-hand side and a
    diagonal of 0, and a floor of 1.
    """

    pattern: FactorPattern
    entry_start: (
        np.ndarray
    )  # with `entry`, where each supernode's constant entries are in its panel
    entry: np.ndarray
    values: np.ndarray  # by (piece, entry, copy), with one copy if all agree
    sign: np.ndarray  # of each node's pivot
    position: np.ndarray  # in the caller's vectors, by (chunk, node, lane)
    copies: int
    shared: int  # the number of shared outer nodes
    offset: int  # where the other outer nodes start among a piece's
    lower: np.ndarray  # L with D⁻¹ on its diagonal, by chunk
    x: np.ndarray  # a right-hand side between `forward` and `backward`, by chunk
    blocks: np.ndarray  # minus the Schur complement on the unshared nodes, by (piece, copy)


def make_batch(
    edges: np.ndarray,
    values: np.ndarray,
    sign: np.ndarray,
    position: np.ndarray,
    absent: int,
    inner: int,
    shared: int,
    offset: int,
) -> LdlBatch:
    """Prepare matrices with an entry on each edge. `position` is by (piece, copy, node)."""
    pieces, copies, size = position.shape
    pivot, pattern = analyse(edges, inner, size)
    order, chunks, unshared = np.argsort(pivot), -(-pieces * copies // WIDTH), size - inner - shared
    supernode, entry = pattern.locate(*np.sort(pivot[edges], axis=0))
    by_supernode = np.argsort(supernode, kind="stable")
    padded = np.full((chunks * WIDTH, size), absent, INDEX)
    padded[: pieces * copies] = position.reshape(pieces * copies, size)[:, order]
    return LdlBatch(
        pattern,
        np.searchsorted(supernode[by_supernode], np.arange(len(pattern.first))).astype(INDEX),
        entry[by_supernode].astype(INDEX),
        np.ascontiguousarray(values[:, by_supernode]),
        sign[order],
        np.ascontiguousarray(padded.reshape(chunks, WIDTH, size).transpose(0, 2, 1)),
        copies,
        shared,
        offset,
        aligned(chunks, int(pattern.panel_start[-1])),
        aligned(chunks, size),
        np.zeros((pieces, copies, unshared, unshared)),
    )


def factorise(
    batch: LdlBatch, pieces: Range, diagonal: np.ndarray, floor: np.ndarray, panels: np.ndarray
) -> None:
    """Factorise a range of pieces, given the diagonal's size and the regularisation within it.

    Of the Schur complement's upper triangle, the shared nodes' rows are added to `panels`, by
    (piece, row, outer node), and the rest goes to `batch.blocks`. In exact arithmetic no pivot is
    smaller than its `floor`, so one that rounding has pushed below is raised to it.
    """
    size, outer = len(batch.sign), batch.shared + batch.blocks.shape[2]
    chunks = map(aligned, (size, outer * WIDEST, outer, WIDEST**2, 1))
    indices = (np.empty(count, int) for count in (size, WIDTH, WIDTH))
    _factorise(batch, pieces, (diagonal, floor), panels, (*chunks, *indices))


@compiled
def _factorise(
    batch: LdlBatch, pieces: Range, diagonals: tuple, panels: np.ndarray, scratch: tuple
) -> None:
    """Run a left-looking supernodal factorisation on each chunk of matrices."""
    (diagonal, floor), pattern, copies = diagonals, batch.pattern, batch.copies
    pivots, outer_panel, outer_row, scaled, mask, place, piece, copy = scratch
    inner, varied = signed(pattern.first[pattern.inner]), batch.values.shape[2] > 1
    for matrix in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk, lanes = matrix // WIDTH, min(WIDTH, pieces[1] * copies - matrix)
        position, lower = batch.position[chunk], batch.lower[chunk]
        for lane in range(WIDTH):
            piece[lane], copy[lane] = divmod(matrix + min(lane, lanes - 1), copies)
        for j in range(len(pattern.first) - 1):
            first, width, rows = _supernode(pattern, j)
            panel = lower[pattern.panel_start[j] :] if j < pattern.inner else outer_panel
            for i in range(len(rows)):
                place[rows[i]] = i * width - first
            for i in range(len(rows) * width):
                store(panel, i, broadcast(0.0))
            for k in range(width):
                node, at = INDEX(first + k), INDEX(k * width + k)
                for lane in range(WIDTH):
                    panel[at, lane] = batch.sign[node] * diagonal[position[node, lane]]
                    pivots[node, lane] = floor[position[node, lane]]
            for q in range(batch.entry_start[j], batch.entry_start[j + 1]):
                for lane in range(lanes):
                    panel[batch.entry[q], lane] = batch.values[piece[lane], q, copy[lane] * varied]
            _subtract_earlier(pattern, j, lower, pivots, (panel, place, scaled))
            if j < pattern.inner:
                own = slice(first, first + width)
                supernodes.eliminate(panel, len(rows), batch.sign[own], pivots[own], scaled)
                continue
            for k in range(width):
                for i in range(k, len(rows)):
                    store(outer_row, first - inner + i, load(panel, i * width + k))
                _store_row(batch, outer_row, first - inner + k, panels, (piece[:lanes], copy, mask))


@inlined
def _supernode(pattern: FactorPattern, j: int) -> tuple[int, int, np.ndarray]:
    """Return its first node, its width and its rows."""
    first = signed(pattern.first[j])
    rows = pattern.row[pattern.row_start[j] : pattern.row_start[j + 1]]
    return first, signed(pattern.first[j + 1]) - first, rows


@inlined
def _subtract_earlier(
    pattern: FactorPattern, j: int, lower: np.ndarray, pivots: np.ndarray, target: tuple
) -> None:
    for u in range(pattern.update_start[j], pattern.update_start[j + 1]):
        k, row, count = pattern.update[u, 0], pattern.update[u, 1], signed(pattern.update[u, 2])
        own = pivots[pattern.first[k] : pattern.first[k + 1]]
        start = pattern.panel_start[k] + (signed(row) - pattern.row_start[k]) * len(own)
        rows = pattern.row[row : pattern.row_start[k + 1]]
        supernodes.subtract(lower[start:], own, rows, count, target)


@compiled
def _store_row(
    batch: LdlBatch, work: np.ndarray, row: int, panels: np.ndarray, lanes: tuple
) -> None:
    """Copy a row of the Schur complements from `work`. Copies add up on the shared nodes."""
    (piece, copy, mask), shared, copies = lanes, batch.shared, batch.copies
    for lane in range(len(piece)):
        if row >= shared:
            block = batch.blocks[piece[lane], copy[lane], row - shared, row - shared :]
            for i in range(len(block)):
                block[i] = -work[INDEX(row + i), lane]
            block[0] = -batch.sign[len(batch.sign) - len(block)] * abs(block[0])  # despite rounding
            continue
        target = panels[piece[lane], row]
        for i in range(len(work) - shared):
            target[INDEX(batch.offset + i * copies + copy[lane])] = work[INDEX(shared + i), lane]
        if lane == 0 or copy[lane] == 0:
            for other in range(WIDTH):
                mask[0, other] = lane <= other < min(lane + copies - copy[lane], len(piece))
            same_piece = load(mask, 0)
            for i in range(INDEX(row), INDEX(shared)):
                target[i] += total(load(work, i) * same_piece)


@compiled
def forward(batch: LdlBatch, pieces: Range, rhs: np.ndarray, outer: np.ndarray) -> None:
    """Eliminate the inner nodes from a right-hand side, and add what is left to `outer`."""
    pattern, copies = batch.pattern, batch.copies
    size, inner = len(batch.sign), signed(pattern.first[pattern.inner])
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk = first // WIDTH
        position, lower, x = batch.position[chunk], batch.lower[chunk], batch.x[chunk]
        for j in range(size):
            for lane in range(WIDTH):
                x[j, lane] = rhs[position[j, lane]]
        for j in range(pattern.inner):
            _, width, rows = _supernode(pattern, j)
            supernodes.forward(lower, signed(pattern.panel_start[j]), width, rows, x)
        for lane in range(min(WIDTH, pieces[1] * copies - first)):
            piece, copy = divmod(first + lane, copies)
            for i in range(size - inner):
                unshared = batch.offset + (i - batch.shared) * copies + copy
                outer[piece, i if i < batch.shared else unshared] += x[inner + i, lane]


@compiled
def backward(batch: LdlBatch, pieces: Range, outer: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the solution for the last `forward`, given that of the `outer` nodes."""
    pattern, copies = batch.pattern, batch.copies
    size, inner = len(batch.sign), signed(pattern.first[pattern.inner])
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk = first // WIDTH
        position, lower, x = batch.position[chunk], batch.lower[chunk], batch.x[chunk]
        for lane in range(min(WIDTH, pieces[1] * copies - first)):
            piece, copy = divmod(first + lane, copies)
            for i in range(size - inner):
                unshared = batch.offset + (i - batch.shared) * copies + copy
                x[inner + i, lane] = outer[piece, i if i < batch.shared else unshared]
        for j in range(pattern.inner - 1, -1, -1):
            _, width, rows = _supernode(pattern, j)
            supernodes.backward(lower, signed(pattern.panel_start[j]), width, rows, x)
        for j in range(size):
            for lane in range(WIDTH):
                if position[j, lane] < len(out) - 1:
                    out[position[j, lane]] += x[j, lane]
