"""The symbolic phase of a sparse factorisation: a pivot order, and where L has entries."""

from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.optim.linalg.compiling import INDEX, compiled

_WORTH_DISSECTING = 1e5  # operations per matrix, above which a second ordering may pay off
WIDEST = 24  # nodes in a supernode, so that a square of them fits in the first-level cache
_ZEROS = 0.1  # the share of a column that may be zeros, for it to join a supernode


class FactorPattern(NamedTuple):
    """The pattern of L in *supernodes*: runs of columns that have the same rows below them.

    Nodes are numbered in pivot order. The supernodes of the outer nodes come last, and are dense.
    """

    inner: int  # the number of supernodes that are eliminated
    first: np.ndarray  # each supernode's first node, and last the number of nodes
    row_start: np.ndarray  # with `row`, each one's rows, starting with its own nodes
    row: np.ndarray
    panel_start: np.ndarray  # of each inner one's values in L, and last the size of L
    update_start: np.ndarray  # with `update`, the earlier supernodes that have rows among its nodes
    update: np.ndarray  # that supernode, the first such row's index in `row`, and their number

    def locate(self, column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the supernode of each entry below the diagonal, and its index in that panel."""
        first, start, size = self.first.astype(int), self.row_start.astype(int), int(self.first[-1])
        supernode = first.searchsorted(column, "right") - 1
        keys = np.arange(len(first) - 1).repeat(np.diff(start)) * size + self.row
        line = keys.searchsorted(supernode * size + row) - start[supernode]
        return supernode, line * np.diff(first)[supernode] + column - first[supernode]


def analyse(edges: np.ndarray, inner: int, size: int) -> tuple[np.ndarray, FactorPattern]:
    """Order the `inner` nodes of a graph with the given edges; the others stay last.

    Returns each node's position in the pivot order, and the pattern of L.
    """
    graph = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
    graph, outer = graph + graph.T, np.arange(inner, size)
    candidates = []
    for ordering in (_minimum_degree, nested_dissection):
        position = np.r_[ordering(graph[:inner, :inner]), outer].astype(int)
        lower = _fill_in(graph, position, inner)
        operations = np.square(np.diff(lower.indptr), dtype=float).sum()
        candidates.append((operations, position, lower))
        if operations < _WORTH_DISSECTING:
            break
    _, position, lower = min(candidates, key=lambda candidate: candidate[0])
    position = np.r_[_postorder(lower), outer][position]
    return position, _in_supernodes(_fill_in(graph, position, inner))


def _elimination_tree(lower: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's parent, which for a root is the number of columns, and its length."""
    length, inner = np.diff(lower.indptr), lower.shape[1]
    parent = np.where(length > 0, np.append(lower.indices, 0)[lower.indptr[:-1]], inner)
    return parent.clip(max=inner), length


def _postorder(lower: sparse.csc_array) -> np.ndarray:
    """Renumber the columns so that each directly follows its longest child. L keeps its size."""
    parent, length = _elimination_tree(lower)
    parents, inner = parent.tolist(), len(parent)
    descendants, position, free = [1] * (inner + 1), [0] * inner, [inner - 1] * (inner + 1)
    for node, above in enumerate(parents):
        descendants[above] += descendants[node]
    for node in np.lexsort([length, parent])[::-1].tolist():
        position[node] = free[parents[node]]
        free[parents[node]] -= descendants[node]
        free[node] = position[node] - 1
    return np.array(position, int)


def _supernode_starts(lower: sparse.csc_array) -> list[int]:
    """Join each column to its parent, unless the supernode gets too wide or too many zeros."""
    parents, lengths = (array.tolist() for array in _elimination_tree(lower))
    starts: list[int] = []
    for node, length in enumerate(lengths):
        if starts and parents[node - 1] == node and (width := node - starts[-1]) < WIDEST:
            padded = length + width
            if padded - lengths[starts[-1]] <= _ZEROS * padded:
                continue
        starts.append(node)
    return starts


def _in_supernodes(lower: sparse.csc_array) -> FactorPattern:
    (size, inner), starts = lower.shape, _supernode_starts(lower)
    first = np.array([*starts, *range(inner, size, WIDEST), size])
    count, width = len(first) - 1, np.diff(first)
    supernode = np.arange(count).repeat(width)
    below = lower[:, first[1 : len(starts) + 1] - 1]  # each supernode's last column
    source = np.arange(len(starts)).repeat(np.diff(below.indptr))
    dense = np.nonzero(np.arange(inner, size) >= first[len(starts) + 1 :, None])
    owner = np.r_[supernode, source, len(starts) + dense[0]]
    order = np.argsort(owner, kind="stable")
    owner, row = owner[order], np.r_[np.arange(size), below.indices, inner + dense[1]][order]
    row_start = owner.searchsorted(np.arange(count + 1))
    panel_start = np.r_[0, np.cumsum((np.diff(row_start) * width)[: len(starts)])]
    # An update is a run of one supernode's rows that are nodes of one other.
    runs = np.flatnonzero(np.diff(owner * count + supernode[row], prepend=-1))
    update, target = np.c_[owner[runs], runs, np.diff(runs, append=len(row))], supernode[row[runs]]
    kept = np.flatnonzero((update[:, 0] < len(starts)) & (update[:, 0] != target))
    kept = kept[np.argsort(target[kept], kind="stable")]
    update_start = target[kept].searchsorted(np.arange(count + 1))
    arrays = first, row_start, row, panel_start, update_start, update[kept]
    return FactorPattern(len(starts), *(array.astype(INDEX) for array in arrays))


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    if not graph.shape[0]:
        return np.zeros(0, int)
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=0) + 1))
    return splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c


def nested_dissection(graph: sparse.csr_array, weights: np.ndarray | None = None) -> np.ndarray:
    """Return each node's position in METIS's pivot order. A node stands for `weights` unknowns."""
    graph = sparse.csr_array(sparse.triu(graph, 1) + sparse.tril(graph, -1))
    if not graph.nnz:
        return np.arange(graph.shape[0])
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency, vweights=weights)[1])


def _fill_in(graph: sparse.csr_array, position: np.ndarray, inner: int) -> sparse.csc_array:
    """Return the pattern of L's inner columns, for the nodes at these positions."""
    order = np.argsort(position)
    graph = graph[order][:, order]
    csr = graph.indptr.astype(int), graph.indices.astype(int)
    row_start = np.zeros(len(graph.indptr), int)
    for _ in ("to count", "to fill"):
        column = np.empty(row_start[-1], int)
        _row_patterns(csr, inner, np.full((2, len(row_start)), -1), row_start, column)
    by_row = np.ones(len(column), bool), column, row_start
    return sparse.csr_array(by_row, (len(order), inner)).tocsc()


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
