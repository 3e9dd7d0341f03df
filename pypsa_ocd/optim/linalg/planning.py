"""Planning the elimination tree: the order of merges, and the rank that works on each front.

A merge only ever runs on a rank that holds one of its children.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.merging import HolderCounts, Merges, SlotGroups, orderings
from pypsa_ocd.optim.linalg.tree import CostModel, EliminationTree, TreeNode, postorder

# Edges from one level to the same rank form a route, which takes a dozen messages per iteration.
_ROUTE = 5e8  # the work that could be done in that time
_PLANNING = 3e5  # the work of trying one more ordering, per piece, spread over the iterations


class Leaf(NamedTuple):
    """A piece: its slots, the rank of its low-rank term, and the process that owns it."""

    slots: np.ndarray
    u_rank: int
    owner: int
    in_second_half: bool = False  # of its shard's periods


def plan_fronts(
    pieces: Sequence[Leaf],
    second_stage: np.ndarray,
    is_variable: np.ndarray,
    scenarios: int,
    tries: int | None = None,
) -> EliminationTree:
    """Return the tree that is factorised soonest; `second_stage` and `is_variable` mark slots.

    Each rank is taken to have two cores, so that the plan is the same on any machine. A front
    in low-rank form cannot eliminate variables, so with scenarios they wait for a dense root.
    """
    holders: list[list[int]] = [[] for _ in second_stage]
    for piece, leaf in enumerate(pieces):
        for slot in leaf.slots.tolist():
            holders[slot].append(piece)
    members: dict[tuple[bool, bool, tuple[int, ...]], list[int]] = {}
    kinds = second_stage.tolist(), (is_variable & (scenarios > 0)).tolist()
    for slot, key in enumerate(zip(*kinds, map(tuple, holders), strict=True)):
        members.setdefault(key, []).append(slot)
    counts = [(0, len(slots)) if key[0] else (len(slots), 0) for key, slots in members.items()]
    costs, group_holders = CostModel(scenarios), [list(held_by) for *_, held_by in members]
    needed = [len(held_by) + waits for _, waits, held_by in members]
    groups = SlotGroups(group_holders, needed, list(map(costs.size, counts)), [{} for _ in pieces])
    for group, held_by in enumerate(group_holders):
        for piece in held_by:
            groups.held[piece][group] = 1

    best: list[TreeNode] = []
    least = np.inf
    owners, halves = [leaf.owner for leaf in pieces], [leaf.in_second_half for leaf in pieces]
    for merges in islice(orderings(groups, owners, halves), tries):
        fronts = postorder(costs.choose_forms(_build_trees(groups, counts, pieces, merges)))
        if (work := (_assign_owners(fronts, costs) + _critical_path(fronts)) / 2) < least:
            best, least = fronts, work
        if least < 100 * _PLANNING * len(pieces):
            break
    return EliminationTree(best, [np.array(slots) for slots in members.values()], scenarios)


def _critical_path(fronts: Sequence[TreeNode]) -> float:
    until: dict[TreeNode, float] = {}
    for front in fronts:
        until[front] = front.own_work + max(until.get(child, 0.0) for child in front.children)
    return max(until.values(), default=0.0)


def _build_trees(
    groups: SlotGroups, counts: list[tuple[int, int]], pieces: Sequence[Leaf], merges: Merges
) -> list[TreeNode]:
    """Return the roots of the trees that the merges make."""

    def total(numbers: Iterable[int]) -> tuple[int, int]:
        pairs = [counts[group] for group in numbers]
        return sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)

    def has_variables(held: HolderCounts) -> bool:
        return any(count < groups.needed[group] for group, count in held.items())

    elements: dict[int, tuple[TreeNode, HolderCounts]] = {
        piece: (TreeNode([], [], (0, 0), total(held), leaf.u_rank, piece, leaf.owner), held)
        for piece, (held, leaf) in enumerate(zip(groups.held, pieces, strict=True))
    }
    for new, pair in enumerate(merges, len(pieces)):
        (one, first), (other, second) = map(elements.pop, pair)
        eliminated, kept = groups.join(first, second)
        sizes = total(eliminated), total(kept), one.u_rank + other.u_rank
        elements[new] = TreeNode([one, other], eliminated, *sizes), kept
    return [
        TreeNode([node], list(held), node.kept, (0, 0), node.u_rank, dense=has_variables(held))
        if held
        else node
        for node, held in elements.values()
        if node.children or held
    ]


def _assign_owners(fronts: Sequence[TreeNode], costs: CostModel) -> float:
    """Set each front's owner and level by list scheduling, and return the makespan."""
    parent = {child: (i, front) for i, front in enumerate(fronts) for child in front.children}
    pending = Counter(parent[front][1] for front in fronts if front in parent)
    ready = [(0.0, i, front) for i, front in enumerate(fronts) if not pending[front]]
    busy: dict[int, float] = defaultdict(float)
    done: dict[TreeNode, float] = defaultdict(float)
    routes: set[tuple[int, int, int]] = set()
    ahead, booked = _work_ahead(fronts), defaultdict[int, float](float)

    def new_routes(front: TreeNode, rank: int) -> set[tuple[int, int, int]]:
        return {(c.owner, c.level, rank) for c in front.children if c.owner != rank} - routes

    while ready:
        *_, front = heapq.heappop(ready)
        for child in front.children:
            booked[child.owner] -= ahead[child]
        start = {
            rank: max(busy[rank], *(done[child] for child in front.children))
            + sum(costs.send_work(child) for child in front.children if child.owner != rank)
            + _ROUTE * len(new_routes(front, rank))
            for rank in sorted({child.owner for child in front.children})
        }
        # Two long paths on one rank would hold each other up, for as long as the shorter takes.
        front.owner = min(start, key=lambda rank: start[rank] + min(booked[rank], ahead[front]))
        booked[front.owner] += ahead[front]
        routes |= new_routes(front, front.owner)
        front.level = max(0, *(c.level + (c.owner != front.owner) for c in front.children))
        busy[front.owner] = done[front] = start[front.owner] + front.own_work
        if front in parent:
            i, above = parent[front]
            pending[above] -= 1
            if not pending[above]:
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
