"""What passes between places, along those edges of the tree that lead from one to another.

Each place has a vector over all unknowns. On the way up, an edge carries off whatever that vector
holds for the unknowns that the child keeps. All of those are eliminated further up this very path,
so every contribution arrives in time, whichever edge takes it. On the way down, the same edges
bring the solution. Edges from one level to the same place share one letter.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.fronts import (
    BlockPlusLowRank,
    UnknownIndex,
    Update,
    Workspace,
    as_dense,
    pack,
    unpack,
)
from pypsa_ocd.optim.linalg.tree import EliminationTree, TreeNode
from pypsa_ocd.runtime.comm import Comm


@dataclass(frozen=True, eq=False)
class SchurUpdate:
    """What a piece or a merge leaves: the `parts` of its structured form, or one upper triangle."""

    parts: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class VectorPart:
    """Some `entries` of a vector over the border system."""

    entries: np.ndarray


class _Route(NamedTuple):
    peer: int
    lower: int  # the child's level
    upper: int  # the lowest of the parents' levels


class TreeExchange:
    """One place's edges to and from others. `kept` gives the unknowns that each node leaves."""

    def __init__(
        self, plan: EliminationTree, kept: Mapping[TreeNode, UnknownIndex], comm: Comm
    ) -> None:
        self._comm = comm
        # By child: its number, and its parent.
        self._edges: dict[TreeNode, tuple[int, TreeNode]] = {}
        self._orders = {child: own.order for child, own in kept.items() if child.place == comm.rank}
        outward: dict[_Route, list[np.ndarray]] = defaultdict(list)
        inward: dict[_Route, list[np.ndarray]] = defaultdict(list)
        upper: dict[tuple[int, int, int], int] = {}
        for child, front in sorted(plan.crossings(), key=lambda edge: edge[1].level):
            level = upper.setdefault((child.place, child.level, front.place), front.level)
            self._edges[child] = len(self._edges), front
            if child.place == comm.rank:
                outward[_Route(front.place, child.level, level)].append(kept[child].ascending)
            elif front.place == comm.rank:
                inward[_Route(child.place, child.level, level)].append(kept[child].ascending)
        self._outward, self._inward = (
            {route: np.unique(np.concatenate(parts)) for route, parts in own.items()}
            for own in (outward, inward)
        )

    def leaves(self, child: TreeNode) -> bool:
        """Tell whether a child's complement goes from here to another place."""
        return child in self._edges and child.place == self._comm.rank

    def hand_on(self, child: TreeNode, update: Update, room: Workspace) -> None:
        """Send a complement to its parent's place, in the form that the plan gives it."""
        (number, parent), order = self._edges[child], self._orders[child]
        if isinstance(update, BlockPlusLowRank) and not child.travels_dense:
            parts = tuple(map(np.ascontiguousarray, update))
        else:
            matrix = as_dense(update, order, room)
            parts = (pack(matrix),)
            room.give(matrix)
        self._comm.send(parent.place, number, SchurUpdate(parts))

    def take_over(self, child: TreeNode, room: Workspace) -> Update:
        """Wait for a complement from another place."""
        parts = self._comm.receive(child.place, self._edges[child][0]).parts
        return BlockPlusLowRank(*parts) if len(parts) > 1 else unpack(parts[0], room)

    def send_up(self, tag: str, level: int, x: np.ndarray) -> None:
        """Move out of `x` what the nodes of a level pass on."""
        for route, at in self._outward.items():
            if route.lower == level:
                self._comm.send(route.peer, (tag, *route[1:]), VectorPart(x[at]))
                x[at] = 0.0

    def add_from_below(self, tag: str, level: int, x: np.ndarray) -> None:
        """Add to `x` what the fronts of a level are passed."""
        for route, at in self._inward.items():
            if route.upper == level:
                x[at] += self._comm.receive(route.peer, (tag, *route[1:])).entries

    def send_down(self, level: int, x: np.ndarray) -> None:
        """Give the children of a level's fronts their part of the solution."""
        for route, at in self._inward.items():
            if route.upper == level:
                self._comm.send(route.peer, route[1:], VectorPart(x[at]))

    def set_from_above(self, level: int, x: np.ndarray) -> None:
        """Put into `x` the solution for what the nodes of a level passed on."""
        for route, at in self._outward.items():
            if route.lower == level:
                x[at] = self._comm.receive(route.peer, route[1:]).entries
