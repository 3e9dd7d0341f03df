"""The elimination tree of the Schur system, and a cost model to choose between trees.

A *front* adds up its children's Schur complements, and eliminates the slots that nothing outside
its subtree touches. It stays block-diagonal plus low-rank for as long as that is cheaper.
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
_SEND = 400.0  # to send one number to another rank
LEAF_LEVEL = -1


@dataclass(eq=False)
class TreeNode:
    """A front, or a leaf, which is a `piece`. Numbers of slots are (first stage, second stage)."""

    children: list["TreeNode"]
    groups: list[int]  # those that it eliminates
    eliminated: tuple[int, int]
    kept: tuple[int, int]
    u_rank: int  # of its low-rank term
    piece: int = -1
    owner: int = 0  # the rank that works on it
    level: int = LEAF_LEVEL  # fronts need nothing from another rank's fronts of the same level
    dense: bool = False
    sent_dense: bool = False  # its form, if its parent is on another rank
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

    def workspace_size(self, threads: int) -> float:
        """Return how many more numbers the workspace holds while factorising."""
        most = max(map(CostModel(self.scenarios).workspace, self.fronts), default=0.0)
        return most * (2.0 if threads > 1 else 1.5)

    def on_rank(self, rank: int) -> Self:
        """Keep the fronts of one rank."""
        return replace(self, fronts=[front for front in self.fronts if front.owner == rank])

    def cross_edges(self) -> Iterator[tuple[TreeNode, TreeNode]]:
        """Yield each (child, parent) whose owners differ."""
        for front in self.fronts:
            yield from ((child, front) for child in front.children if child.owner != front.owner)


@dataclass(frozen=True)
class CostModel:
    """Counts the work and memory of fronts, with e eliminated and k kept unknowns."""

    scenarios: int

    def size(self, slots: tuple[int, int]) -> int:
        return slots[0] + slots[1] * self.scenarios

    def stored(self, front: TreeNode) -> float:
        e, k = self.size(front.eliminated), self.size(front.kept)
        if front.dense:
            return e * (e + k)
        blocks = zip((1, self.scenarios), front.eliminated, front.kept, strict=True)
        return (e + k + front.u_rank) * front.u_rank + sum(s * a * (a + b) for s, a, b in blocks)

    def workspace(self, front: TreeNode) -> float:
        if not front.dense:
            return 2 * self.stored(front)
        return sum(self.size(node.kept) ** 2 for node in (front, *front.children))

    def front_work(self, front: TreeNode, dense: bool) -> float:
        e, k, r = self.size(front.eliminated), self.size(front.kept), front.u_rank
        if dense:
            return _DENSE_CALLS + e**3 / 3 + e * k * (e + k) + (_READ + _MOVE) * e * (e / 2 + k)
        work = _LOW_RANK_CALLS + r**3 / 3 + (e + k) * r * r + (_READ + 4 * _MOVE) * (e + k) * r
        for stages, a, b in zip((1, self.scenarios), front.eliminated, front.kept, strict=True):
            products = _SMALL_BLOCKS * (a + b) * (a + b + r) * a
            work += stages * (products + (_READ + 4 * _MOVE) * (a + b) ** 2)
        return work

    def assembly_work(self, child: TreeNode, dense: bool) -> float:
        """Return the work of adding a child, `dense` or not, into a dense front."""
        k = self.size(child.kept)
        return k * k * (_MOVE if dense else 1.5 * _MOVE + child.u_rank)

    def send_work(self, child: TreeNode) -> float:
        return _SEND * self._message_size(child, child.sent_dense)

    def _message_size(self, child: TreeNode, dense: bool) -> float:
        k, (first, second) = self.size(child.kept), child.kept
        return k * k / 2 if dense else k * child.u_rank + first**2 + self.scenarios * second**2

    def choose_forms(self, roots: list[TreeNode]) -> list[TreeNode]:
        """Give each front its cheaper form, unless it is a root that must be `dense`.

        One in low-rank form needs children in that form.
        """
        fronts = postorder(roots)
        low_rank: dict[TreeNode, float] = {}
        dense: dict[TreeNode, float] = {}

        def into_dense(child: TreeNode) -> tuple[float, bool]:
            as_is = low_rank.get(child, 0.0) + self.assembly_work(child, False), False
            return min(as_is, (dense.get(child, np.inf) + self.assembly_work(child, True), True))

        for front in fronts:
            below = sum(low_rank.get(child, 0.0) for child in front.children)
            # Without scenarios that form saves nothing, and it cannot eliminate variables.
            is_allowed = self.scenarios and not front.dense
            low_rank[front] = self.front_work(front, False) + below if is_allowed else np.inf
            below = sum(into_dense(child)[0] for child in front.children)
            dense[front] = self.front_work(front, True) + below
        for root in roots:
            root.dense = dense[root] <= low_rank[root]
        for front in reversed(fronts):
            for child in front.children:
                child.dense = front.dense and into_dense(child)[1]
        for front in fronts:
            self._amalgamate(front)
        for front in postorder(roots):
            for child in front.children:
                is_smaller = self._message_size(child, True) < self._message_size(child, False)
                child.sent_dense = child.dense or (front.dense and is_smaller)
        return roots

    def _amalgamate(self, front: TreeNode) -> None:
        """Join a child to its parent where that saves more in copying than it adds in zeros."""

        def assembly_work(child: TreeNode) -> float:
            return self.assembly_work(child, child.dense) if front.dense else 0.0

        for child in [c for c in front.children if c.children and c.dense == front.dense]:
            (a, b), (c, d) = front.eliminated, child.eliminated
            joined = TreeNode([], [], (a + c, b + d), front.kept, front.u_rank)
            apart = sum(self.front_work(node, front.dense) for node in (front, child))
            if self.front_work(joined, front.dense) < apart + assembly_work(child):
                front.children.remove(child)
                front.children += child.children
                front.groups, front.eliminated = child.groups + front.groups, joined.eliminated
        below = sum(child.work + assembly_work(child) for child in front.children)
        front.work = below + self.front_work(front, front.dense)


def postorder(roots: list[TreeNode]) -> list[TreeNode]:
    """Return the fronts, each after its children, and the largest of those first."""
    found, stack = [], list(roots)
    while stack:
        found.append(stack.pop())
        below = (child for child in found[-1].children if child.children)
        stack += sorted(below, key=lambda child: -child.work)
    return found[::-1]
