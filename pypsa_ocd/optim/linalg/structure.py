"""The structure of the Schur system: each shard's unknowns, and all of them in one numbering.

A *slot* is a row of the programme: one unknown in the first stage, and one per scenario in the
second. In each stage, a shard has first the slots that it shares, which are its coupling rows and
the rows that have further terms on another rank. Then come its other temporal rows. The variables
that its pieces have in common are slots too, and come last.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.planning import Leaf, plan_fronts
from pypsa_ocd.optim.linalg.tree import EliminationTree


@dataclass(frozen=True, eq=False)
class SlotLayout:
    """Which slots each piece of a shard touches."""

    quantities: tuple[int, int]  # the number of shared slots, by stage
    temporal: tuple[int, int]  # that of the other slots
    first_stage: np.ndarray  # slots by (piece, node), or -1
    second_stage: np.ndarray
    rank: int  # not a process, but the `u_rank` of a piece's low-rank term
    scenarios: int
    variables: int = 0  # how many of the last first-stage slots are variables

    @property
    def size(self) -> int:
        """The length of the shard's vectors: first-stage slots, then the others by scenario."""
        once, repeated = map(sum, zip(self.quantities, self.temporal, strict=True))
        return once + repeated * self.scenarios

    def positions(self) -> np.ndarray:
        """Return the index of each piece's unknowns in those vectors; `size` if absent."""
        second_stage = self._second_stage(self.second_stage).reshape(len(self.second_stage), -1)
        present = np.c_[self.first_stage, self.second_stage.repeat(self.scenarios, axis=1)] >= 0
        return np.where(present, np.c_[self.first_stage, second_stage], self.size)

    def shared(self) -> np.ndarray:
        """Return the indices of the shared slots' unknowns in those vectors."""
        first, second = map(np.arange, self.quantities)
        return np.r_[first, self._second_stage(second).ravel()]

    def _second_stage(self, slots: np.ndarray) -> np.ndarray:
        first = self.quantities[0] + self.temporal[0] + slots * self.scenarios
        return first[..., None] + np.arange(self.scenarios)


@dataclass(frozen=True, eq=False)
class SchurComplements:
    """Each piece's Schur complement S = diagonal blocks + Uᵀ U.

    The blocks are upper triangles, by (piece, scenario, node, node); the first stage counts as one
    scenario. U is `low_rank`, by (piece, row, unknown). `floor` is the regularisation that the
    blocks include for the temporal rows.
    """

    first_stage: np.ndarray
    second_stage: np.ndarray
    low_rank: np.ndarray
    floor: np.ndarray


class ShardId(NamedTuple):
    """The rank that holds a shard, and the name of its block."""

    owner: int
    block: str


@dataclass(frozen=True, eq=False)
class ShardStructure:
    """A shard's layout, and by stage its shared slots' `keys`, which are the same on all ranks."""

    layout: SlotLayout
    keys: tuple[np.ndarray, np.ndarray]


class SchurStructure:
    """Numbers the shared slots of each stage, and then each shard's temporal ones."""

    def __init__(self, shards: Mapping[ShardId, ShardStructure]) -> None:
        self.layouts = {shard: structure.layout for shard, structure in shards.items()}
        self.scenarios = next(iter(self.layouts.values())).scenarios
        by_stage = zip(*(structure.keys for structure in shards.values()), strict=True)
        keys = [np.unique(np.concatenate(stage_keys)) for stage_keys in by_stage]
        second_stage = [False] * len(keys[0]) + [True] * len(keys[1])
        self.slots: dict[ShardId, list[np.ndarray]] = {shard: [] for shard in shards}
        for shard, structure in shards.items():
            for stage in range(2):
                shared = stage * len(keys[0]) + keys[stage].searchsorted(structure.keys[stage])
                temporal = len(second_stage) + np.arange(structure.layout.temporal[stage])
                # The last entry is what a layout's -1 picks.
                self.slots[shard].append(np.r_[shared, temporal, -1])
                second_stage += [bool(stage)] * len(temporal)
        self.second_stage = np.array(second_stage, bool)
        self.is_variable = np.zeros(len(second_stage), bool)
        for shard, (first, _) in self.slots.items():
            self.is_variable[first[-1 - self.layouts[shard].variables : -1]] = True
        counts = {shard: len(layout.first_stage) for shard, layout in self.layouts.items()}
        self.pieces = [(shard, piece) for shard in shards for piece in range(counts[shard])]

    def slots_of(self, shard: ShardId, piece: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a piece's first-stage and second-stage slots, or -1, by node."""
        layout, (first, second) = self.layouts[shard], self.slots[shard]
        return first[layout.first_stage[piece]], second[layout.second_stage[piece]]

    def plan(self, tries: int | None = None) -> EliminationTree:
        """Plan the factorisation, trying at most so many orderings."""
        leaves = []
        for shard, piece in self.pieces:
            slots = np.concatenate(self.slots_of(shard, piece))
            layout = self.layouts[shard]
            in_second_half = 2 * piece >= len(layout.first_stage)
            leaves.append(Leaf(slots[slots >= 0], layout.rank, shard.owner, in_second_half))
        return plan_fronts(leaves, self.second_stage, self.is_variable, self.scenarios, tries)
