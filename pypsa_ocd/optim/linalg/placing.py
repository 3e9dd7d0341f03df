"""Which place works on which front: one that holds a child of it, and can end it soonest.

So a merge only ever runs where one of the pieces below it lives.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pypsa_ocd.optim.linalg.tree import TreeNode

# Edges from one level to the same place share their letters, a dozen in each iteration. This is the
# work that could be done in the time that those take.
_ROUTE = 5e8


def place_fronts(fronts: Sequence["TreeNode"], sending: Callable[["TreeNode"], float]) -> float:
    """Set each front's place and level, given what it takes to send a child.

    Returns the work until the last place is done.
    """
    parent = {child: (i, front) for i, front in enumerate(fronts) for child in front.children}
    missing = Counter(parent[front][1] for front in fronts if front in parent)
    ready = [(0.0, i, front) for i, front in enumerate(fronts) if not missing[front]]
    busy: dict[int, float] = defaultdict(float)
    done: dict[TreeNode, float] = defaultdict(float)
    routes: set[tuple[int, int, int]] = set()
    ahead, booked = _work_ahead(fronts), defaultdict[int, float](float)

    def new_routes(front: "TreeNode", place: int) -> set[tuple[int, int, int]]:
        return {(c.place, c.level, place) for c in front.children if c.place != place} - routes

    while ready:
        *_, front = heapq.heappop(ready)
        for child in front.children:
            booked[child.place] -= ahead[child]
        start = {
            place: max(busy[place], *(done[child] for child in front.children))
            + sum(sending(child) for child in front.children if child.place != place)
            + _ROUTE * len(new_routes(front, place))
            for place in sorted({child.place for child in front.children})
        }
        # Two long paths at one place would hold each other up, for as long as the shorter takes.
        front.place = min(start, key=lambda own: start[own] + min(booked[own], ahead[front]))
        booked[front.place] += ahead[front]
        routes |= new_routes(front, front.place)
        front.level = max(0, *(c.level + (c.place != front.place) for c in front.children))
        busy[front.place] = done[front] = start[front.place] + front.own_work
        if front in parent:
            i, above = parent[front]
            missing[above] -= 1
            if not missing[above]:
                heapq.heappush(ready, (max(done[child] for child in above.children), i, above))
    return max(busy.values(), default=0.0)


def _work_ahead(fronts: Sequence["TreeNode"]) -> dict["TreeNode", float]:
    """Return the work that would follow each front: a parent tends to join its largest child."""
    ahead: dict[TreeNode, float] = defaultdict(float)
    for front in reversed(fronts):
        largest = max(front.children, key=lambda child: child.work)
        if largest.children:
            ahead[largest] = ahead[front] + front.own_work
    return ahead
