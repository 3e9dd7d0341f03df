"""Messages along the edges of the elimination tree that lead from one rank to another.

Each rank has a vector over all unknowns. On the way up, an edge carries off whatever that vector
holds for the unknowns that the child keeps. All of those are eliminated further up this very path,
so every contribution arrives in time, whichever edge takes it. On the way down, the same edges
bring the solution. Edges from one level to the same rank form a *route*, and share one message.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg import fronts
from pypsa_ocd.optim.linalg.fronts import BlockPlusLowRank, UnknownIndex, Update, Workspace
from pypsa_ocd.optim.linalg.tree import EliminationTree, TreeNode
from pypsa_ocd.runtime.comm import Comm


@dataclass(frozen=True, eq=False)
class SchurUpdate:
    """A node's update: the `parts` of a `BlockPlusLowRank`, or one packed upper triangle."""

    parts: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class VectorPart:
    """Some `entries` of a vector over the Schur system."""

    entries: np.ndarray


class _Route(NamedTuple):
    peer: int
    lower: int  # the child's level
    upper: int  # the lowest of the parents' levels


class TreeExchange:
    """One rank's edges to and from others. `kept` gives the unknowns of each child's update."""

    def __init__(
        self, tree: EliminationTree, kept: Mapping[TreeNode, UnknownIndex], comm: Comm
    ) -> None:
        self._comm = comm
        self._edges: dict[TreeNode, tuple[int, TreeNode]] = {}  # by child: a tag, and its parent
        self._orders = {child: kept[child].order for child in kept if child.owner == comm.rank}
        outward: dict[_Route, list[np.ndarray]] = defaultdict(list)
        inward: dict[_Route, list[np.ndarray]] = defaultdict(list)
        upper: dict[tuple[int, int, int], int] = {}
        for child, front in sorted(tree.cross_edges(), key=lambda edge: edge[1].level):
            level = upper.setdefault((child.owner, child.level, front.owner), front.level)
            self._edges[child] = len(self._edges), front
            if child.owner == comm.rank:
                outward[_Route(front.owner, child.level, level)].append(kept[child].ascending)
            elif front.owner == comm.rank:
                inward[_Route(child.owner, child.level, level)].append(kept[child].ascending)
        self._outward = {route: np.unique(np.concatenate(outward[route])) for route in outward}
        self._inward = {route: np.unique(np.concatenate(inward[route])) for route in inward}

    def sends(self, child: TreeNode) -> bool:
        """Tell whether a child's update goes from this rank to another."""
        return child in self._edges and child.owner == self._comm.rank

    def send_update(self, child: TreeNode, update: Update, workspace: Workspace) -> None:
        """Send an update to its parent's rank, in the planned form."""
        (tag, parent), order = self._edges[child], self._orders[child]
        if isinstance(update, BlockPlusLowRank) and not child.sent_dense:
            parts = tuple(map(np.ascontiguousarray, update))
        else:
            matrix = fronts.as_dense(update, order, workspace)
            parts = (fronts.pack(matrix),)
            workspace.release(matrix)
        self._comm.send(parent.owner, tag, SchurUpdate(parts))

    def receive_update(self, child: TreeNode, workspace: Workspace) -> Update:
        """Wait for an update from another rank."""
        parts = self._comm.receive(child.owner, self._edges[child][0]).parts
        return BlockPlusLowRank(*parts) if len(parts) > 1 else fronts.unpack(parts[0], workspace)

    def send_up(self, tag: str, level: int, x: np.ndarray) -> None:
        """Send and zero the entries of `x` that the nodes of a level keep."""
        for route, unknowns in self._outward.items():
            if route.lower == level:
                self._comm.send(route.peer, (tag, *route[1:]), VectorPart(x[unknowns]))
                x[unknowns] = 0.0

    def receive_from_below(self, tag: str, level: int, x: np.ndarray) -> None:
        """Add to `x` what other ranks send to the fronts of a level."""
        for route, unknowns in self._inward.items():
            if route.upper == level:
                x[unknowns] += self._comm.receive(route.peer, (tag, *route[1:])).entries

    def send_down(self, level: int, x: np.ndarray) -> None:
        """Give the children of a level's fronts their part of the solution."""
        for route, unknowns in self._inward.items():
            if route.upper == level:
                self._comm.send(route.peer, route[1:], VectorPart(x[unknowns]))

    def receive_from_above(self, level: int, x: np.ndarray) -> None:
        """Put into `x` the solution for the unknowns that the nodes of a level keep."""
        for route, unknowns in self._outward.items():
            if route.lower == level:
                x[unknowns] = self._comm.receive(route.peer, route[1:]).entries
