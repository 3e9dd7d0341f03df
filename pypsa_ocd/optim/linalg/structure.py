"""The shape of the border system: all parties' slots in one numbering.

A party is an area, or some of its snapshots, at one place.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_ocd.optim.linalg.layout import SlotLayout
from pypsa_ocd.optim.linalg.planning import Leaf, plan_fronts
from pypsa_ocd.optim.linalg.tree import EliminationTree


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
        real_time = [False] * len(keys[0]) + [True] * len(keys[1])
        self.slots: dict[ShardId, list[np.ndarray]] = {party: [] for party in footprints}
        for party, own in footprints.items():
            for stage in range(2):
                shared = stage * len(keys[0]) + np.searchsorted(keys[stage], own.keys[stage])
                links = len(real_time) + np.arange(own.layout.links[stage])
                # The last entry is what a layout's -1 picks.
                self.slots[party].append(np.r_[shared, links, -1])
                real_time += [bool(stage)] * len(links)
        self.real_time = np.array(real_time, bool)
        self.pieces = [
            (party, piece)
            for party, own in self.layouts.items()
            for piece in range(len(own.day_ahead))
        ]

    def slots_of(self, party: ShardId, piece: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a piece's day-ahead and real-time slots, or -1, by node."""
        layout, (ahead, later) = self.layouts[party], self.slots[party]
        return ahead[layout.day_ahead[piece]], later[layout.real_time[piece]]

    def plan(self, tries: int | None = None) -> EliminationTree:
        """Plan the factorisation."""
        leaves = []
        for party, piece in self.pieces:
            slots = np.concatenate(self.slots_of(party, piece))
            layout = self.layouts[party]
            late = 2 * piece >= len(layout.day_ahead)
            leaves.append(Leaf(slots[slots >= 0], layout.rank, party.place, late))
        return plan_fronts(leaves, self.real_time, self.scenarios, tries)
