"""Partial LDLᵀ factorisation of many quasi-definite matrices that share one pattern.

Sparse libraries factorise one matrix at a time, and give a Schur complement only through one
solve per column. Here the pattern is found once, the arithmetic runs over eight matrices at a
time, and the Schur complement falls out of L.

A *node* is a row and column. The inner nodes are eliminated, and the outer ones are left. Each
piece has one matrix per scenario, its `copies`. Those share the first outer nodes, but no others.
"""

from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.compiling import INDEX, Range, compiled
from pypsa_ocd.optim.linalg.simd import WIDTH, aligned, broadcast, load, maximum, store, total
from pypsa_ocd.optim.linalg.symbolic import FactorPattern, analyse


class LdlBatch(NamedTuple):
    """Matrices and their factors. Matrix m is lane m % WIDTH of chunk m // WIDTH.

    The last entry of the caller's vectors is for absent nodes. It holds a right-hand side and a
    diagonal of 0, and a floor of 1.
    """

    pattern: FactorPattern
    column_start: np.ndarray  # with `row`, the constant entries below the diagonal in CSC format
    row: np.ndarray
    values: np.ndarray  # by (piece, entry, copy), with one copy if all agree
    sign: np.ndarray  # of each node's pivot
    position: np.ndarray  # in the caller's vectors, by (chunk, node, lane)
    copies: int
    shared: int  # the number of shared outer nodes
    offset: int  # where the other outer nodes start among a piece's
    lower: np.ndarray  # L, by chunk
    inverse: np.ndarray  # D⁻¹, by chunk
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
    column, row = np.sort(pivot[edges], axis=0)
    by_column = np.argsort(column, kind="stable")
    padded = np.full((chunks * WIDTH, size), absent, INDEX)
    padded[: pieces * copies] = position.reshape(pieces * copies, size)[:, order]
    return LdlBatch(
        pattern,
        np.searchsorted(column[by_column], np.arange(size + 1)).astype(INDEX),
        row[by_column].astype(INDEX),
        np.ascontiguousarray(values[:, by_column]),
        sign[order],
        np.ascontiguousarray(padded.reshape(chunks, WIDTH, size).transpose(0, 2, 1)),
        copies,
        shared,
        offset,
        aligned(chunks, len(pattern.row)),
        aligned(chunks, inner),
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
    size = len(batch.sign)
    scratch = aligned(size), aligned(size), aligned(1), np.empty(WIDTH, int), np.empty(WIDTH, int)
    _factorise(batch, pieces, (diagonal, floor), panels, scratch)


@compiled
def _factorise(
    batch: LdlBatch, pieces: Range, diagonals: tuple, panels: np.ndarray, scratch: tuple
) -> None:
    """Run a left-looking factorisation on each chunk of matrices."""
    (diagonal, floor), pattern = diagonals, batch.pattern
    size, inner, copies = len(batch.sign), len(pattern.column_start) - 1, batch.copies
    work, pivots, least, piece, copy = scratch
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk, lanes = first // WIDTH, min(WIDTH, pieces[1] * copies - first)
        position, lower, inverse = batch.position[chunk], batch.lower[chunk], batch.inverse[chunk]
        for lane in range(WIDTH):
            piece[lane], copy[lane] = divmod(first + min(lane, lanes - 1), copies)
        varied = batch.values.shape[2] > 1
        for j in range(size):
            for lane in range(WIDTH):
                work[j, lane] = batch.sign[j] * diagonal[position[j, lane]]
                least[0, lane] = floor[position[j, lane]]
            for q in range(batch.column_start[j], batch.column_start[j + 1]):
                for lane in range(lanes):
                    work[batch.row[q], lane] = batch.values[piece[lane], q, copy[lane] * varied]
            for r in range(pattern.row_start[j], pattern.row_start[j + 1]):
                k, p = pattern.column[r], pattern.entry[r]
                scaled = load(lower, p) * load(pivots, k)
                for q in range(p, pattern.column_start[k + 1]):
                    i = pattern.row[q]
                    store(work, i, load(work, i) - scaled * load(lower, q))
            if j >= inner:
                _store_row(batch, work[inner:], j - inner, panels, (piece[:lanes], copy, least))
                continue
            pivot = maximum(abs(load(work, j)), load(least, 0)) * batch.sign[j]
            store(pivots, j, pivot)
            store(inverse, j, 1.0 / pivot)
            store(work, j, broadcast(0.0))
            for q in range(pattern.column_start[j], pattern.column_start[j + 1]):
                store(lower, q, load(work, pattern.row[q]) * load(inverse, j))
                store(work, pattern.row[q], broadcast(0.0))


@compiled
def _store_row(
    batch: LdlBatch, work: np.ndarray, row: int, panels: np.ndarray, lanes: tuple
) -> None:
    """Move a row of the Schur complements out of `work`. Copies add up on the shared nodes."""
    (piece, copy, mask), shared, copies = lanes, batch.shared, batch.copies
    for lane in range(len(piece)):
        if row >= shared:
            block = batch.blocks[piece[lane], copy[lane], row - shared, row - shared :]
            for i in range(len(block)):
                block[i] = -work[INDEX(row + i), lane]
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
    for i in range(row, len(work)):
        store(work, i, broadcast(0.0))


@compiled
def forward(batch: LdlBatch, pieces: Range, rhs: np.ndarray, outer: np.ndarray) -> None:
    """Eliminate the inner nodes from a right-hand side, and add what is left to `outer`."""
    pattern, copies = batch.pattern, batch.copies
    size, inner = len(batch.sign), len(pattern.column_start) - 1
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk = first // WIDTH
        position, lower, x = batch.position[chunk], batch.lower[chunk], batch.x[chunk]
        for j in range(size):
            for lane in range(WIDTH):
                x[j, lane] = rhs[position[j, lane]]
        for j in range(inner):
            known = load(x, j)
            for q in range(pattern.column_start[j], pattern.column_start[j + 1]):
                i = pattern.row[q]
                store(x, i, load(x, i) - load(lower, q) * known)
        for lane in range(min(WIDTH, pieces[1] * copies - first)):
            piece, copy = divmod(first + lane, copies)
            for i in range(size - inner):
                unshared = batch.offset + (i - batch.shared) * copies + copy
                outer[piece, i if i < batch.shared else unshared] += x[inner + i, lane]


@compiled
def backward(batch: LdlBatch, pieces: Range, outer: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the solution for the last `forward`, given that of the `outer` nodes."""
    pattern, copies = batch.pattern, batch.copies
    size, inner = len(batch.sign), len(pattern.column_start) - 1
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk = first // WIDTH
        position, lower, x = batch.position[chunk], batch.lower[chunk], batch.x[chunk]
        inverse = batch.inverse[chunk]
        for lane in range(min(WIDTH, pieces[1] * copies - first)):
            piece, copy = divmod(first + lane, copies)
            for i in range(size - inner):
                unshared = batch.offset + (i - batch.shared) * copies + copy
                x[inner + i, lane] = outer[piece, i if i < batch.shared else unshared]
        for j in range(inner - 1, -1, -1):
            found = load(x, j) * load(inverse, j)
            for q in range(pattern.column_start[j], pattern.column_start[j + 1]):
                found -= load(lower, q) * load(x, pattern.row[q])
            store(x, j, found)
        for j in range(size):
            for lane in range(WIDTH):
                if position[j, lane] < len(out) - 1:
                    out[position[j, lane]] += x[j, lane]
