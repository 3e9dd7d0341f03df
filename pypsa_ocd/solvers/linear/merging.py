"""Orders in which to merge the pieces, two at a time.

Slots that the same pieces hold form a group. A merge eliminates the groups that nothing else
holds. Merge k makes the element with the number of pieces plus k.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pymetis
from scipy import sparse

Holding = dict[int, int]  # by group, how many of its holders an element contains
Merges = list[tuple[int, int]]
Rule = Callable[[int, int, int, int], float]


@dataclass(frozen=True, eq=False)
class Groups:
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

    def neighbours(self) -> Iterator[tuple[int, int, int]]:
        """Yield pairs of pieces with the size of a group that they share; many form a chain."""
        for holders, size in zip(self.holders, self.size, strict=True):
            yield from ((*pair, size) for pair in pairwise(holders))


def candidates(groups: Groups) -> Iterator[Merges]:
    """Yield orders. No one of them is the best on every grid."""
    yield _greedy(groups, lambda one, other, eliminated, kept: kept)
    yield _greedy(groups, lambda one, other, eliminated, kept: kept**2 / (eliminated + 1))
    for seed in range(2):
        yield _dissect(groups, seed)
    yield _greedy(groups, lambda one, other, eliminated, kept: kept**2 - one**2 - other**2)


def _greedy(groups: Groups, rule: Rule) -> Merges:
    """Always merge the neighbours that the rule scores lowest."""
    held = dict(enumerate(groups.held))
    size = [sum(groups.size[group] for group in own) for own in groups.held]
    near: dict[int, set[int]] = {element: set() for element in held}
    for one, other, _ in groups.neighbours():
        near[one].add(other)
        near[other].add(one)

    def scored(one: int, other: int) -> tuple[float, int, int]:
        shared = eliminated = 0
        for group in held[one].keys() & held[other].keys():
            shared += groups.size[group]
            if held[one][group] + held[other][group] == len(groups.holders[group]):
                eliminated += groups.size[group]
        kept = size[one] + size[other] - shared - eliminated
        return rule(size[one], size[other], eliminated, kept), one, other

    queue = sorted(scored(one, other) for one in near for other in near[one] if one < other)
    merges: Merges = []
    while queue:
        _, one, other = heapq.heappop(queue)
        if one not in held or other not in held:
            continue
        new = len(size)
        held[new] = groups.join(held.pop(one), held.pop(other))[1]
        size.append(sum(groups.size[group] for group in held[new]))
        near[new] = (near.pop(one) | near.pop(other)) - {one, other}
        for neighbour in near[new]:
            near[neighbour] = near[neighbour] - {one, other} | {new}
            heapq.heappush(queue, scored(neighbour, new))
        merges.append((one, other))
    return merges


def _dissect(groups: Groups, seed: int) -> Merges:
    """Halve the pieces along METIS's smallest cut, again and again."""
    count = len(groups.held)
    one, other, size = np.array(list(groups.neighbours()), int).reshape(-1, 3).T
    graph = sparse.csr_array((size, (one, other)), (count, count))
    options, merges = pymetis.Options(seed=seed, ufactor=300), []

    def halve(graph: sparse.csr_array, pieces: np.ndarray) -> int:
        if len(pieces) == 1:
            return int(pieces[0])
        side = np.arange(len(pieces)) < len(pieces) // 2
        if len(pieces) > 2 and graph.nnz:
            adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
            found = pymetis.part_graph(
                2, adjacency, vweights=graph.sum(axis=0) + 1, eweights=graph.data, options=options
            )
            if len(set(found.vertex_part)) == 2:
                side = np.array(found.vertex_part, bool)
        halves = [halve(graph[own][:, own], pieces[own]) for own in (side, ~side)]
        merges.append((halves[0], halves[1]))
        return count + len(merges) - 1

    halve(graph + graph.T, np.arange(count))
    return merges
