"""Planning the elimination tree: the order of merges, and the rank that works on each front.

A merge only ever runs on a rank that holds one of its children.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.merging import Holding, Merges, SlotGroups, candidates
from pypsa_ocd.optim.linalg.tree import CostModel, EliminationTree, TreeNode, children_first

# Edges from one level to the same place share their letters, a dozen in each iteration. This is the
# work that could be done in the time that those take.
_ROUTE = 5e8
_PLANNING = 3e5  # one more order to try, per piece, spread over the iterations


class Leaf(NamedTuple):
    """A piece: its slots, its response's rank, its place, and its half of the hours there."""

    slots: np.ndarray
    rank: int
    place: int
    late: bool = False


def plan_fronts(
    pieces: Sequence[Leaf], second_stage: np.ndarray, scenarios: int, tries: int | None = None
) -> EliminationTree:
    """Return the plan that is done soonest; `second_stage` marks slots.

    Each place is taken to have two cores, so that the plan is the same on any machine.
    """
    holders: list[list[int]] = [[] for _ in second_stage]
    for piece, leaf in enumerate(pieces):
        for slot in leaf.slots.tolist():
            holders[slot].append(piece)
    members: dict[tuple[bool, tuple[int, ...]], list[int]] = {}
    for slot, key in enumerate(zip(second_stage.tolist(), map(tuple, holders), strict=True)):
        members.setdefault(key, []).append(slot)
    counts = [(0, len(own)) if later else (len(own), 0) for (later, _), own in members.items()]
    count = CostModel(scenarios)
    groups = SlotGroups(
        [list(own) for _, own in members], list(map(count.size, counts)), [{} for _ in pieces]
    )
    for group, own_holders in enumerate(groups.holders):
        for piece in own_holders:
            groups.held[piece][group] = 1

    best: list[TreeNode] = []
    least = np.inf
    orders = candidates(groups, [leaf.place for leaf in pieces], [leaf.late for leaf in pieces])
    for merges in islice(orders, tries):
        fronts = children_first(count.choose_forms(_grow(groups, counts, pieces, merges)))
        if (work := (place_fronts(fronts, count.sending) + _longest_path(fronts)) / 2) < least:
            best, least = fronts, work
        if least < 100 * _PLANNING * len(pieces):
            break
    return EliminationTree(best, [np.array(own) for own in members.values()], scenarios)


def _longest_path(fronts: Sequence[TreeNode]) -> float:
    """Return the most work that must be done in turn."""
    until: dict[TreeNode, float] = {}
    for front in fronts:
        until[front] = front.own_work + max(until.get(child, 0.0) for child in front.children)
    return max(until.values(), default=0.0)


def _grow(
    groups: SlotGroups, counts: list[tuple[int, int]], pieces: Sequence[Leaf], merges: Merges
) -> list[TreeNode]:
    """Return the roots of the trees that the merges make."""

    def total(own: Iterable[int]) -> tuple[int, int]:
        pairs = [counts[group] for group in own]
        return sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)

    elements: dict[int, tuple[TreeNode, Holding]] = {
        piece: (TreeNode([], [], (0, 0), total(held), leaf.rank, piece, leaf.place), held)
        for piece, (held, leaf) in enumerate(zip(groups.held, pieces, strict=True))
    }
    for new, pair in enumerate(merges, len(pieces)):
        (one, first), (other, second) = map(elements.pop, pair)
        done, kept = groups.join(first, second)
        front = TreeNode([one, other], done, total(done), total(kept), one.rank + other.rank)
        elements[new] = front, kept
    return [
        node if node.children else TreeNode([node], list(held), node.kept, (0, 0), node.rank)
        for node, held in elements.values()
        if node.children or held
    ]


def place_fronts(fronts: Sequence[TreeNode], sending: Callable[[TreeNode], float]) -> float:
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

    def new_routes(front: TreeNode, place: int) -> set[tuple[int, int, int]]:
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


def _work_ahead(fronts: Sequence[TreeNode]) -> dict[TreeNode, float]:
    """Return the work that would follow each front: a parent tends to join its largest child."""
    ahead: dict[TreeNode, float] = defaultdict(float)
    for front in reversed(fronts):
        largest = max(front.children, key=lambda child: child.work)
        if largest.children:
            ahead[largest] = ahead[front] + front.own_work
    return ahead
