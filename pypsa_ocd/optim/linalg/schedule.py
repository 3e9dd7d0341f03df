"""Which thread works on which front."""

from collections import Counter
from collections.abc import Callable, Sequence
from threading import Lock

import numpy as np

from pypsa_ocd.optim.linalg.tree import TreeNode
from pypsa_ocd.runtime import threads

_WORTH_THREADS = 3e8  # operations, of all fronts or of one
_BALANCED = 1.1  # the busiest branch's work over the mean


class ThreadSchedule:
    """Runs subtrees side by side, and then the large fronts above them on BLAS's threads.

    The `fronts` come after their children, and their other inputs are ready or being sent. For the
    solves, each thread has one of the `branches`, a set of subtrees. The `trunk` is the rest.
    """

    def __init__(self, fronts: Sequence[TreeNode]) -> None:
        self._fronts = fronts
        self._work: dict[TreeNode, float] = {}  # of each subtree
        self._children: dict[TreeNode, list[TreeNode]] = {}
        for front in fronts:
            self._children[front] = children = [c for c in front.children if c in self._work]
            self._work[front] = front.own_work + sum(self._work[child] for child in children)
        self._parent = {child: front for front in fronts for child in self._children[front]}
        total = sum(front.own_work for front in fronts)
        self._threads = threads.cores() if total > _WORTH_THREADS else 1
        self._large: set[TreeNode] = set()
        for front in reversed(fronts):
            at_top = front not in self._parent or self._parent[front] in self._large
            dominates = self._work[front] > total * 1.5 / self._threads
            if at_top and dominates and front.own_work > _WORTH_THREADS:
                self._large.add(front)
        branch_of = self._balance()
        branches = ([f for f in fronts if branch_of.get(f) == i] for i in range(self._threads))
        self.branches = [branch for branch in branches if branch]
        self.trunk = [front for front in fronts if front not in branch_of]

    def upward(self, work: Callable[[TreeNode], None]) -> None:
        """Work on each front after its children, on the thread that finishes the last of them."""
        lock, pending = Lock(), Counter(self._parent.values())

        def climb(front: TreeNode) -> None:
            while front not in self._large:
                work(front)
                if front not in self._parent:
                    return
                front = self._parent[front]
                with lock:
                    pending[front] -= 1
                    if pending[front]:
                        return

        ready = [front for front in self._fronts if front not in pending]
        if self._threads > 1:
            threads.each(climb, ready)
        else:
            for front in ready:
                climb(front)
        if self._large:
            with threads.blas_threads():
                for front in (f for f in self._fronts if f in self._large):
                    work(front)

    def _balance(self) -> dict[TreeNode, int]:
        """Split the largest subtree until the subtrees fill the threads about equally."""
        subtrees, branch_of = [f for f in self._fronts if f not in self._parent], {}
        while subtrees:
            subtrees.sort(key=lambda root: -self._work[root])
            loads = np.zeros(self._threads)
            for root in subtrees:
                branch_of[root] = int(loads.argmin())
                loads[branch_of[root]] += self._work[root]
            if loads.max() <= _BALANCED * loads.mean():
                break
            del branch_of[subtrees[0]]
            subtrees[:1] = self._children[subtrees[0]]
        for front in reversed(self._fronts):
            if front in branch_of:
                branch_of |= dict.fromkeys(self._children[front], branch_of[front])
        return branch_of
