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
    """Subtrees run side by side, and large fronts that have no company on BLAS's threads.

    The `fronts` come after their children, and what else they need is at hand or on its way. For
    the solves, each thread has one of the `branches`, which all end in the `trunk`.
    """

    def __init__(self, fronts: Sequence[TreeNode]) -> None:
        self._fronts = fronts
        self._work: dict[TreeNode, float] = {}  # of each subtree
        self._below: dict[TreeNode, list[TreeNode]] = {}
        for front in fronts:
            self._below[front] = below = [own for own in front.children if own in self._work]
            self._work[front] = front.own_work + sum(self._work[child] for child in below)
        self._parent = {child: front for front in fronts for child in self._below[front]}
        total = sum(front.own_work for front in fronts)
        self._threads = threads.cores() if total > _WORTH_THREADS else 1
        self._last: set[TreeNode] = set()
        for front in reversed(fronts):
            at_top = front not in self._parent or self._parent[front] in self._last
            is_most = self._work[front] > total * 1.5 / self._threads
            if at_top and is_most and front.own_work > _WORTH_THREADS:
                self._last.add(front)
        branch_of = self._share_out()
        branches = ([f for f in fronts if branch_of.get(f) == i] for i in range(self._threads))
        self.branches = [own for own in branches if own]
        self.trunk = [front for front in fronts if front not in branch_of]

    def upward(self, work: Callable[[TreeNode], None]) -> None:
        """Work on each front after its children: the thread that ends the last of them goes on."""
        lock, missing = Lock(), Counter(self._parent.values())

        def climb(front: TreeNode) -> None:
            while front not in self._last:
                work(front)
                if front not in self._parent:
                    return
                front = self._parent[front]
                with lock:
                    missing[front] -= 1
                    if missing[front]:
                        return

        lowest = [front for front in self._fronts if front not in missing]
        if self._threads > 1:
            threads.each(climb, lowest)
        else:
            for front in lowest:
                climb(front)
        if self._last:
            with threads.blas_threads():
                for front in (own for own in self._fronts if own in self._last):
                    work(front)

    def _share_out(self) -> dict[TreeNode, int]:
        """Split the largest subtree until the subtrees fill the threads about equally."""
        subtrees, branch_of = [own for own in self._fronts if own not in self._parent], {}
        while subtrees:
            subtrees.sort(key=lambda root: -self._work[root])
            loads = np.zeros(self._threads)
            for root in subtrees:
                branch_of[root] = int(loads.argmin())
                loads[branch_of[root]] += self._work[root]
            if loads.max() <= _BALANCED * loads.mean():
                break
            del branch_of[subtrees[0]]
            subtrees[:1] = self._below[subtrees[0]]
        for front in reversed(self._fronts):
            if front in branch_of:
                branch_of |= dict.fromkeys(self._below[front], branch_of[front])
        return branch_of
