"""The border system (Σ S) dλ = r, summed over all pieces of all areas.

A piece meets only its neighbours in space and in time, so the system is sparse. It is factorised
front by front along a planned tree, and each place holds only its own fronts.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pypsa_ocd.optim.linalg.fronts import (
    BlockPlusLowRank,
    DenseFront,
    LowRankFront,
    UnknownIndex,
    Update,
    Workspace,
)
from pypsa_ocd.optim.linalg.schedule import ThreadSchedule
from pypsa_ocd.optim.linalg.structure import SchurComplements, SchurStructure
from pypsa_ocd.optim.linalg.tree import PIECES, EliminationTree, TreeNode
from pypsa_ocd.optim.linalg.tree_exchange import TreeExchange
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.comm import Comm


class SchurSystem:
    """One place's part in factorising the sum of the responses, and in solving with it.

    `shared` gives, for every party, the unknowns of the slots that it shares. Vectors are over all
    unknowns, and the places' right-hand sides add up.
    """

    def __init__(self, shape: SchurStructure, plan: EliminationTree, comm: Comm) -> None:
        self._shape, self._place, here = shape, comm.rank, plan.at(comm.rank)
        eliminated = {
            front: np.concatenate([np.zeros(0, int), *(plan.slots[g] for g in front.groups)])
            for front in plan.fronts
        }
        order = np.concatenate([np.zeros(0, int), *eliminated.values()])
        width = np.where(shape.second_stage[order], shape.scenarios, 1)
        self.size = int(width.sum())
        self._first = np.full(len(order) + 1, -1)
        self._first[order] = np.cumsum(width) - width
        at = {party: self._unknowns(a[:-1], b[:-1]).flat for party, (a, b) in shape.slots.items()}
        self.shared = {party: own[shape.layouts[party].shared()] for party, own in at.items()}
        self._at = {party.area: own for party, own in at.items() if party.place == comm.rank}
        self._links = {
            party.area: np.delete(at[party], own.shared())
            for party, own in shape.layouts.items()
            if party.place == comm.rank
        }

        self._fronts: dict[TreeNode, DenseFront | LowRankFront] = {}
        left: dict[TreeNode, tuple[np.ndarray, np.ndarray]] = {}
        for front in plan.fronts:
            for child in (own for own in front.children if not own.children):
                left[child] = shape.slots_of(*shape.pieces[child.piece])
            touched = np.concatenate([slots for child in front.children for slots in left[child]])
            left[front] = self._by_stage(np.setdiff1d(touched, np.r_[eliminated[front], -1]))
            if front.place == comm.rank:
                self._fronts[front] = (DenseFront if front.dense else LowRankFront)(
                    self._unknowns(*self._by_stage(eliminated[front])),
                    self._unknowns(*left[front]),
                    [self._unknowns(*left[child]) for child in front.children],
                )
        kept = {child: self._unknowns(*left[child]) for child, _ in plan.crossings()}
        self._routes = TreeExchange(plan, kept, comm)
        self._leaving = [own for own in kept if not own.children and self._routes.leaves(own)]
        self._room = Workspace(int(here.passing(threads.cores())))
        self._levels = {
            level: ThreadSchedule([front for front in here.fronts if front.level == level])
            for level in sorted({front.level for front in here.fronts})
        }
        self._branch = {level: np.zeros(0, int) for level in self._levels}
        for level, schedule in self._levels.items():
            if len(schedule.branches) > 1:
                self._branch[level] = branch = np.full(self.size, -1)
                for number, fronts in enumerate(schedule.branches):
                    slots = np.concatenate([eliminated[front] for front in fronts])
                    branch[self._unknowns(*self._by_stage(slots)).flat] = number

    def factorise(self, responses: Mapping[str, SchurComplements], softness: np.ndarray) -> None:
        """Factorise, with `softness` added to the diagonal."""
        routes, room = self._routes, self._room
        waiting: dict[TreeNode, Update] = {}

        def update(child: TreeNode) -> Update:
            if child.place != self._place:
                return routes.take_over(child, room)
            if child.children:
                return waiting.pop(child)
            party, piece = self._shape.pieces[child.piece]
            own = responses[party.area]
            return BlockPlusLowRank(
                own.first_stage[piece], own.second_stage[piece], own.low_rank[piece]
            )

        def work(front: TreeNode) -> None:
            updates = [update(child) for child in front.children]
            waiting[front] = self._fronts[front].factorise(updates, added, floor, room)
            if routes.leaves(front):
                routes.hand_on(front, waiting.pop(front), room)

        added, floor = self._diagonals(responses, softness)
        for piece in self._leaving:
            routes.hand_on(piece, update(piece), room)
        for schedule in self._levels.values():
            schedule.upward(work)

    def solve(self, x: np.ndarray, drifts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Overwrite a right-hand side with dλ, as far as it concerns this place.

        The areas' drifts are added to it first. Returns dλ over each area's slots.
        """
        routes = self._routes
        for area, drift in drifts.items():
            x[self._at[area]] += drift
        routes.send_up("up", PIECES, x)
        for level, schedule in self._levels.items():
            routes.add_from_below("up", level, x)
            self._forward_on_branches(schedule.branches, self._branch[level], x)
            self._forward(schedule.trunk, x)
            routes.send_up("up", level, x)
        for level, schedule in reversed(self._levels.items()):
            routes.set_from_above(level, x)
            self._backward(schedule.trunk, x)
            threads.each(lambda fronts: self._backward(fronts, x), schedule.branches)
            routes.send_down(level, x)
        routes.set_from_above(PIECES, x)
        return {area: x[at] for area, at in self._at.items()}

    def _diagonals(
        self, responses: Mapping[str, SchurComplements], softness: np.ndarray
    ) -> np.ndarray:
        """Return what is added to the diagonal, and all regularisation, where it is eliminated."""
        both = np.c_[softness, softness]
        for area, own in responses.items():
            both[self._links[area], 1] = own.floor
        self._routes.send_up("floor", PIECES, both)
        for level in self._levels:
            self._routes.add_from_below("floor", level, both)
            self._routes.send_up("floor", level, both)
        return both.T.copy()

    def _forward_on_branches(
        self, branches: Sequence[Sequence[TreeNode]], branch: np.ndarray, x: np.ndarray
    ) -> None:
        """Branches meet only in the trunk, to whose right-hand side each adds its own part."""
        if len(branches) < 2:
            self._forward(branches[0] if branches else (), x)
            return
        parts = threads.each(
            lambda i: self._forward(branches[i], np.where(branch == i, x, 0.0)),
            range(len(branches)),
        )
        x[:] = sum(parts, np.where(branch < 0, x, 0.0))

    def _forward(self, fronts: Sequence[TreeNode], x: np.ndarray) -> np.ndarray:
        for front in fronts:
            self._fronts[front].forward(x)
        return x

    def _backward(self, fronts: Sequence[TreeNode], x: np.ndarray) -> None:
        for front in reversed(fronts):
            self._fronts[front].backward(x)

    def _by_stage(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots = slots[np.argsort(self._first[slots])]
        later = self._shape.second_stage[slots]
        return slots[~later], slots[later]

    def _unknowns(self, first_stage: np.ndarray, second_stage: np.ndarray) -> UnknownIndex:
        first = self._first[second_stage, None]
        later = first + (first >= 0) * np.arange(max(self._shape.scenarios, 1))
        return UnknownIndex(self._first[first_stage, None], later)
