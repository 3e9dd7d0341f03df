"""Partial LDLᵀ factorisation of many quasi-definite matrices that share one pattern.

Sparse libraries factorise one matrix at a time, and give a Schur complement only through one
solve per column. Here the ordering (SuperLU's or METIS's) and the pattern are found once, the
arithmetic runs over all scenarios together, and the Schur complement falls out of L.
"""

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.solvers import kernels
from pypsa_ocd.solvers.programme import Entries

_WORTH_DISSECTING = 1e5  # operations per matrix, above which a second ordering may pay off
_WIDE = 96  # outer entries from which a column is faster in a dense product than in a loop
_PANEL = 2**22  # values in one dense product


class PartialLdl:
    """Eliminates the `inner` nodes of symmetric matrices, and leaves those that follow.

    Of the outer nodes, `shared` are common to all matrices and `own` belong to each. `entries`
    are the constant off-diagonal ones, each pair once, and each with an inner node.
    """

    def __init__(self, entries: Entries, inner: int, shared: int, own: int, batch: int) -> None:
        self._inner, self._shared, self._own, self._batch = inner, shared, own, batch
        self._size = size = inner + shared + own
        self.rank, pattern = _best_order(entries, inner, size)
        pattern.sort_indices()
        by_column = sparse.csc_array(
            sparse.csr_array(
                (np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
            )
        )
        self._start, self._row = by_column.indptr.astype(int), by_column.indices.astype(int)
        self._by_row = (
            pattern.indptr.astype(int),
            pattern.indices.astype(int),
            np.argsort(by_column.data),
        )
        column = np.repeat(np.arange(inner), np.diff(self._start))
        ends = np.sort([self.rank[entries.row], self.rank[entries.column]], axis=0)
        self._filled = np.searchsorted(column * size + self._row, ends[0] * size + ends[1])
        self._values = entries.value
        outer = np.bincount(column[self._row >= inner], minlength=inner)
        self._wide = np.flatnonzero(outer >= max(_WIDE, (shared + own) // 4))
        self._outer_start = self._start[1:] - outer
        self._narrow_start = self._outer_start.copy()
        self._narrow_start[self._wide] = self._start[1:][self._wide]
        self._order = np.argsort(self.rank[:inner])
        self._lower = self._pivots = np.zeros((0, batch))

    def factorise(self, diagonal: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factorise, given the inner diagonal and the regularisation within it.

        Returns the lower triangle of the Schur complement: the shared nodes' rows summed over
        the batch, and the own nodes' rows by (row, column, matrix).
        """
        if not len(self._lower):
            self._lower = np.empty((len(self._row), self._batch))
        self._lower.fill(0)
        self._lower[self._filled] = self._values
        self._pivots = diagonal[self._order]
        factors = self._lower, self._pivots
        work = np.empty((self._size, self._batch))
        kernels.factorise(self._start, self._row, *self._by_row, *factors, floor[self._order], work)
        summed = np.zeros((self._shared, self._shared))
        separate = np.zeros((self._own, self._shared + self._own, self._batch))
        kernels.condense(self._start, self._row, self._narrow_start, *factors, summed, separate)
        self._condense_wide(summed, separate)
        return summed, separate

    def forward(self, rhs: np.ndarray) -> np.ndarray:
        """Eliminate the inner nodes from a right-hand side; the last rows are the outer nodes'."""
        x = np.zeros((self._size, self._batch))
        x[self.rank[: self._inner]] = rhs
        kernels.forward(self._start, self._row, self._lower, x)
        return x

    def backward(self, x: np.ndarray) -> np.ndarray:
        """Return the inner solution, from `forward`'s result with the outer solution put in."""
        kernels.backward(self._start, self._row, self._lower, self._pivots, x)
        return x[self.rank[: self._inner]]

    def _condense_wide(self, summed: np.ndarray, separate: np.ndarray) -> None:
        outer, shared = self._shared + self._own, self._shared
        width = max(_PANEL // max(outer * self._batch, 1), 1)
        for first in range(0, len(self._wide), width):
            columns = self._wide[first : first + width]
            panel = np.zeros((self._batch, len(columns), outer))
            for place, j in enumerate(columns):
                entries = slice(self._outer_start[j], self._start[j + 1])
                panel[:, place, self._row[entries] - self._inner] = self._lower[entries].T
            pivots = self._pivots[columns].T
            weighted = panel[..., shared:] * pivots[..., None]
            separate -= (weighted.transpose(0, 2, 1) @ panel).transpose(1, 2, 0)
            for sign in (1, -1):
                signed = sign * pivots > 0
                root = panel[signed, :shared] * np.sqrt(sign * pivots[signed])[:, None]
                summed -= sign * (root.T @ root)


def _best_order(entries: Entries, inner: int, size: int) -> tuple[np.ndarray, sparse.csr_array]:
    """Return each node's place in the pivot order, and the pattern of L by row."""
    graph = sparse.csr_array(
        (np.ones(len(entries.row)), (entries.row, entries.column)), (size, size)
    )
    graph = graph + graph.T
    candidates = []
    for ordering in (_minimum_degree, _nested_dissection):
        rank = np.r_[ordering(graph[:inner, :inner]), np.arange(inner, size)].astype(int)
        order = np.argsort(rank)
        permuted = graph[order][:, order]
        start, column = kernels.fill_in(
            permuted.indptr.astype(int), permuted.indices.astype(int), inner
        )
        operations = np.square(np.bincount(column), dtype=float).sum()
        pattern = sparse.csr_array((np.ones(len(column), bool), column, start), (size, inner))
        candidates.append((operations, rank, pattern))
        if operations < _WORTH_DISSECTING:
            break
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    if not graph.shape[0]:
        return np.zeros(0, int)
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=0) + 1))
    return splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c


def _nested_dissection(graph: sparse.csr_array) -> np.ndarray:
    return np.asarray(
        pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[1]
    )
