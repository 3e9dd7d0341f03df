"""An area's programme as the kernels take it: in chunks of eight nodes.

An area minimises c x + ½ q x² subject to A x = b, and side · x + s = h with s ≥ 0 for each
bound. y and z ≥ 0 are their duals. The nodes are the variables and then the rows, so v = [x, y].
At least one idle node follows, to fill the last chunk.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_ocd.optim.linalg.simd import WIDTH, aligned
from pypsa_ocd.optim.linalg.symbolic import INDEX
from pypsa_ocd.optim.programme import FlatProgramme


class ChunkedProblem(NamedTuple):
    """What stays the same in all iterations, but for the border prices in `linear`.

    Attributes
    ----------
    columns, nodes
        The number of variables, and that with the rows.
    start, other, value
        The matrix [[0, Aᵀ], [A, 0]], by row.
    linear
        [c, −b].
    least, softness
        The size against which a node's residual counts as small, which is infinite if it is fixed
        or idle; and its unit of regularisation.
    curvature, weight
        Of the chunks that hold variables: q, and the weight of their barrier.
    first, side, h
        Chunk j has the chunks of bounds `first[j]` to `first[j + 1]`, each all on one side. Where
        a node has no such bound, h is infinite, s stays 1 and z stays 0.
    """

    columns: int
    nodes: int
    start: np.ndarray
    other: np.ndarray
    value: np.ndarray
    linear: np.ndarray
    least: np.ndarray
    softness: np.ndarray
    curvature: np.ndarray
    weight: np.ndarray
    first: np.ndarray
    side: np.ndarray
    h: np.ndarray


class Iterate(NamedTuple):
    """An iterate with its `residual`, and the factor that makes each entry of that `relative`."""

    v: np.ndarray
    s: np.ndarray
    z: np.ndarray
    residual: np.ndarray
    relative: np.ndarray


class Direction(NamedTuple):
    """A direction dv, which aims at a `change` of each product s z, and is `missing` some `rhs`."""

    dv: np.ndarray
    change: np.ndarray
    rhs: np.ndarray
    missing: np.ndarray


def lay_out(
    flat: FlatProgramme, unit: np.ndarray, weight: np.ndarray, money: float
) -> ChunkedProblem:
    """Return a programme's problem, given each node's unit and weight and a typical cost."""
    columns, nodes, free = len(flat.cost), len(unit), flat.lower != flat.upper
    chunks, by_column, by_row = (
        nodes // WIDTH + 1,
        flat.matrix.tocsc(),
        sparse.csr_array(flat.matrix),
    )
    start = np.r_[by_column.indptr[:-1], by_row.indptr + by_row.nnz].astype(INDEX)
    of_columns, price = -(-columns // WIDTH), money * weight / unit
    limits = np.stack(
        [
            in_chunks(np.where(free, limit, np.inf), of_columns, np.inf).reshape(-1, WIDTH)
            for limit in (-flat.lower, flat.upper)
        ],
        axis=1,
    )
    bounded = np.isfinite(limits).any(axis=2)
    return ChunkedProblem(
        columns,
        nodes,
        np.pad(start, (0, chunks * WIDTH - nodes), "edge"),
        np.r_[(by_column.indices + columns).astype(INDEX), by_row.indices.astype(INDEX)],
        np.r_[by_column.data, by_row.data],
        in_chunks(np.r_[flat.cost, -flat.row_lower], chunks),
        in_chunks(np.r_[np.where(free, price[:columns], np.inf), unit[columns:]], chunks, np.inf),
        in_chunks(np.r_[(price / unit)[:columns], (unit / price)[columns:]], chunks),
        in_chunks(flat.curvature, of_columns),
        in_chunks(weight[:columns], of_columns),
        np.pad(np.cumsum(bounded.sum(axis=1)), (1, 0)).astype(INDEX),
        np.broadcast_to([-1.0, 1.0], bounded.shape)[bounded],
        in_chunks(limits[bounded].ravel(), bounded.sum()),
    )


def in_chunks(values: np.ndarray, chunks: int, filling: float = 0.0) -> np.ndarray:
    """Return the values in a vector of so many chunks."""
    vector = aligned(chunks).ravel()
    vector[: len(values)], vector[len(values) :] = values, filling
    return vector


def bounds_of(problem: ChunkedProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where the bounds that exist stand in s, z and h, and their variables and sides."""
    at = np.flatnonzero(np.isfinite(problem.h))
    chunk = np.repeat(np.arange(len(problem.first) - 1), np.diff(problem.first))
    return at, chunk[at // WIDTH] * WIDTH + at % WIDTH, problem.side[at // WIDTH]
