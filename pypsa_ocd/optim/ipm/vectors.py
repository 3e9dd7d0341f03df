"""A block's data and iterates as the kernels take them: in chunks of eight nodes.

A block minimises c x + ½ q x² subject to A x = b, and side · x + s = h with s ≥ 0 for each bound.
y and z ≥ 0 are their duals. The *nodes* are the variables and then the rows, so v = [x, y]. At
least one padding node follows, to fill the last chunk.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_ocd.optim.linalg.compiling import INDEX
from pypsa_ocd.optim.linalg.simd import WIDTH, aligned
from pypsa_ocd.optim.programme import FlatProgramme

_LEAST_SHARE = 1e-4  # of the dual regularisation; a row without any interior needs some


class ChunkedQp(NamedTuple):
    """What stays the same in all iterations, but for the term Bᵀ λ in `linear`."""

    columns: int  # the number of variables
    nodes: int  # the number of variables and rows
    indptr: np.ndarray  # with the next two, [[0, Aᵀ], [A, 0]] in CSR format
    indices: np.ndarray
    data: np.ndarray
    linear: np.ndarray  # [c + Bᵀ λ, −b]
    scale: np.ndarray  # the typical size of a node's residual; infinite if fixed or padding
    regularisation: np.ndarray  # what a regularisation of 1 adds to a node's diagonal
    curvature: np.ndarray  # q, only for the chunks that hold variables
    weight: np.ndarray  # each variable's factor on μ
    first_bound: np.ndarray  # chunk j has the chunks of bounds from entry j to entry j + 1
    side: np.ndarray  # by chunk of bounds: −1 for lower and 1 for upper ones
    h: np.ndarray  # infinite where a node has no such bound; then s stays 1 and z stays 0


class Iterate(NamedTuple):
    """A point with its KKT `residual`, which the factor `inverse_size` makes relative."""

    v: np.ndarray
    s: np.ndarray
    z: np.ndarray
    residual: np.ndarray
    inverse_size: np.ndarray


class Direction(NamedTuple):
    """A Newton direction, with z ds + s dz = `sz_change`, and `residual` = `rhs` − K dv."""

    dv: np.ndarray
    sz_change: np.ndarray
    rhs: np.ndarray
    residual: np.ndarray


def chunked_qp(flat: FlatProgramme, unit: np.ndarray, weight: np.ndarray, cost: float) -> ChunkedQp:
    """Lay a programme out in chunks, given each node's unit and weight, and a typical `cost`."""
    columns, nodes, free = len(flat.cost), len(unit), flat.lower != flat.upper
    chunks, column_chunks = nodes // WIDTH + 1, -(-columns // WIDTH)
    by_column, by_row = flat.matrix.tocsc(), sparse.csr_array(flat.matrix)
    indptr = np.r_[by_column.indptr[:-1], by_row.indptr + by_row.nnz].astype(INDEX)
    dual_unit = cost * weight / unit
    scale = np.r_[np.where(free, dual_unit[:columns], np.inf), unit[columns:]]
    sides = (np.where(free, limit, np.inf) for limit in (-flat.lower, flat.upper))
    h = np.stack([in_chunks(side, column_chunks, np.inf).reshape(-1, WIDTH) for side in sides], 1)
    bounded = np.isfinite(h).any(axis=2)
    is_slack = (np.diff(by_column.indptr) == 1) & (np.isinf(flat.lower) != np.isinf(flat.upper))
    dual = (unit / dual_unit)[columns:] * _regularisation_shares(by_row, is_slack, unit)
    return ChunkedQp(
        columns,
        nodes,
        np.pad(indptr, (0, chunks * WIDTH - nodes), "edge"),
        np.r_[(by_column.indices + columns).astype(INDEX), by_row.indices.astype(INDEX)],
        np.r_[by_column.data, by_row.data],
        in_chunks(np.r_[flat.cost, -flat.row_lower], chunks),
        in_chunks(scale, chunks, np.inf),
        in_chunks(np.r_[(dual_unit / unit)[:columns], dual], chunks),
        in_chunks(flat.curvature, column_chunks),
        in_chunks(weight[:columns], column_chunks),
        np.pad(np.cumsum(bounded.sum(axis=1)), (1, 0)).astype(INDEX),
        np.broadcast_to([-1.0, 1.0], bounded.shape)[bounded],
        in_chunks(h[bounded].ravel(), bounded.sum()),
    )


def _regularisation_shares(
    matrix: sparse.csr_array, is_slack: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Return each row's share of the dual regularisation δ: a² for a row x ≤ a y with a small a.

    Such a row, like solar output at dawn, leaves x so little room that its dual is huge, and so is
    the residual δ dy that a step leaves. Its rounding errors are only a² times another row's.
    """
    rows = np.flatnonzero(np.diff(matrix.indptr) == 3)
    rows = rows[is_slack[matrix.indices[matrix.indptr[rows, None] + range(3)]].any(axis=1)]
    terms = matrix.indptr[rows, None] + range(3)
    least = (np.abs(matrix.data[terms]) * unit[matrix.indices[terms]]).min(axis=1)
    shares = np.ones(matrix.shape[0])
    shares[rows] = np.clip((least / unit[len(is_slack) + rows]) ** 2, _LEAST_SHARE, 1.0)
    return shares


def in_chunks(values: np.ndarray, chunks: int, padding: float = 0.0) -> np.ndarray:
    """Return the values in an aligned vector of so many chunks."""
    vector = aligned(chunks).ravel()
    vector[: len(values)], vector[len(values) :] = values, padding
    return vector


def finite_bounds(qp: ChunkedQp) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the finite bounds' indices in s, z and h, their variables, and their sides."""
    k = np.flatnonzero(np.isfinite(qp.h))
    chunk = np.repeat(np.arange(len(qp.first_bound) - 1), np.diff(qp.first_bound))
    return k, chunk[k // WIDTH] * WIDTH + k % WIDTH, qp.side[k // WIDTH]
