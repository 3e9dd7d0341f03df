"""The symbolic phase of a sparse factorisation: a pivot order, and where L has entries."""

from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.optim.linalg.compiling import INDEX, compiled

_WORTH_DISSECTING = 1e5  # operations per matrix, above which a second ordering may pay off


class FactorPattern(NamedTuple):
    """The pattern of L by column and by row, with its nodes numbered in pivot order."""

    column_start: np.ndarray  # with `row`, L in CSC format
    row: np.ndarray
    row_start: np.ndarray  # with `column`, L in CSR format
    column: np.ndarray
    entry: np.ndarray  # the CSC index of each CSR entry


def analyse(edges: np.ndarray, inner: int, size: int) -> tuple[np.ndarray, FactorPattern]:
    """Order the `inner` nodes of a graph with the given edges; the others stay last.

    Returns each node's position in the pivot order, and the pattern of L's inner columns.
    """
    graph = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
    graph = graph + graph.T
    candidates = []
    for ordering in (_minimum_degree, _nested_dissection):
        position = np.r_[ordering(graph[:inner, :inner]), np.arange(inner, size)].astype(int)
        order = np.argsort(position)
        row_start, column = _fill_in(graph[order][:, order], inner)
        operations = np.square(np.bincount(column), dtype=float).sum()
        candidates.append((operations, position, row_start, column))
        if operations < _WORTH_DISSECTING:
            break
    _, position, row_start, column = min(candidates, key=lambda candidate: candidate[0])
    by_column = np.argsort(column, kind="stable")
    column_start = np.searchsorted(column[by_column], np.arange(inner + 1))
    row = np.repeat(np.arange(size), np.diff(row_start))[by_column]
    arrays = column_start, row, row_start, column, np.argsort(by_column)
    return position, FactorPattern(*(array.astype(INDEX) for array in arrays))


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    if not graph.shape[0]:
        return np.zeros(0, int)
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=0) + 1))
    return splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c


def _nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[1])


def _fill_in(graph: sparse.csr_array, inner: int) -> tuple[np.ndarray, np.ndarray]:
    """Return L's pattern in CSR format, from the matrix's."""
    csr = graph.indptr.astype(int), graph.indices.astype(int)
    row_start = np.zeros(len(graph.indptr), int)
    for _ in ("to count", "to fill"):
        column = np.empty(row_start[-1], int)
        _row_patterns(csr, inner, np.full((2, len(row_start)), -1), row_start, column)
    return row_start, column


@compiled
def _row_patterns(
    csr: tuple, inner: int, work: np.ndarray, row_start: np.ndarray, column: np.ndarray
) -> None:
    """Find each row's entries in L, on the paths from the matrix's up the elimination tree."""
    (indptr, indices), parent, seen, count = csr, work[0], work[1], 0
    for i in range(len(indptr) - 1):
        for entry in range(indptr[i], indptr[i + 1]):
            j = indices[entry]
            while j < min(i, inner) and seen[j] != i:
                if len(column):
                    column[count] = j
                count += 1
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        row_start[i + 1] = count
