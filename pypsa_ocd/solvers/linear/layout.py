"""An area's part of the border system: its shape, and its numbers in one iteration.

The system's unknowns come in slots. A day-ahead slot has one unknown, and a real-time slot one
per scenario. In each stage, an area has a slot per border quantity, and then one per link.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Layout:
    """Which slots each piece of an area touches.

    `links` counts the day-ahead and the real-time links. `day_ahead` and `real_time` hold slots
    by (piece, node), or -1. `rank` is that of a piece's low-rank term.
    """

    quantities: int
    links: tuple[int, int]
    day_ahead: np.ndarray
    real_time: np.ndarray
    rank: int
    scenarios: int

    @property
    def size(self) -> int:
        """The length of the area's vectors: day-ahead slots, then real-time ones by scenario."""
        once, repeated = (self.quantities + links for links in self.links)
        return once + repeated * self.scenarios

    def positions(self) -> np.ndarray:
        """Return where each piece's unknowns stand in those vectors; `size` if absent."""
        real_time = self._real_time(self.real_time).reshape(len(self.real_time), -1)
        present = np.c_[self.day_ahead, self.real_time.repeat(self.scenarios, axis=1)] >= 0
        return np.where(present, np.c_[self.day_ahead, real_time], self.size)

    def border(self) -> np.ndarray:
        """Return where the border quantities stand in them, by (stage, quantity)."""
        slots = np.arange(self.quantities)
        return np.c_[slots, self._real_time(slots)].T

    def _real_time(self, slots: np.ndarray) -> np.ndarray:
        first = self.quantities + self.links[0] + slots * self.scenarios
        return first[..., None] + np.arange(self.scenarios)


@dataclass(frozen=True, eq=False)
class Responses:
    """Each piece's S: blocks, plus Uᵀ U.

    The blocks are upper triangles, by (piece, scenario, node, node); the day-ahead stage counts
    as one scenario. U is `low_rank`, by (piece, rank, unknown). `floor` is the regularisation
    that the blocks hold for each link's unknowns.
    """

    day_ahead: np.ndarray
    real_time: np.ndarray
    low_rank: np.ndarray
    floor: np.ndarray
