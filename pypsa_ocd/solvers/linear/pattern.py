"""The symbolic phase of a sparse factorisation: a pivot order, and where L has entries."""

from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.solvers.compiling import compiled

_WORTH_DISSECTING = 1e5  # operations per matrix, above which a second ordering may pay off
INDEX = np.uint32  # unsigned, which spares compiled code the check for negative indices


class Pattern(NamedTuple):
    """L, with its nodes numbered in pivot order.

    Column j has the entries `start[j]` to `start[j + 1]`, in the ascending rows `row[...]`. Row i
    has the entries `entry[r]` in the columns `column[r]`, for r from `first[i]` to `first[i + 1]`.
    """

    start: np.ndarray
    row: np.ndarray
    first: np.ndarray
    column: np.ndarray
    entry: np.ndarray


def analyse(ends: np.ndarray, inner: int, size: int) -> tuple[np.ndarray, Pattern]:
    """Order the `inner` nodes of a graph with the given edges; the others stay last.

    Returns each node's place in the pivot order, and the pattern of L's inner columns.
    """
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    graph = graph + graph.T
    candidates = []
    for ordering in (_minimum_degree, _nested_dissection):
        rank = np.r_[ordering(graph[:inner, :inner]), np.arange(inner, size)].astype(int)
        order = np.argsort(rank)
        permuted = graph[order][:, order]
        first, column = _fill_in(permuted.indptr.astype(int), permuted.indices.astype(int), inner)
        operations = np.square(np.bincount(column), dtype=float).sum()
        candidates.append((operations, rank, first, column))
        if operations < _WORTH_DISSECTING:
            break
    _, rank, first, column = min(candidates, key=lambda candidate: candidate[0])
    by_column = np.argsort(column, kind="stable")
    start = np.searchsorted(column[by_column], np.arange(inner + 1))
    row = np.repeat(np.arange(size), np.diff(first))[by_column]
    arrays = start, row, first, column, np.argsort(by_column)
    return rank, Pattern(*(array.astype(INDEX) for array in arrays))


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    if not graph.shape[0]:
        return np.zeros(0, int)
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=0) + 1))
    return splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c


def _nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    return np.asarray(
        pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[1]
    )


@compiled
def _fill_in(start: np.ndarray, column: np.ndarray, inner: int) -> tuple[np.ndarray, np.ndarray]:
    """Return L's pattern by row from the matrix's: the paths up the elimination tree."""
    size = len(start) - 1
    first, filled = np.empty(size + 1, np.int64), np.empty(0, np.int64)
    parent, seen = np.empty(size, np.int64), np.empty(size, np.int64)
    for _ in range(2):  # to count, and then to fill
        count = first[0] = 0
        for i in range(size):
            parent[i] = seen[i] = -1
            for entry in range(start[i], start[i + 1]):
                j = column[entry]
                while j < min(i, inner) and seen[j] != i:
                    if len(filled):
                        filled[count] = j
                    count += 1
                    seen[j] = i
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
            first[i + 1] = count
        if not len(filled):
            filled = np.empty(count, np.int64)
    return first, filled
