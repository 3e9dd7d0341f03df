"""The structure of the Schur system: each shard's unknowns, and all of them in one numbering.

The unknowns come in slots. A first-stage slot has one unknown, and a second-stage slot one per
scenario. In each stage, a shard has first the slots that it shares: one per coupling row, and one
per row that reaches its periods on another rank. Then comes one for each other row over time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.planning import Leaf, plan_fronts
from pypsa_ocd.optim.linalg.tree import EliminationTree


@dataclass(frozen=True, eq=False)
class SlotLayout:
    """Which slots each piece of an area touches.

    `quantities` counts the shared slots and `links` the others, day-ahead and in real time.
    `first_stage` and `second_stage` hold slots by (piece, node), or -1. `rank` is that of a piece's
    low-rank term.
    """

    quantities: tuple[int, int]
    links: tuple[int, int]
    first_stage: np.ndarray
    second_stage: np.ndarray
    rank: int
    scenarios: int

    @property
    def size(self) -> int:
        """The length of the area's vectors: day-ahead slots, then real-time ones by scenario."""
        once, repeated = map(sum, zip(self.quantities, self.links, strict=True))
        return once + repeated * self.scenarios

    def positions(self) -> np.ndarray:
        """Return where each piece's unknowns stand in those vectors; `size` if absent."""
        second_stage = self._second_stage(self.second_stage).reshape(len(self.second_stage), -1)
        present = np.c_[self.first_stage, self.second_stage.repeat(self.scenarios, axis=1)] >= 0
        return np.where(present, np.c_[self.first_stage, second_stage], self.size)

    def shared(self) -> np.ndarray:
        """Return where the shared slots' unknowns stand in them."""
        ahead, later = map(np.arange, self.quantities)
        return np.r_[ahead, self._second_stage(later).ravel()]

    def _second_stage(self, slots: np.ndarray) -> np.ndarray:
        first = self.quantities[0] + self.links[0] + slots * self.scenarios
        return first[..., None] + np.arange(self.scenarios)


@dataclass(frozen=True, eq=False)
class SchurComplements:
    """Each piece's S: blocks, plus Uᵀ U.

    The blocks are upper triangles, by (piece, scenario, node, node); the day-ahead stage counts
    as one scenario. U is `low_rank`, by (piece, rank, unknown). `floor` is the regularisation
    that the blocks hold for each link's unknowns.
    """

    first_stage: np.ndarray
    second_stage: np.ndarray
    low_rank: np.ndarray
    floor: np.ndarray


class ShardId(NamedTuple):
    """Who holds some pieces."""

    place: int
    area: str


@dataclass(frozen=True, eq=False)
class ShardStructure:
    """A party's layout, and in each stage the `keys` by which all know the slots that it shares."""

    layout: SlotLayout
    keys: tuple[np.ndarray, np.ndarray]


class SchurStructure:
    """Numbers the shared slots of each stage, and then each party's links."""

    def __init__(self, footprints: Mapping[ShardId, ShardStructure]) -> None:
        self.layouts = {party: own.layout for party, own in footprints.items()}
        self.scenarios = next(iter(self.layouts.values())).scenarios
        keys = [
            np.unique(np.concatenate([own.keys[stage] for own in footprints.values()]))
            for stage in range(2)
        ]
        second_stage = [False] * len(keys[0]) + [True] * len(keys[1])
        self.slots: dict[ShardId, list[np.ndarray]] = {party: [] for party in footprints}
        for party, own in footprints.items():
            for stage in range(2):
                shared = stage * len(keys[0]) + np.searchsorted(keys[stage], own.keys[stage])
                links = len(second_stage) + np.arange(own.layout.links[stage])
                # The last entry is what a layout's -1 picks.
                self.slots[party].append(np.r_[shared, links, -1])
                second_stage += [bool(stage)] * len(links)
        self.second_stage = np.array(second_stage, bool)
        self.pieces = [
            (party, piece)
            for party, own in self.layouts.items()
            for piece in range(len(own.first_stage))
        ]

    def slots_of(self, party: ShardId, piece: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a piece's day-ahead and real-time slots, or -1, by node."""
        layout, (ahead, later) = self.layouts[party], self.slots[party]
        return ahead[layout.first_stage[piece]], later[layout.second_stage[piece]]

    def plan(self, tries: int | None = None) -> EliminationTree:
        """Plan the factorisation."""
        leaves = []
        for party, piece in self.pieces:
            slots = np.concatenate(self.slots_of(party, piece))
            layout = self.layouts[party]
            late = 2 * piece >= len(layout.first_stage)
            leaves.append(Leaf(slots[slots >= 0], layout.rank, party.place, late))
        return plan_fronts(leaves, self.second_stage, self.scenarios, tries)
