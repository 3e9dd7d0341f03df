"""The Schur system (Σ S) dλ = r, summed over all pieces of all blocks.

A piece meets only neighbouring blocks and periods, so the system is sparse. It is factorised front
by front along the elimination tree, and each rank holds only its own fronts.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pypsa_ocd.optim.linalg import fronts
from pypsa_ocd.optim.linalg.fronts import (
    DenseFront,
    LowRankFront,
    QuasiDefiniteFront,
    UnknownIndex,
    Update,
)
from pypsa_ocd.optim.linalg.schedule import ThreadSchedule
from pypsa_ocd.optim.linalg.structure import SchurComplements, SchurStructure
from pypsa_ocd.optim.linalg.tree import LEAF_LEVEL, EliminationTree, TreeNode
from pypsa_ocd.optim.linalg.tree_exchange import TreeExchange
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.comm import Comm

Front = DenseFront | QuasiDefiniteFront | LowRankFront


class SchurSystem:
    """One rank's part in factorising the sum of the Schur complements, and in solving with it.

    `shared` gives, for every shard, the unknowns of the slots that it shares. Vectors are over all
    unknowns, and the ranks' right-hand sides add up.
    """

    def __init__(self, structure: SchurStructure, tree: EliminationTree, comm: Comm) -> None:
        self._structure, self._rank, local = structure, comm.rank, tree.on_rank(comm.rank)
        eliminated = {}
        for front in tree.fronts:
            slots = np.concatenate([np.zeros(0, int), *(tree.slots[g] for g in front.groups)])
            eliminated[front] = slots[np.argsort(structure.is_variable[slots], kind="stable")]
        order = np.concatenate([np.zeros(0, int), *eliminated.values()])
        width = np.where(structure.second_stage[order], structure.scenarios, 1)
        self.size = int(width.sum())
        self._first = np.full(len(order) + 1, -1)  # each slot's first unknown
        self._first[order] = np.cumsum(width) - width
        self.shared, self._of_block, self._temporal = {}, {}, {}
        for shard, (first, second) in structure.slots.items():
            unknowns = self._unknowns(first[:-1], second[:-1]).flat
            shared = structure.layouts[shard].shared()
            self.shared[shard] = unknowns[shared]
            if shard.owner == comm.rank:
                self._of_block[shard.block] = unknowns
                self._temporal[shard.block] = np.delete(unknowns, shared)

        self._fronts: dict[TreeNode, Front] = {}
        kept: dict[TreeNode, tuple[np.ndarray, np.ndarray]] = {}
        for front in tree.fronts:
            for leaf in (child for child in front.children if not child.children):
                kept[leaf] = structure.slots_of(*structure.pieces[leaf.piece])
            touched = np.concatenate([slots for child in front.children for slots in kept[child]])
            kept[front] = self._by_stage(np.setdiff1d(touched, np.r_[eliminated[front], -1]))
            if front.owner == comm.rank:
                below = [self._unknowns(*kept[child]) for child in front.children]
                self._fronts[front] = self._make_front(
                    front.dense, eliminated[front], self._unknowns(*kept[front]), below
                )

        sent = {child: self._unknowns(*kept[child]) for child, _ in tree.cross_edges()}
        self._exchange = TreeExchange(tree, sent, comm)
        self._sent_leaves = [c for c in sent if not c.children and self._exchange.sends(c)]
        self._workspace = fronts.Workspace(int(local.workspace_size(threads.cores())))

        self._levels: dict[int, ThreadSchedule] = {}
        self._branch_of: dict[int, np.ndarray] = {}  # by (level, unknown); -1 for none
        for level in sorted({front.level for front in local.fronts}):
            schedule = ThreadSchedule([front for front in local.fronts if front.level == level])
            self._levels[level] = schedule
            if len(schedule.branches) > 1:
                self._branch_of[level] = np.full(self.size, -1)
                for number, branch in enumerate(schedule.branches):
                    slots = np.concatenate([eliminated[front] for front in branch])
                    self._branch_of[level][self._unknowns(*self._by_stage(slots)).flat] = number

    def factorise(self, complements: Mapping[str, SchurComplements], diagonal: np.ndarray) -> None:
        """Factorise the sum of the blocks' complements, plus a `diagonal` of regularisation."""
        exchange, workspace = self._exchange, self._workspace
        finished: dict[TreeNode, Update] = {}

        def update(child: TreeNode) -> Update:
            if child.owner != self._rank:
                return exchange.receive_update(child, workspace)
            if child.children:
                return finished.pop(child)
            shard, i = self._structure.pieces[child.piece]
            s = complements[shard.block]
            return fronts.BlockPlusLowRank(s.first_stage[i], s.second_stage[i], s.low_rank[i])

        def work(front: TreeNode) -> None:
            updates = [update(child) for child in front.children]
            finished[front] = self._fronts[front].factorise(updates, added, floor, workspace)
            if exchange.sends(front):
                exchange.send_update(front, finished.pop(front), workspace)

        added, floor = self._gather_diagonals(complements, diagonal)
        for leaf in self._sent_leaves:
            exchange.send_update(leaf, update(leaf), workspace)
        for schedule in self._levels.values():
            schedule.upward(work)

    def solve(self, x: np.ndarray, reduced: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Overwrite a right-hand side with dλ, as far as this rank needs it.

        The blocks' `reduced` right-hand sides are added first. Returns dλ on each block's slots.
        """
        exchange = self._exchange
        for name, rhs in reduced.items():
            x[self._of_block[name]] += rhs
        exchange.send_up("up", LEAF_LEVEL, x)
        for level, schedule in self._levels.items():
            exchange.receive_from_below("up", level, x)
            self._forward_on_branches(level, x)
            self._forward(schedule.trunk, x)
            exchange.send_up("up", level, x)
        for level, schedule in reversed(self._levels.items()):
            exchange.receive_from_above(level, x)
            self._backward(schedule.trunk, x)
            threads.each(lambda branch: self._backward(branch, x), schedule.branches)
            exchange.send_down(level, x)
        exchange.receive_from_above(LEAF_LEVEL, x)
        return {name: x[unknowns] for name, unknowns in self._of_block.items()}

    def _make_front(
        self, dense: bool, slots: np.ndarray, kept: UnknownIndex, children: list[UnknownIndex]
    ) -> Front:
        is_variable = self._structure.is_variable[slots]
        rows = self._unknowns(*self._by_stage(slots[~is_variable]))
        if not is_variable.any():
            return (DenseFront if dense else LowRankFront)(rows, kept, children)
        variables = self._unknowns(*self._by_stage(slots[is_variable]))
        return QuasiDefiniteFront(rows, variables, kept, children)

    def _gather_diagonals(
        self, complements: Mapping[str, SchurComplements], diagonal: np.ndarray
    ) -> np.ndarray:
        """Return what to add to each pivot, and its floor, for the unknowns eliminated here."""
        both = np.c_[diagonal, diagonal]
        for name, complement in complements.items():
            both[self._temporal[name], 1] = complement.floor
        self._exchange.send_up("floor", LEAF_LEVEL, both)
        for level in self._levels:
            self._exchange.receive_from_below("floor", level, both)
            self._exchange.send_up("floor", level, both)
        return both.T.copy()

    def _forward_on_branches(self, level: int, x: np.ndarray) -> None:
        """Give each thread a vector of its own, since all add to the trunk's right-hand side."""
        branches = self._levels[level].branches
        if len(branches) < 2:
            self._forward(branches[0] if branches else (), x)
            return
        branch_of, numbers = self._branch_of[level], range(len(branches))
        parts = threads.each(
            lambda i: self._forward(branches[i], np.where(branch_of == i, x, 0.0)), numbers
        )
        x[:] = sum(parts, np.where(branch_of < 0, x, 0.0))

    def _forward(self, nodes: Sequence[TreeNode], x: np.ndarray) -> np.ndarray:
        for node in nodes:
            self._fronts[node].forward(x)
        return x

    def _backward(self, nodes: Sequence[TreeNode], x: np.ndarray) -> None:
        for node in reversed(nodes):
            self._fronts[node].backward(x)

    def _by_stage(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots = slots[np.argsort(self._first[slots])]
        second = self._structure.second_stage[slots]
        return slots[~second], slots[second]

    def _unknowns(self, first_stage: np.ndarray, second_stage: np.ndarray) -> UnknownIndex:
        first = self._first[second_stage, None]
        second = first + (first >= 0) * np.arange(max(self._structure.scenarios, 1))
        return UnknownIndex(self._first[first_stage, None], second)
