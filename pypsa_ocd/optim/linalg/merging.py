"""Elimination orderings, each a list of merges of two *elements*.

An element is a piece or the result of a merge; merge k makes element k + the number of pieces.
Slots that the same pieces hold form a group. A merge eliminates the groups that no other holds.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from pypsa_ocd.optim.linalg.symbolic import nested_dissection

_FEW_HOLDERS = 4  # pieces

HolderCounts = dict[int, int]  # by group, how many of its holders an element contains
Merges = list[tuple[int, int]]
Score = Callable[[int, int, int, int], float]  # of the sizes of a merge; lowest goes first


@dataclass(frozen=True, eq=False)
class SlotGroups:
    """By group, the pieces that hold it and its number of unknowns; and what each piece holds.

    A group is eliminated once an element contains the `needed` number of its holders. With more
    than it has, no merge eliminates it.
    """

    holders: list[list[int]]
    needed: list[int]
    size: list[int]
    held: list[HolderCounts]

    def join(self, one: HolderCounts, other: HolderCounts) -> tuple[list[int], HolderCounts]:
        """Return the groups that a merge eliminates, and those that it keeps."""
        both = one | {group: count + one.get(group, 0) for group, count in other.items()}
        eliminated = [group for group, count in both.items() if count == self.needed[group]]
        for group in eliminated:
            del both[group]
        return eliminated, both


_SCORES: tuple[Score, ...] = (
    lambda one, other, eliminated, kept: kept**2 / (eliminated + 1),
    lambda one, other, eliminated, kept: kept,
    lambda one, other, eliminated, kept: kept**2 - one**2 - other**2,
)


def orderings(
    groups: SlotGroups, owners: Sequence[int], halves: Sequence[bool]
) -> Iterator[Merges]:
    """Yield orderings, given each piece's rank and its half of the periods. None is always best.

    A greedy rule tends to run through the periods in one chain, which keeps a single core busy. So
    each is also tried within each rank first, and within each half. Nested dissection tends to win
    where there are many areas and many periods.
    """
    zonings = dict.fromkeys([tuple(owners), (0,) * len(owners), tuple(map(int, halves))])
    greedy = (_greedy(groups, score, list(zones)) for score in _SCORES for zones in zonings)
    yield next(greedy)
    yield _dissected(groups)
    yield from greedy


def _dissected(groups: SlotGroups) -> Merges:
    """Merge the holders of one group after the other, in the order of a nested dissection.

    Groups of many holders, such as capacities, would hide the separators, and so come last.
    """
    holders = groups.holders
    local = [group for group, held_by in enumerate(holders) if len(held_by) <= _FEW_HOLDERS]
    pieces = np.array([piece for group in local for piece in holders[group]], int)
    starts = np.cumsum([0, *(len(holders[group]) for group in local)])
    holds = sparse.csr_array((np.ones(len(pieces)), pieces, starts), (len(local), len(groups.held)))
    position = nested_dissection(holds @ holds.T, np.array(groups.size)[local])
    order = [local[i] for i in np.argsort(position)]
    order += [group for group, held_by in enumerate(holders) if len(held_by) > _FEW_HOLDERS]
    merges: Merges = []
    sets = DisjointSet(range(len(groups.held)))
    element = list(range(len(groups.held)))  # by the root of its set of pieces
    for one, other in (pair for group in order for pair in pairwise(holders[group])):
        pair = element[sets[one]], element[sets[other]]
        if sets.merge(one, other):
            element[sets[one]] = len(element) + len(merges)
            merges.append(pair)
    return merges


def _greedy(groups: SlotGroups, score: Score, zones: list[int]) -> Merges:
    """Merge, each time, the neighbours with the lowest score; first those within one zone."""
    held = dict(enumerate(groups.held))
    size = [sum(groups.size[group] for group in counts) for counts in groups.held]
    neighbours: dict[int, set[int]] = {element: set() for element in held}
    for one, other in (pair for holders in groups.holders for pair in pairwise(holders)):
        neighbours[one].add(other)
        neighbours[other].add(one)

    def priority(one: int, other: int) -> tuple[bool, float, int, int]:
        shared = eliminated = 0
        for group in held[one].keys() & held[other].keys():
            shared += groups.size[group]
            if held[one][group] + held[other][group] == groups.needed[group]:
                eliminated += groups.size[group]
        kept = size[one] + size[other] - shared - eliminated
        crosses = zones[one] != zones[other] or zones[one] < 0
        return crosses, score(size[one], size[other], eliminated, kept), one, other

    queue = sorted(priority(a, b) for a in neighbours for b in neighbours[a] if a < b)
    merges: Merges = []
    while queue:
        crosses, _, one, other = heapq.heappop(queue)
        if one not in held or other not in held:
            continue
        new = len(size)
        zones.append(-1 if crosses else zones[one])
        held[new] = groups.join(held.pop(one), held.pop(other))[1]
        size.append(sum(groups.size[group] for group in held[new]))
        neighbours[new] = (neighbours.pop(one) | neighbours.pop(other)) - {one, other}
        for neighbour in neighbours[new]:
            neighbours[neighbour] = neighbours[neighbour] - {one, other} | {new}
            heapq.heappush(queue, priority(neighbour, new))
        merges.append((one, other))
    return merges
