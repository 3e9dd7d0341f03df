"""The plan of the border system's factorisation: a tree of fronts, chosen by counted operations.

A front adds up its children, and eliminates the slots that nothing outside it touches. It stays
in the form of blocks plus a low-rank term for as long as that is cheaper than a dense matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

# Work is counted in the floating-point operations that BLAS does in the same time.
_MOVE = 50.0  # to add one number into a front
_READ = 250.0  # to read one number of the factors, in all the solves of an iteration
_DENSE_CALLS, _LOW_RANK_CALLS = 3e6, 3e7  # Python's share of a front
_SMALL_BLOCKS = 8.0  # how much slower than a large product NumPy works on a stack of blocks
_SEND = 400.0  # to send one number to another place
PIECES = -1  # their level


@dataclass(eq=False)
class TreeNode:
    """A front, or with no children a `piece`. Counts of slots are (day-ahead, real-time).

    `rank` is that of its low-rank term, and `groups` are those that it eliminates. Fronts of one
    `level` need nothing from another place's fronts of that level. If its parent lives elsewhere,
    it `travels_dense` or in its structured form.
    """

    children: list["TreeNode"]
    groups: list[int]
    eliminated: tuple[int, int]
    kept: tuple[int, int]
    rank: int
    piece: int = -1
    place: int = 0
    level: int = PIECES
    dense: bool = False
    travels_dense: bool = False
    work: float = field(default=0.0, repr=False)  # of all its subtree

    @property
    def own_work(self) -> float:
        """The work without that of its children."""
        return self.work - sum(child.work for child in self.children)


@dataclass(frozen=True, eq=False)
class EliminationTree:
    """The fronts, each after its children, and the slots of each group."""

    fronts: list[TreeNode]
    slots: list[np.ndarray]
    scenarios: int

    @property
    def work(self) -> float:
        """The operations of one iteration."""
        return sum(front.own_work for front in self.fronts)

    @property
    def stored(self) -> float:
        """How many numbers the factors hold."""
        return sum(map(CostModel(self.scenarios).stored, self.fronts))

    def passing(self, threads: int) -> float:
        """Return how many more are held at once while factorising."""
        most = max(map(CostModel(self.scenarios).passing, self.fronts), default=0.0)
        return most * (2.0 if threads > 1 else 1.5)

    def at(self, place: int) -> Self:
        """Keep the fronts of one place."""
        return replace(self, fronts=[front for front in self.fronts if front.place == place])

    def crossings(self) -> Iterator[tuple[TreeNode, TreeNode]]:
        """Yield each child that lives at another place than its parent, with that parent."""
        for front in self.fronts:
            yield from ((child, front) for child in front.children if child.place != front.place)


@dataclass(frozen=True)
class CostModel:
    """Counts the work and the memory of fronts."""

    scenarios: int

    def size(self, slots: tuple[int, int]) -> int:
        return slots[0] + slots[1] * self.scenarios

    def stored(self, front: TreeNode) -> float:
        e, k = self.size(front.eliminated), self.size(front.kept)
        if front.dense:
            return e * (e + k)
        blocks = zip((1, self.scenarios), front.eliminated, front.kept, strict=True)
        return (e + k + front.rank) * front.rank + sum(s * a * (a + b) for s, a, b in blocks)

    def passing(self, front: TreeNode) -> float:
        if not front.dense:
            return 2 * self.stored(front)
        return sum(self.size(own.kept) ** 2 for own in (front, *front.children))

    def own_work(self, front: TreeNode, dense: bool) -> float:
        e, k, r = self.size(front.eliminated), self.size(front.kept), front.rank
        if dense:
            return _DENSE_CALLS + e**3 / 3 + e * k * (e + k) + (_READ + _MOVE) * e * (e / 2 + k)
        work = _LOW_RANK_CALLS + r**3 / 3 + (e + k) * r * r + (_READ + 4 * _MOVE) * (e + k) * r
        for stages, a, b in zip((1, self.scenarios), front.eliminated, front.kept, strict=True):
            products = _SMALL_BLOCKS * (a + b) * (a + b + r) * a
            work += stages * (products + (_READ + 4 * _MOVE) * (a + b) ** 2)
        return work

    def handing_on(self, child: TreeNode, dense: bool) -> float:
        """Count what it takes to add a child, `dense` or not, into a dense front."""
        k = self.size(child.kept)
        return k * k * (_MOVE if dense else 1.5 * _MOVE + child.rank)

    def sending(self, child: TreeNode) -> float:
        """Count what it takes to get a child to another place."""
        return _SEND * self._numbers(child, child.travels_dense)

    def _numbers(self, child: TreeNode, dense: bool) -> float:
        k, (ahead, later) = self.size(child.kept), child.kept
        return k * k / 2 if dense else k * child.rank + ahead**2 + self.scenarios * later**2

    def choose_forms(self, roots: list[TreeNode]) -> list[TreeNode]:
        """Give each front its cheaper form; one in low-rank form needs children in that form."""
        fronts = children_first(roots)
        low_rank: dict[TreeNode, float] = {}
        dense: dict[TreeNode, float] = {}

        def into_dense(child: TreeNode) -> tuple[float, bool]:
            as_is = low_rank.get(child, 0.0) + self.handing_on(child, False), False
            return min(as_is, (dense.get(child, np.inf) + self.handing_on(child, True), True))

        for front in fronts:
            below = front.children
            low_rank[front] = self.own_work(front, False) + sum(low_rank.get(c, 0.0) for c in below)
            dense[front] = self.own_work(front, True) + sum(into_dense(c)[0] for c in below)
        for root in roots:
            root.dense = dense[root] <= low_rank[root]
        for front in reversed(fronts):
            for child in front.children:
                child.dense = front.dense and into_dense(child)[1]
        for front in fronts:
            self._absorb_children(front)
        for front in children_first(roots):
            for child in front.children:
                is_smaller = self._numbers(child, True) < self._numbers(child, False)
                child.travels_dense = child.dense or (front.dense and is_smaller)
        return roots

    def _absorb_children(self, front: TreeNode) -> None:
        """Join a child to its parent where that saves more in copying than it adds in zeros."""

        def handing_on(child: TreeNode) -> float:
            return self.handing_on(child, child.dense) if front.dense else 0.0

        for child in [own for own in front.children if own.children and own.dense == front.dense]:
            (a, b), (c, d) = front.eliminated, child.eliminated
            joined = TreeNode([], [], (a + c, b + d), front.kept, front.rank)
            apart = sum(self.own_work(own, front.dense) for own in (front, child))
            if self.own_work(joined, front.dense) < apart + handing_on(child):
                front.children.remove(child)
                front.children += child.children
                front.groups, front.eliminated = child.groups + front.groups, joined.eliminated
        below = sum(child.work + handing_on(child) for child in front.children)
        front.work = below + self.own_work(front, front.dense)


def children_first(roots: list[TreeNode]) -> list[TreeNode]:
    """Return the fronts, each after its children, and the largest of those first."""
    found, waiting = [], list(roots)
    while waiting:
        found.append(waiting.pop())
        below = (child for child in found[-1].children if child.children)
        waiting += sorted(below, key=lambda child: -child.work)
    return found[::-1]
