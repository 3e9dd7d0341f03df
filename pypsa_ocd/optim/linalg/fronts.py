"""The forms of a front, which eliminates unknowns and passes an *update* to its parent.

The update is the Schur complement on the unknowns that it keeps. Unknowns are numbered in the
order of their elimination, so a child's are in the same order in its parent.
"""

from bisect import insort
from collections.abc import Sequence
from math import isqrt
from threading import Lock
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg import panels
from pypsa_ocd.optim.linalg.compiling import INDEX, compiled

_ROUNDING = 1e-15  # each diagonal entry is raised by this share, to outweigh what cancels later


class Workspace:
    """A first-fit allocator on one buffer, which falls back on fresh memory.

    Fresh memory costs more than the arithmetic done in it, since the system must find and clear
    each page. So one buffer serves the updates of all fronts, in all iterations.
    """

    def __init__(self, size: int) -> None:
        self._buffer, self._lock = np.empty(size), Lock()
        self._taken = [(size, size, 0)]  # (start, end, the array's id), in order

    def allocate(self, rows: int, columns: int) -> np.ndarray:
        """Return an uninitialised matrix."""
        size, start = rows * columns, 0
        with self._lock:
            for first, last, _ in self._taken:
                if 0 < size <= first - start:
                    matrix = self._buffer[start : start + size].reshape(rows, columns)
                    insort(self._taken, (start, start + size, id(matrix)))
                    return matrix
                start = last
        return np.empty((rows, columns))

    def release(self, matrix: np.ndarray) -> None:
        """Free a matrix's memory for reuse."""
        with self._lock:
            self._taken = [span for span in self._taken if span[2] != id(matrix)]


class BlockPlusLowRank(NamedTuple):
    """A matrix of diagonal blocks, as upper triangles by stage and scenario, plus Uᵀ U."""

    first_stage: np.ndarray
    second_stage: np.ndarray
    low_rank: np.ndarray


class UnknownIndex(NamedTuple):
    """The numbers of some unknowns, by (slot, scenario) in each stage; -1 stands for none."""

    first_stage: np.ndarray
    second_stage: np.ndarray

    @property
    def flat(self) -> np.ndarray:
        """All numbers, in the order of U's columns."""
        return np.concatenate([self.first_stage.ravel(), self.second_stage.ravel()])

    @property
    def ascending(self) -> np.ndarray:
        """Those that exist, in the order of a dense matrix."""
        flat = self.flat
        return np.sort(flat[flat >= 0])

    @property
    def order(self) -> np.ndarray:
        """The index of each of U's columns in a dense matrix, or -1."""
        return np.where(self.flat >= 0, np.searchsorted(self.ascending, self.flat), -1)


Update = np.ndarray | BlockPlusLowRank


class DenseFront:
    """A front of a multifrontal Cholesky factorisation."""

    def __init__(
        self, eliminated: UnknownIndex, kept: UnknownIndex, children: Sequence[UnknownIndex]
    ) -> None:
        self._pivots = eliminated.ascending
        self._unknowns = unknowns = np.r_[self._pivots, kept.ascending].astype(INDEX)
        self._panel = np.empty((len(self._pivots), len(unknowns)))
        self._scratch, self._orders = np.empty(len(unknowns)), [child.order for child in children]
        self._positions = [np.searchsorted(unknowns, c.ascending).astype(INDEX) for c in children]

    def factorise(
        self, updates: list[Update], added: np.ndarray, floor: np.ndarray, workspace: Workspace
    ) -> np.ndarray:
        """Return the Schur complement, with `added` on the diagonal of what is eliminated."""
        panel, (rows, size) = self._panel, self._panel.shape
        _clear(panel, added[self._pivots])
        matrices = []
        for update, position, order in zip(updates, self._positions, self._orders, strict=True):
            matrices.append(as_dense(update, order, workspace))
            _extend_add(matrices[-1], position, 0, rows, panel)
        panels.eliminate(panel, floor[self._pivots])
        rest = workspace.allocate(size - rows, size - rows)
        panels.gram(panel, rows, -1.0, rest)
        for matrix, position in zip(matrices, self._positions, strict=True):
            _extend_add(matrix, position, rows, size, rest)
            workspace.release(matrix)
        return rest

    def forward(self, x: np.ndarray) -> None:
        """Forward-substitute: eliminate this front's unknowns from a right-hand side."""
        _substitute(self._panel, self._unknowns, x, self._scratch, True)

    def backward(self, x: np.ndarray) -> None:
        """Back-substitute: find this front's unknowns, given those that it kept."""
        _substitute(self._panel, self._unknowns, x, self._scratch, False)


class QuasiDefiniteFront:
    """A dense front that eliminates rows, and then `variables`, whose pivots are negative."""

    def __init__(
        self,
        rows: UnknownIndex,
        variables: UnknownIndex,
        kept: UnknownIndex,
        children: Sequence[UnknownIndex],
    ) -> None:
        between = UnknownIndex(np.r_[variables.first_stage, kept.first_stage], kept.second_stage)
        self._rows = DenseFront(rows, between, children)
        self._variables, self._negated = DenseFront(variables, kept, [between]), variables.flat

    def factorise(
        self, updates: list[Update], added: np.ndarray, floor: np.ndarray, workspace: Workspace
    ) -> Update:
        """Return the Schur complement. The variables' part factorises the negated matrix."""
        rest = self._rows.factorise(updates, added, floor, workspace)
        rest = self._variables.factorise([np.negative(rest, out=rest)], added, floor, workspace)
        return np.negative(rest, out=rest)

    def forward(self, x: np.ndarray) -> None:
        """Forward-substitute: eliminate this front's unknowns from a right-hand side."""
        self._rows.forward(x)
        self._variables.forward(x)
        x[self._negated] *= -1

    def backward(self, x: np.ndarray) -> None:
        """Back-substitute: find this front's unknowns, given those that it kept."""
        self._variables.backward(x)
        self._rows.backward(x)


class LowRankFront:
    """A front whose work grows only linearly with the scenarios, by the Woodbury identity.

    With the blocks [[A, B], [Bᵀ, C]] and U = [E, F], let A = Rᵀ R, P = R⁻ᵀ B and V = E R⁻¹, and
    I + V Vᵀ = Gᵀ G. The Schur complement has the blocks C − Pᵀ P, and G⁻ᵀ (F − V P) as its U.
    """

    def __init__(
        self, eliminated: UnknownIndex, kept: UnknownIndex, children: Sequence[UnknownIndex]
    ) -> None:
        self._eliminated, self._kept = eliminated, kept
        self._pivots = np.concatenate([stage.T.ravel() for stage in eliminated])
        both = [np.r_[pair] for pair in zip(eliminated, kept, strict=True)]
        self._unknowns = [np.ascontiguousarray(stage.T, INDEX) for stage in both]

        def locate(slots: np.ndarray, among: np.ndarray) -> np.ndarray:
            return np.where(slots[:, 0] >= 0, np.searchsorted(among[:, 0], slots[:, 0]), -1)

        self._positions = [list(map(locate, child, both)) for child in children]
        self._panels: list[np.ndarray] = []
        self._v = self._core = self._pending = np.zeros((0, 0))

    def factorise(
        self, updates: list[Update], added: np.ndarray, floor: np.ndarray, _: Workspace
    ) -> Update:
        """Return the Schur complement, with `added` on the diagonal of what is eliminated."""
        children = [update for update in updates if isinstance(update, BlockPlusLowRank)]
        u_rank = sum(len(child.low_rank) for child in children)
        self._panels, blocks, parts, rests = [], [], [], []
        for stage, pivots in enumerate(self._eliminated):
            (count, size), rows, first = self._unknowns[stage].shape, len(pivots), 0
            front = np.zeros((count, size, size + u_rank))
            front[:, range(rows), range(rows)] = added[pivots.T]
            for child, positions in zip(children, self._positions, strict=True):
                u = child.low_rank[:, len(positions[0]) :] if stage else child.low_rank
                _add_blocks(child[stage], u, positions[stage], size + first, front)
                first += len(u)
            top = np.ascontiguousarray(front[:, :rows])
            _eliminate_each(top, np.ascontiguousarray(floor[pivots.T]))
            rest = front[:, rows:, rows:] - top[:, :, rows:size].mT @ top[:, :, rows:]
            self._panels.append(np.ascontiguousarray(top[:, :, :size]))
            blocks.append(np.ascontiguousarray(rest[:, :, : size - rows]))
            parts.append(top[:, :, size:].reshape(count * rows, u_rank))
            rests.append(rest[:, :, size - rows :].T.reshape(u_rank, (size - rows) * count))
        self._v = np.concatenate(parts)
        self._core = np.hstack([self._v.T @ self._v + np.eye(u_rank), *rests])
        panels.eliminate(self._core, np.ones(u_rank))
        return BlockPlusLowRank(blocks[0], blocks[1], self._core[:, u_rank:])

    def forward(self, x: np.ndarray) -> None:
        """Forward-substitute: eliminate this front's unknowns from a right-hand side."""
        self._substitute_blocks(x, True)
        self._pending = np.concatenate([x[self._pivots] @ self._v, x[self._kept.flat]])
        panels.forward(self._core, self._pending)
        x[self._kept.flat] = self._pending[len(self._core) :]

    def backward(self, x: np.ndarray) -> None:
        """Back-substitute: find this front's unknowns, given those that it kept."""
        u_rank = len(self._core)
        self._pending[u_rank:] = -x[self._kept.flat]
        panels.backward(self._core, self._pending)
        x[self._pivots] -= self._v @ self._pending[:u_rank]
        self._substitute_blocks(x, False)

    def _substitute_blocks(self, x: np.ndarray, forward: bool) -> None:
        for factors, unknowns in zip(self._panels, self._unknowns, strict=True):
            _substitute_each(factors, unknowns, x, np.empty(unknowns.shape[1]), forward)


def as_dense(update: Update, order: np.ndarray, workspace: Workspace) -> np.ndarray:
    """Return an update as an upper triangle, given the `order` of its unknowns."""
    if not isinstance(update, BlockPlusLowRank):
        return update
    size = int(np.count_nonzero(order >= 0))
    matrix, ordered = workspace.allocate(size, size), workspace.allocate(len(update.low_rank), size)
    _densify(update, order, ordered, matrix)
    workspace.release(ordered)
    return matrix


def pack(matrix: np.ndarray) -> np.ndarray:
    """Return an upper triangle, row after row."""
    packed = np.empty(len(matrix) * (len(matrix) + 1) // 2)
    _copy_triangle(matrix, packed, True)
    return packed


def unpack(packed: np.ndarray, workspace: Workspace) -> np.ndarray:
    """Undo `pack`."""
    size = isqrt(2 * len(packed))
    matrix = workspace.allocate(size, size)
    _copy_triangle(matrix, packed, False)
    return matrix


@compiled
def _copy_triangle(matrix: np.ndarray, packed: np.ndarray, packs: bool) -> None:
    first = 0
    for i in range(len(matrix)):
        row, line = matrix[i, i:], packed[first : first + len(matrix) - i]
        source, target = (row, line) if packs else (line, row)
        for j in range(len(row)):
            target[j] = source[j]
        first += len(row)


@compiled
def _clear(panel: np.ndarray, diagonal: np.ndarray) -> None:
    for i in range(len(panel)):
        row = panel[i, i:]
        for j in range(len(row)):
            row[j] = 0.0
        row[0] = diagonal[i]


@compiled
def _extend_add(matrix: np.ndarray, to: np.ndarray, first: int, last: int, out: np.ndarray) -> None:
    """Add the rows of an upper triangle that go `to` the front's rows `first` to `last`."""
    for i in range(len(to)):
        if first <= to[i] < last:
            source, columns, target = matrix[i, i:], to[i:], out[to[i] - first]
            for j in range(len(columns)):
                target[INDEX(columns[j] - first)] += source[j]


@compiled
def _densify(
    update: BlockPlusLowRank, order: np.ndarray, ordered: np.ndarray, out: np.ndarray
) -> None:
    """Write an update as a dense matrix in the given order; `ordered` is scratch space for U."""
    u = update.low_rank
    for i in range(len(u)):
        for j in range(len(order)):
            if order[j] >= 0:
                ordered[i, order[j]] = u[i, j]
    panels.gram(ordered, 0, 1.0, out)
    first = 0
    for blocks in (update.first_stage, update.second_stage):
        count, size, _ = blocks.shape
        for i in range(size):
            for s in range(count):
                row, unknowns = blocks[s, i, i:], order[first + i * count + s :]
                for j in range(len(row) if unknowns[0] >= 0 else 0):
                    one, other = unknowns[0], unknowns[INDEX(j * count)]
                    if other >= 0:
                        out[INDEX(min(one, other)), INDEX(max(one, other))] += row[j]
        first += size * count
    for i in range(len(out)):
        out[i, i] *= 1 + _ROUNDING


@compiled
def _add_blocks(
    blocks: np.ndarray, u: np.ndarray, position: np.ndarray, first: int, out: np.ndarray
) -> None:
    """Add a child's blocks of one stage, and put its Uᵀ beside them from the column `first`."""
    count, size, _ = blocks.shape
    for s in range(count):
        for i in range(size):
            if position[i] < 0:
                continue
            out[s, position[i], position[i]] += blocks[s, i, i] * (1 + _ROUNDING)
            for j in range(i + 1, size):
                one, other = position[i], position[j]
                if other >= 0:
                    out[s, min(one, other), max(one, other)] += blocks[s, i, j]
            for k in range(len(u)):
                out[s, position[i], first + k] = u[k, i * count + s]


@compiled
def _eliminate_each(stack: np.ndarray, floors: np.ndarray) -> None:
    for s in range(len(stack)):
        panels.eliminate(stack[s], floors[s])


@compiled
def _substitute(
    panel: np.ndarray, unknowns: np.ndarray, x: np.ndarray, scratch: np.ndarray, forward: bool
) -> None:
    for i in range(len(unknowns)):
        scratch[i] = x[unknowns[i]]
    if forward:
        panels.forward(panel, scratch)
    else:
        panels.backward(panel, scratch)
    for i in range(len(unknowns) if forward else len(panel)):
        x[unknowns[i]] = scratch[i]


@compiled
def _substitute_each(
    stack: np.ndarray, unknowns: np.ndarray, x: np.ndarray, scratch: np.ndarray, forward: bool
) -> None:
    for s in range(len(stack)):
        _substitute(stack[s], unknowns[s], x, scratch, forward)
