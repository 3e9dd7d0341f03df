"""An area's part of the border system: its shape, and its numbers in one iteration.

The system's unknowns come in slots. A day-ahead slot has one unknown, and a real-time slot one
per scenario. In each stage, an area has first the slots that it shares: one per border quantity,
and one per link to its snapshots at another place. Then comes one for each of its other links.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class SlotLayout:
    """Which slots each piece of an area touches.

    `quantities` counts the shared slots and `links` the others, day-ahead and in real time.
    `day_ahead` and `real_time` hold slots by (piece, node), or -1. `rank` is that of a piece's
    low-rank term.
    """

    quantities: tuple[int, int]
    links: tuple[int, int]
    day_ahead: np.ndarray
    real_time: np.ndarray
    rank: int
    scenarios: int

    @property
    def size(self) -> int:
        """The length of the area's vectors: day-ahead slots, then real-time ones by scenario."""
        once, repeated = map(sum, zip(self.quantities, self.links, strict=True))
        return once + repeated * self.scenarios

    def positions(self) -> np.ndarray:
        """Return where each piece's unknowns stand in those vectors; `size` if absent."""
        real_time = self._real_time(self.real_time).reshape(len(self.real_time), -1)
        present = np.c_[self.day_ahead, self.real_time.repeat(self.scenarios, axis=1)] >= 0
        return np.where(present, np.c_[self.day_ahead, real_time], self.size)

    def shared(self) -> np.ndarray:
        """Return where the shared slots' unknowns stand in them."""
        ahead, later = map(np.arange, self.quantities)
        return np.r_[ahead, self._real_time(later).ravel()]

    def _real_time(self, slots: np.ndarray) -> np.ndarray:
        first = self.quantities[0] + self.links[0] + slots * self.scenarios
        return first[..., None] + np.arange(self.scenarios)


@dataclass(frozen=True, eq=False)
class SchurComplements:
    """Each piece's S: blocks, plus Uᵀ U.

    The blocks are upper triangles, by (piece, scenario, node, node); the day-ahead stage counts
    as one scenario. U is `low_rank`, by (piece, rank, unknown). `floor` is the regularisation
    that the blocks hold for each link's unknowns.
    """

    day_ahead: np.ndarray
    real_time: np.ndarray
    low_rank: np.ndarray
    floor: np.ndarray
