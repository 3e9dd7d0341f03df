"""The compiled loops of `ldl`. The last axis of every array of values is the scenario.

Nodes are numbered in pivot order, the `inner` ones first. L is stored by column: column j has
the entries `start[j]` to `start[j + 1]`, in the ascending rows `row[...]`.
"""

import numpy as np
from numba import njit

_compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@_compiled
def fill_in(start: np.ndarray, column: np.ndarray, inner: int) -> tuple[np.ndarray, np.ndarray]:
    """Return L's pattern by row from the matrix's: the paths up the elimination tree."""
    size = len(start) - 1
    parent, seen = np.full(size, -1), np.full(size, -1)
    filled_start = np.zeros(size + 1, np.int64)
    filled = [0][:0]
    for i in range(size):
        for entry in range(start[i], start[i + 1]):
            j = column[entry]
            while j < min(i, inner) and seen[j] != i:
                filled.append(j)
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        filled_start[i + 1] = len(filled)
    return filled_start, np.array(filled)


@_compiled
def factorise(
    start: np.ndarray,
    row: np.ndarray,
    row_start: np.ndarray,
    row_column: np.ndarray,
    row_entry: np.ndarray,
    lower: np.ndarray,
    pivots: np.ndarray,
    floor: np.ndarray,
    work: np.ndarray,
) -> None:
    """Overwrite the matrix's entries and diagonal with L and D, column by column.

    In exact arithmetic a pivot is at least as large as its signed `floor`, the regularisation.
    One that rounding has pushed below is put back.
    """
    batch = lower.shape[1]
    scaled = np.empty(batch)
    for j in range(len(pivots)):
        for q in range(start[j], start[j + 1]):
            i = row[q]
            for s in range(batch):
                work[i, s] = lower[q, s]
        for r in range(row_start[j], row_start[j + 1]):
            k, p = row_column[r], row_entry[r]
            for s in range(batch):
                scaled[s] = lower[p, s] * pivots[k, s]
                pivots[j, s] -= scaled[s] * lower[p, s]
            for q in range(p + 1, start[k + 1]):
                i = row[q]
                for s in range(batch):
                    work[i, s] -= scaled[s] * lower[q, s]
        for s in range(batch):
            if pivots[j, s] / floor[j, s] < 1:
                pivots[j, s] = floor[j, s] * max(1.0, -pivots[j, s] / floor[j, s])
            scaled[s] = 1 / pivots[j, s]
        for q in range(start[j], start[j + 1]):
            i = row[q]
            for s in range(batch):
                lower[q, s] = work[i, s] * scaled[s]


@_compiled
def condense(
    start: np.ndarray,
    row: np.ndarray,
    outer_start: np.ndarray,
    lower: np.ndarray,
    pivots: np.ndarray,
    summed: np.ndarray,
    separate: np.ndarray,
) -> None:
    """Subtract L D Lᵀ from the lower triangle of the outer nodes' block.

    Its first rows are `summed` over scenarios, and the others are kept `separate`.
    """
    inner, batch, shared = len(pivots), lower.shape[1], len(summed)
    scaled = np.empty(batch)
    for j in range(inner):
        for p in range(outer_start[j], start[j + 1]):
            a = row[p] - inner
            for s in range(batch):
                scaled[s] = lower[p, s] * pivots[j, s]
            for q in range(outer_start[j], p + 1):
                b = row[q] - inner
                if a < shared:
                    total = 0.0
                    for s in range(batch):
                        total += scaled[s] * lower[q, s]
                    summed[a, b] -= total
                else:
                    for s in range(batch):
                        separate[a - shared, b, s] -= scaled[s] * lower[q, s]


@_compiled
def forward(start: np.ndarray, row: np.ndarray, lower: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L⁻¹ x."""
    for j in range(len(start) - 1):
        for q in range(start[j], start[j + 1]):
            i = row[q]
            for s in range(x.shape[1]):
                x[i, s] -= lower[q, s] * x[j, s]


@_compiled
def backward(
    start: np.ndarray, row: np.ndarray, lower: np.ndarray, pivots: np.ndarray, x: np.ndarray
) -> None:
    """Overwrite the inner part of x with that of L⁻ᵀ D⁻¹ x."""
    for j in range(len(start) - 2, -1, -1):
        for s in range(x.shape[1]):
            x[j, s] /= pivots[j, s]
        for q in range(start[j], start[j + 1]):
            i = row[q]
            for s in range(x.shape[1]):
                x[j, s] -= lower[q, s] * x[i, s]
