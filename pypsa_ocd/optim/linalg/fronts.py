"""The two forms of a front, which eliminates some unknowns and hands the rest to its parent.

Unknowns are numbered in the order of their elimination, so a child's stand in its parent in the
same order.
"""

from bisect import insort
from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt
from threading import Lock
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg import panels
from pypsa_ocd.optim.linalg.compiling import compiled
from pypsa_ocd.optim.linalg.symbolic import INDEX

_ROUNDING = 1e-15  # each diagonal entry is raised by this share, to outweigh what cancels later


class Workspace:
    """Hands out the first gap of its buffer that is large enough, or else fresh memory.

    Fresh memory costs more than the arithmetic done in it, since the system must find and clear
    each page. So one buffer serves the matrices that pass between all fronts, in all iterations.
    """

    def __init__(self, size: int) -> None:
        self._buffer, self._lock = np.empty(size), Lock()
        self._taken = [(size, size, 0)]  # (start, end, the array's id), in order

    def take(self, rows: int, columns: int) -> np.ndarray:
        """Return a matrix of arbitrary numbers."""
        size, start = rows * columns, 0
        with self._lock:
            for first, last, _ in self._taken:
                if 0 < size <= first - start:
                    matrix = self._buffer[start : start + size].reshape(rows, columns)
                    insort(self._taken, (start, start + size, id(matrix)))
                    return matrix
                start = last
        return np.empty((rows, columns))

    def give(self, matrix: np.ndarray) -> None:
        """Take a matrix back."""
        with self._lock:
            self._taken = [own for own in self._taken if own[2] != id(matrix)]


class BlockPlusLowRank(NamedTuple):
    """A matrix that is the upper triangles of blocks, by stage and scenario, plus Uᵀ U."""

    first_stage: np.ndarray
    second_stage: np.ndarray
    low_rank: np.ndarray


@dataclass(frozen=True, eq=False)
class UnknownIndex:
    """The numbers of some unknowns, by (slot, scenario) in each stage; -1 stands for none."""

    first_stage: np.ndarray
    second_stage: np.ndarray

    @property
    def stages(self) -> tuple[np.ndarray, np.ndarray]:
        """Both arrays."""
        return self.first_stage, self.second_stage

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
        """Where each of U's columns stands in a dense matrix, or -1."""
        return np.where(self.flat >= 0, np.searchsorted(self.ascending, self.flat), -1)


Update = np.ndarray | BlockPlusLowRank


class DenseFront:
    """A front of a multifrontal Cholesky factorisation."""

    def __init__(
        self, eliminated: UnknownIndex, kept: UnknownIndex, children: Sequence[UnknownIndex]
    ) -> None:
        self._own = eliminated.ascending
        self._at = at = np.r_[self._own, kept.ascending].astype(INDEX)
        self._panel, self._scratch = np.empty((len(self._own), len(at))), np.empty(len(at))
        self._places = [np.searchsorted(at, own.ascending).astype(INDEX) for own in children]
        self._orders = [own.order for own in children]

    def factorise(
        self, updates: list[Update], added: np.ndarray, floor: np.ndarray, room: Workspace
    ) -> Update:
        """Return the Schur complement, with `added` on the diagonal of what is eliminated."""
        panel, rows = self._panel, len(self._panel)
        _clear(panel, added[self._own])
        matrices = []
        for update, place, order in zip(updates, self._places, self._orders, strict=True):
            matrices.append(as_dense(update, order, room))
            _add(matrices[-1], place, 0, rows, panel)
        panels.eliminate(panel, floor[self._own])
        rest = room.take(len(self._at) - rows, len(self._at) - rows)
        panels.gram(panel, rows, -1.0, rest)
        for matrix, place in zip(matrices, self._places, strict=True):
            _add(matrix, place, rows, len(self._at), rest)
            room.give(matrix)
        return rest

    def forward(self, x: np.ndarray) -> None:
        """Eliminate this front's unknowns from a right-hand side."""
        _substitute(self._panel, self._at, x, self._scratch, True)

    def backward(self, x: np.ndarray) -> None:
        """Find this front's unknowns, given those that it kept."""
        _substitute(self._panel, self._at, x, self._scratch, False)


class LowRankFront:
    """A front whose work grows only linearly with the scenarios, by the Woodbury identity.

    With the blocks [[A, B], [Bᵀ, C]] and U = [E, F], let A = Rᵀ R, P = R⁻ᵀ B and V = E R⁻¹, and
    I + V Vᵀ = Gᵀ G. The Schur complement has the blocks C − Pᵀ P, and G⁻ᵀ (F − V P) as its U.
    """

    def __init__(
        self, eliminated: UnknownIndex, kept: UnknownIndex, children: Sequence[UnknownIndex]
    ) -> None:
        self._eliminated, self._kept = eliminated, kept
        both = [np.r_[pair] for pair in zip(eliminated.stages, kept.stages, strict=True)]
        self._at = [np.ascontiguousarray(own.T, INDEX) for own in both]
        self._places = [
            [
                np.where(own[:, 0] >= 0, np.searchsorted(every[:, 0], own[:, 0]), -1)
                for own, every in zip(child.stages, both, strict=True)
            ]
            for child in children
        ]
        self._panels: list[np.ndarray] = []
        self._v = self._core = self._pending = np.zeros((0, 0))

    def factorise(
        self, updates: list[Update], added: np.ndarray, floor: np.ndarray, _: Workspace
    ) -> Update:
        """Return the Schur complement, with `added` on the diagonal of what is eliminated."""
        children = [update for update in updates if isinstance(update, BlockPlusLowRank)]
        rank = sum(len(child.low_rank) for child in children)
        self._panels, blocks, parts, rests = [], [], [], []
        for stage, (at, own) in enumerate(zip(self._at, self._eliminated.stages, strict=True)):
            (count, size), rows, first = at.shape, len(own), 0
            whole = np.zeros((count, size, size + rank))
            whole[:, range(rows), range(rows)] = added[own.T]
            for child, places in zip(children, self._places, strict=True):
                u = child.low_rank[:, len(places[0]) :] if stage else child.low_rank
                _add_blocks(child[stage], u, places[stage], size + first, whole)
                first += len(u)
            top = np.ascontiguousarray(whole[:, :rows])
            _eliminate_each(top, np.ascontiguousarray(floor[own.T]))
            rest = whole[:, rows:, rows:] - top[:, :, rows:size].mT @ top[:, :, rows:]
            self._panels.append(np.ascontiguousarray(top[:, :, :size]))
            blocks.append(np.ascontiguousarray(rest[:, :, : size - rows]))
            parts.append(top[:, :, size:].reshape(count * rows, rank))
            rests.append(rest[:, :, size - rows :].T.reshape(rank, (size - rows) * count))
        self._v = np.concatenate(parts)
        self._core = np.hstack([self._v.T @ self._v + np.eye(rank), *rests])
        panels.eliminate(self._core, np.ones(rank))
        return BlockPlusLowRank(blocks[0], blocks[1], self._core[:, rank:])

    def forward(self, x: np.ndarray) -> None:
        """Eliminate this front's unknowns from a right-hand side."""
        self._each(x, True)
        own = np.concatenate([x[own.T].ravel() for own in self._eliminated.stages])
        self._pending = np.concatenate([own @ self._v, x[self._kept.flat]])
        panels.forward(self._core, self._pending)
        x[self._kept.flat] = self._pending[len(self._core) :]

    def backward(self, x: np.ndarray) -> None:
        """Find this front's unknowns, given those that it kept."""
        rank = len(self._core)
        self._pending[rank:] = -x[self._kept.flat]
        panels.backward(self._core, self._pending)
        own = np.concatenate([own.T.ravel() for own in self._eliminated.stages])
        x[own] -= self._v @ self._pending[:rank]
        self._each(x, False)

    def _each(self, x: np.ndarray, forward: bool) -> None:
        for factors, at in zip(self._panels, self._at, strict=True):
            _substitute_each(factors, at, x, np.empty(at.shape[1]), forward)


def as_dense(update: Update, order: np.ndarray, room: Workspace) -> np.ndarray:
    """Return an update as an upper triangle, given the `order` of its unknowns."""
    if not isinstance(update, BlockPlusLowRank):
        return update
    size = int(np.count_nonzero(order >= 0))
    matrix, ordered = room.take(size, size), room.take(len(update.low_rank), size)
    _write_out(*update, order, ordered, matrix)
    room.give(ordered)
    return matrix


def pack(matrix: np.ndarray) -> np.ndarray:
    """Return an upper triangle, row after row."""
    packed = np.empty(len(matrix) * (len(matrix) + 1) // 2)
    _copy_triangle(matrix, packed, True)
    return packed


def unpack(packed: np.ndarray, room: Workspace) -> np.ndarray:
    """Undo `pack`."""
    size = isqrt(2 * len(packed))
    matrix = room.take(size, size)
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
def _add(matrix: np.ndarray, place: np.ndarray, first: int, last: int, out: np.ndarray) -> None:
    """Add the rows of an upper triangle that go to the front's rows `first` to `last`."""
    for i in range(len(place)):
        if first <= place[i] < last:
            source, to, target = matrix[i, i:], place[i:], out[place[i] - first]
            for j in range(len(to)):
                target[INDEX(to[j] - first)] += source[j]


@compiled
def _write_out(
    first_stage: np.ndarray,
    second_stage: np.ndarray,
    u: np.ndarray,
    order: np.ndarray,
    ordered: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write a structured matrix as a dense one, with its unknowns in the given order."""
    for i in range(len(u)):
        for j in range(len(order)):
            if order[j] >= 0:
                ordered[i, order[j]] = u[i, j]
    panels.gram(ordered, 0, 1.0, out)
    first = 0
    for blocks in (first_stage, second_stage):
        count, size, _ = blocks.shape
        for i in range(size):
            for j in range(i, size):
                for s in range(count):
                    one, other = order[first + i * count + s], order[first + j * count + s]
                    if min(one, other) >= 0:
                        out[min(one, other), max(one, other)] += blocks[s, i, j]
        first += size * count
    for i in range(len(out)):
        out[i, i] = abs(out[i, i]) * (1 + _ROUNDING)


@compiled
def _add_blocks(
    blocks: np.ndarray, u: np.ndarray, place: np.ndarray, first: int, out: np.ndarray
) -> None:
    """Add a child's blocks of one stage, and put its Uᵀ beside them from the column `first`."""
    count, size, _ = blocks.shape
    for s in range(count):
        for i in range(size):
            if place[i] < 0:
                continue
            out[s, place[i], place[i]] += abs(blocks[s, i, i]) * (1 + _ROUNDING)
            for j in range(i + 1, size):
                if place[j] >= 0:
                    out[s, min(place[i], place[j]), max(place[i], place[j])] += blocks[s, i, j]
            for k in range(len(u)):
                out[s, place[i], first + k] = u[k, i * count + s]


@compiled
def _eliminate_each(stack: np.ndarray, floors: np.ndarray) -> None:
    for s in range(len(stack)):
        panels.eliminate(stack[s], floors[s])


@compiled
def _substitute(
    panel: np.ndarray, at: np.ndarray, x: np.ndarray, own: np.ndarray, forward: bool
) -> None:
    for i in range(len(at)):
        own[i] = x[at[i]]
    if forward:
        panels.forward(panel, own)
    else:
        panels.backward(panel, own)
    for i in range(len(at) if forward else len(panel)):
        x[at[i]] = own[i]


@compiled
def _substitute_each(
    stack: np.ndarray, at: np.ndarray, x: np.ndarray, own: np.ndarray, forward: bool
) -> None:
    for s in range(len(stack)):
        _substitute(stack[s], at[s], x, own, forward)
