"""The symbolic phase of a sparse factorisation: a pivot order, and where L has entries."""

from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.optim.linalg.compiling import compiled

_WORTH_DISSECTING = 1e5  # operations per matrix, above which a second ordering may pay off
INDEX = np.uint32  # unsigned, which spares compiled code the check for negative indices


class FactorPattern(NamedTuple):
    """L, with its nodes numbered in pivot order.

    Column j has the entries `start[j]` to `start[j + 1]`, in the ascending rows `row[...]`. Row i
    has the entries `entry[r]` in the columns `column[r]`, for r from `first[i]` to `first[i + 1]`.
    """

    start: np.ndarray
    row: np.ndarray
    first: np.ndarray
    column: np.ndarray
    entry: np.ndarray


def analyse(ends: np.ndarray, inner: int, size: int) -> tuple[np.ndarray, FactorPattern]:
    """Order the `inner` nodes of a graph with the given edges; the others stay last.

    Returns each node's place in the pivot order, and the pattern of L's inner columns.
    """
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    graph = graph + graph.T
    candidates = []
    for ordering in (_minimum_degree, _nested_dissection):
        rank = np.r_[ordering(graph[:inner, :inner]), np.arange(inner, size)].astype(int)
        order = np.argsort(rank)
        first, column = _fill_in(graph[order][:, order], inner)
        operations = np.square(np.bincount(column), dtype=float).sum()
        candidates.append((operations, rank, first, column))
        if operations < _WORTH_DISSECTING:
            break
    _, rank, first, column = min(candidates, key=lambda candidate: candidate[0])
    by_column = np.argsort(column, kind="stable")
    start = np.searchsorted(column[by_column], np.arange(inner + 1))
    row = np.repeat(np.arange(size), np.diff(first))[by_column]
    arrays = start, row, first, column, np.argsort(by_column)
    return rank, FactorPattern(*(array.astype(INDEX) for array in arrays))


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    if not graph.shape[0]:
        return np.zeros(0, int)
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=0) + 1))
    return splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c


def _nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    return np.asarray(
        pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[1]
    )


def _fill_in(graph: sparse.csr_array, inner: int) -> tuple[np.ndarray, np.ndarray]:
    """Return L's pattern by row from the matrix's."""
    matrix, first = (
        (graph.indptr.astype(int), graph.indices.astype(int)),
        np.zeros(len(graph.indptr), int),
    )
    for _ in ("to count", "to fill"):
        column = np.empty(first[-1], int)
        _climb(*matrix, inner, np.full((2, len(first)), -1), first, column)
    return first, column


@compiled
def _climb(
    start: np.ndarray,
    other: np.ndarray,
    inner: int,
    work: np.ndarray,
    first: np.ndarray,
    column: np.ndarray,
) -> None:
    """Find each row's entries, on the paths from the matrix's up the elimination tree."""
    parent, seen, count = work[0], work[1], 0
    for i in range(len(start) - 1):
        for entry in range(start[i], start[i + 1]):
            j = other[entry]
            while j < min(i, inner) and seen[j] != i:
                if len(column):
                    column[count] = j
                count += 1
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        first[i + 1] = count
