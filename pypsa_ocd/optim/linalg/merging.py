"""Orders in which to merge the pieces, two at a time.

Slots that the same pieces hold form a group. A merge eliminates the groups that nothing else
holds. Merge k makes the element with the number of pieces plus k.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

Holding = dict[int, int]  # by group, how many of its holders an element contains
Merges = list[tuple[int, int]]
Rule = Callable[[int, int, int, int], float]


@dataclass(frozen=True, eq=False)
class SlotGroups:
    """By group, the pieces that hold it and its number of unknowns; and what each piece holds."""

    holders: list[list[int]]
    size: list[int]
    held: list[Holding]

    def join(self, one: Holding, other: Holding) -> tuple[list[int], Holding]:
        """Return the groups that a merge eliminates, and those that it keeps."""
        both = one | {group: count + one.get(group, 0) for group, count in other.items()}
        done = [group for group, count in both.items() if count == len(self.holders[group])]
        for group in done:
            del both[group]
        return done, both


_RULES: tuple[Rule, ...] = (
    lambda one, other, eliminated, kept: kept**2 / (eliminated + 1),
    lambda one, other, eliminated, kept: kept,
    lambda one, other, eliminated, kept: kept**2 - one**2 - other**2,
)


def candidates(groups: SlotGroups, places: Sequence[int], late: Sequence[bool]) -> Iterator[Merges]:
    """Yield orders, given each piece's place and its half of the day. None is always the best.

    Left to itself, a rule tends to run through the hours in one chain, which keeps a single core
    busy. So it also works within each place first, and within each half.
    """
    zonings = dict.fromkeys([tuple(places), (0,) * len(places), tuple(map(int, late))])
    for rule in _RULES:
        for zones in zonings:
            yield _greedy(groups, rule, list(zones))


def _greedy(groups: SlotGroups, rule: Rule, zones: list[int]) -> Merges:
    """Merge, each time, the neighbours that the rule scores lowest; first those of one zone."""
    held = dict(enumerate(groups.held))
    size = [sum(groups.size[group] for group in own) for own in groups.held]
    near: dict[int, set[int]] = {element: set() for element in held}
    for one, other in (pair for holders in groups.holders for pair in pairwise(holders)):
        near[one].add(other)
        near[other].add(one)

    def scored(one: int, other: int) -> tuple[bool, float, int, int]:
        shared = eliminated = 0
        for group in held[one].keys() & held[other].keys():
            shared += groups.size[group]
            if held[one][group] + held[other][group] == len(groups.holders[group]):
                eliminated += groups.size[group]
        kept = size[one] + size[other] - shared - eliminated
        is_far = zones[one] != zones[other] or zones[one] < 0
        return is_far, rule(size[one], size[other], eliminated, kept), one, other

    queue = sorted(scored(one, other) for one in near for other in near[one] if one < other)
    merges: Merges = []
    while queue:
        is_far, _, one, other = heapq.heappop(queue)
        if one not in held or other not in held:
            continue
        new = len(size)
        zones.append(-1 if is_far else zones[one])
        held[new] = groups.join(held.pop(one), held.pop(other))[1]
        size.append(sum(groups.size[group] for group in held[new]))
        near[new] = (near.pop(one) | near.pop(other)) - {one, other}
        for neighbour in near[new]:
            near[neighbour] = near[neighbour] - {one, other} | {new}
            heapq.heappush(queue, scored(neighbour, new))
        merges.append((one, other))
    return merges
