"""Partial LDLᵀ factorisation of many quasi-definite matrices that share one pattern.

Sparse libraries factorise one matrix at a time, and give a Schur complement only through one
solve per column. Here the pattern is found once, the arithmetic runs over eight matrices at a
time, and the Schur complement falls out of L.

The inner nodes are eliminated, and the outer ones are left. Each piece has `copies` matrices.
These have the first outer nodes in common, and each has the others to itself.
"""

from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.compiling import compiled
from pypsa_ocd.optim.linalg.simd import WIDTH, aligned, larger, load, spread, store, total
from pypsa_ocd.optim.linalg.symbolic import INDEX, FactorPattern, analyse


class LdlBatch(NamedTuple):
    """Matrices and their factors. Matrix m is lane m % WIDTH of chunk m // WIDTH.

    Attributes
    ----------
    first, row, values
        The constant entries below the diagonal: column j has those from `first[j]` to
        `first[j + 1]`. `values` is by (piece, entry, copy), with one copy if all agree.
    sign
        Of each node's pivot.
    place
        By (chunk, node, lane): where a node stands in the caller's vectors. Their last entry is
        for absent nodes, and holds a right-hand side and a diagonal of 0, and a floor of 1.
    shared, offset
        The number of outer nodes in common, and where the others start among a piece's.
    lower, inverse, x
        By chunk: L, D⁻¹, and a right-hand side between `forward` and `backward`.
    """

    first: np.ndarray
    row: np.ndarray
    values: np.ndarray
    sign: np.ndarray
    place: np.ndarray
    copies: int
    shared: int
    offset: int
    lower: np.ndarray
    inverse: np.ndarray
    x: np.ndarray


def make_batch(
    ends: np.ndarray,
    values: np.ndarray,
    sign: np.ndarray,
    place: np.ndarray,
    absent: int,
    inner: int,
    shared: int,
    offset: int,
) -> tuple[FactorPattern, LdlBatch]:
    """Prepare matrices with an entry between each pair of `ends`, and `place` by (piece, copy)."""
    pieces, copies, size = place.shape
    rank, pattern = analyse(ends, inner, size)
    order, chunks = np.argsort(rank), -(-pieces * copies // WIDTH)
    column, row = np.sort(rank[ends], axis=0)
    by_column = np.argsort(column, kind="stable")
    padded = np.full((chunks * WIDTH, size), absent, INDEX)
    padded[: pieces * copies] = place.reshape(pieces * copies, size)[:, order]
    return pattern, LdlBatch(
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
    )


def factorise(
    pattern: FactorPattern,
    batch: LdlBatch,
    pieces: tuple[int, int],
    diagonal: np.ndarray,
    floor: np.ndarray,
    panels: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """Factorise a range of pieces, for the size of the diagonal and the regularisation in it.

    The upper triangle of the Schur complement is handed out: the shared nodes' rows are added to
    `panels`, by (piece, row, outer node), and the others go to `blocks`, negated, by matrix.
    In exact arithmetic no pivot is smaller than its `floor`; one that rounding has pushed below
    is put back.
    """
    size = len(batch.sign)
    scratch = aligned(size), aligned(size), aligned(1), np.empty(WIDTH, int), np.empty(WIDTH, int)
    _factorise(pattern, batch, pieces, diagonal, floor, panels, blocks, scratch)


@compiled
def _factorise(
    pattern: FactorPattern,
    batch: LdlBatch,
    pieces: tuple[int, int],
    diagonal: np.ndarray,
    floor: np.ndarray,
    panels: np.ndarray,
    blocks: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    size, inner, copies = len(batch.sign), len(pattern.start) - 1, batch.copies
    work, pivots, least, piece, copy = scratch
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk, lanes = first // WIDTH, min(WIDTH, pieces[1] * copies - first)
        place, lower, inverse = batch.place[chunk], batch.lower[chunk], batch.inverse[chunk]
        for lane in range(WIDTH):
            piece[lane], copy[lane] = divmod(first + min(lane, lanes - 1), copies)
        varied = batch.values.shape[2] > 1
        for j in range(size):
            for lane in range(WIDTH):
                work[j, lane] = batch.sign[j] * diagonal[place[j, lane]]
                least[0, lane] = floor[place[j, lane]]
            for q in range(batch.first[j], batch.first[j + 1]):
                for lane in range(lanes):
                    work[batch.row[q], lane] = batch.values[piece[lane], q, copy[lane] * varied]
            for r in range(pattern.first[j], pattern.first[j + 1]):
                k, p = pattern.column[r], pattern.entry[r]
                scaled = load(lower, p) * load(pivots, k)
                for q in range(p, pattern.start[k + 1]):
                    i = pattern.row[q]
                    store(work, i, load(work, i) - scaled * load(lower, q))
            if j >= inner:
                _hand_out(
                    batch, work[inner:], j - inner, piece[:lanes], copy, least, panels, blocks
                )
                continue
            pivot = larger(abs(load(work, j)), load(least, 0)) * batch.sign[j]
            store(pivots, j, pivot)
            store(inverse, j, 1.0 / pivot)
            store(work, j, spread(0.0))
            for q in range(pattern.start[j], pattern.start[j + 1]):
                store(lower, q, load(work, pattern.row[q]) * load(inverse, j))
                store(work, pattern.row[q], spread(0.0))


@compiled
def _hand_out(
    batch: LdlBatch,
    work: np.ndarray,
    row: int,
    piece: np.ndarray,
    copy: np.ndarray,
    mask: np.ndarray,
    panels: np.ndarray,
    blocks: np.ndarray,
) -> None:
    shared, copies = batch.shared, batch.copies
    for lane in range(len(piece)):
        if row >= shared:
            block = blocks[piece[lane], copy[lane], row - shared, row - shared :]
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
        store(work, i, spread(0.0))


@compiled
def forward(
    pattern: FactorPattern,
    batch: LdlBatch,
    pieces: tuple[int, int],
    rhs: np.ndarray,
    outer: np.ndarray,
) -> None:
    """Eliminate the inner nodes from a right-hand side, and add what is left to `outer`."""
    size, inner, copies = len(batch.sign), len(pattern.start) - 1, batch.copies
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk = first // WIDTH
        place, lower, x = batch.place[chunk], batch.lower[chunk], batch.x[chunk]
        for j in range(size):
            for lane in range(WIDTH):
                x[j, lane] = rhs[place[j, lane]]
        for j in range(inner):
            known = load(x, j)
            for q in range(pattern.start[j], pattern.start[j + 1]):
                i = pattern.row[q]
                store(x, i, load(x, i) - load(lower, q) * known)
        for lane in range(min(WIDTH, pieces[1] * copies - first)):
            piece, copy = divmod(first + lane, copies)
            for i in range(size - inner):
                own = batch.offset + (i - batch.shared) * copies + copy
                outer[piece, i if i < batch.shared else own] += x[inner + i, lane]


@compiled
def backward(
    pattern: FactorPattern,
    batch: LdlBatch,
    pieces: tuple[int, int],
    outer: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` the solution for the last `forward`, given that of the `outer` nodes."""
    size, inner, copies = len(batch.sign), len(pattern.start) - 1, batch.copies
    for first in range(pieces[0] * copies, pieces[1] * copies, WIDTH):
        chunk = first // WIDTH
        place, lower, x = batch.place[chunk], batch.lower[chunk], batch.x[chunk]
        inverse = batch.inverse[chunk]
        for lane in range(min(WIDTH, pieces[1] * copies - first)):
            piece, copy = divmod(first + lane, copies)
            for i in range(size - inner):
                own = batch.offset + (i - batch.shared) * copies + copy
                x[inner + i, lane] = outer[piece, i if i < batch.shared else own]
        for j in range(inner - 1, -1, -1):
            found = load(x, j) * load(inverse, j)
            for q in range(pattern.start[j], pattern.start[j + 1]):
                found -= load(lower, q) * load(x, pattern.row[q])
            store(x, j, found)
        for j in range(size):
            for lane in range(WIDTH):
                if place[j, lane] < len(out) - 1:
                    out[place[j, lane]] += x[j, lane]
