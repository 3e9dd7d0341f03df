"""Which thread works on which front."""

from collections import Counter
from collections.abc import Callable
from threading import Lock

import numpy as np

from pypsa_ocd.solvers import threads
from pypsa_ocd.solvers.linear.tree import Node, Plan

_WORTH_THREADS = 3e8  # operations, of a whole plan or of one front
_BALANCED = 1.1  # the busiest branch's work over the mean


class Schedule:
    """Subtrees run side by side, and large fronts that have no company on BLAS's threads.

    For the solves, each thread has one of the `branches`, which all end in the `trunk`.
    """

    def __init__(self, plan: Plan) -> None:
        self._fronts = plan.fronts
        self._parent = {child: front for front in plan.fronts for child in front.children}
        self._threads = threads.cores() if plan.work > _WORTH_THREADS else 1
        self._last: set[Node] = set()
        for front in reversed(plan.fronts):
            own = front.work - sum(child.work for child in front.children)
            at_top = front not in self._parent or self._parent[front] in self._last
            if at_top and own > _WORTH_THREADS and front.work > plan.work * 1.5 / self._threads:
                self._last.add(front)
        branch_of = self._share_out(plan)
        branches = ([f for f in plan.fronts if branch_of.get(f) == i] for i in range(self._threads))
        self.branches = [own for own in branches if own]
        self.trunk = [front for front in plan.fronts if front not in branch_of]

    def upward(self, work: Callable[[Node], None]) -> None:
        """Work on each front after its children: the thread that ends the last of them goes on."""
        lock = Lock()
        missing = Counter(self._parent[own] for own in self._fronts if own in self._parent)

        def climb(front: Node) -> None:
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

    def _share_out(self, plan: Plan) -> dict[Node, int]:
        """Split the largest subtree until the subtrees fill the threads about equally."""
        subtrees, branch_of = list(plan.roots), {}
        while subtrees:
            subtrees.sort(key=lambda root: -root.work)
            loads = np.zeros(self._threads)
            for root in subtrees:
                branch_of[root] = int(loads.argmin())
                loads[branch_of[root]] += root.work
            if loads.max() <= _BALANCED * loads.mean():
                break
            del branch_of[subtrees[0]]
            subtrees[:1] = [child for child in subtrees[0].children if child.children]
        for front in reversed(plan.fronts):
            if front in branch_of:
                branch_of |= dict.fromkeys(front.children, branch_of[front])
        return branch_of
