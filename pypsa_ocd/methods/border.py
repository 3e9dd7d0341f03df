"""What areas share, and how their border quantities line up.

Arrays over the border are by (stage, quantity): the day-ahead stage, then each scenario.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pypsa_ocd.optim.programme import FlatProgramme, Programme, Solution
from pypsa_ocd.optim.scales import Scales, magnitude, typical

# A snapshot of weight zero costs nothing, but its flows must still agree.
_LEAST_WEIGHT = 1e-6


class BorderQuantity(NamedTuple):
    """A tie's "flow" or "potential" in one snapshot, or a "limit": a global constraint."""

    kind: str
    component: str
    name: str
    port: str
    snapshot: int


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The `solution` of a similar market, with NaN for unknown values.

    The less similar that is, the larger the `barrier` to start with, as a share of a typical cost.
    """

    solution: Solution
    barrier: float


@dataclass(frozen=True, eq=False)
class Subproblem:
    """An area's market, which never leaves the area.

    `border` holds the variables of its quantities, and `references` those of the reference bus
    of each potential, by (quantity, day-ahead or real-time). `balances` marks rows. A method may
    start from the `guess`.
    """

    programme: Programme
    border: np.ndarray
    references: np.ndarray
    balances: np.ndarray
    whole: np.ndarray
    guess: WarmStart | None = None

    def written_out(self) -> FlatProgramme:
        """Return the flat programme, with the day-ahead variables that are `whole`."""
        own = self.programme
        return replace(own.flat(), whole=own.columns.positions(own.scenarios)[self.whole, 0])

    def flat(self, columns: np.ndarray, programme: Programme | None = None) -> np.ndarray:
        """Return where border variables lie in the flat programme, by (stage, quantity)."""
        programme = programme or self.programme
        positions = programme.columns.positions(programme.scenarios)
        stages = [positions[columns[:, 0], :1], *(positions[c] for c in columns.T[1:])]
        return np.hstack(stages).T

    def counted_from(self, origin: np.ndarray) -> Self:
        """Count the border values from an origin, given by (stage, quantity)."""
        by_column = np.zeros((len(self.programme.columns), max(self.programme.scenarios, 1)))
        for columns, own in zip(self.border.T, (origin[:1], origin[1:]), strict=False):
            by_column[columns] = own.T
        return replace(self, programme=self.programme.shifted(by_column))


@dataclass(frozen=True, eq=False)
class BorderDeclaration:
    """An area's list of what it shares, in ascending order.

    For each quantity: whether the area owns the tie; what the areas' values add up to; how much
    of it weighs like 1 MW; its snapshot's weight; and for a potential, which of the area's
    islands it touches and whether that island's level floats. `parallel` maps a circuit, as
    (component, name), to the tie whose quantities it shares.
    """

    quantities: tuple[BorderQuantity, ...]
    owned: np.ndarray
    total: np.ndarray
    unit: np.ndarray
    weight: np.ndarray
    island: np.ndarray
    floats: np.ndarray
    probabilities: np.ndarray
    parallel: Mapping[tuple[str, str], str]
    scales: Scales


class Border:
    """All areas' quantities in one order.

    Each area counts a quantity from its `origin`, an equal share of the total. So values add up
    to zero, and stay small under a cap that is far from binding.
    """

    def __init__(self, declarations: Mapping[str, BorderDeclaration]) -> None:
        self.declarations = declarations
        self.quantities = sorted({q for own in declarations.values() for q in own.quantities})
        place = {quantity: i for i, quantity in enumerate(self.quantities)}
        self.positions = {
            area: np.array([place[quantity] for quantity in own.quantities], int)
            for area, own in declarations.items()
        }
        self.parallel = {
            key: lead for own in declarations.values() for key, lead in own.parallel.items()
        }
        self.kind = np.array([quantity.kind for quantity in self.quantities], str)
        self.stage_weight = np.r_[1.0, next(iter(declarations.values())).probabilities]
        self.scales = Scales.joined(own.scales for own in declarations.values())
        self.shape = len(self.stage_weight), len(place)
        total = np.zeros(self.shape)
        self.sharers, self.unit, snapshot_weight = np.zeros((3, len(place)))
        for area, own in declarations.items():
            at = self.positions[area]
            total[:, at], snapshot_weight[at] = own.total, own.weight
            self.sharers[at] += 1
            self.unit[at] = np.maximum(self.unit[at], own.unit)
        self.origin = total / self.sharers
        # A multiplier over this weight is a price per MWh.
        self.weight = self.stage_weight[:, None] * snapshot_weight.clip(_LEAST_WEIGHT)

    @property
    def typical_price(self) -> float:
        """A typical price per MWh."""
        hours = typical(self.weight[0], 0.5)
        return self.scales.price / float(magnitude(hours)) if hours else self.scales.price

    def add_up(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Add the areas' arrays over their own quantities."""
        total = np.zeros(self.shape)
        for area, own in values.items():
            total[:, self.positions[area]] += own
        return total

    def share_out(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give each area its own quantities of an array."""
        return {area: values[:, at] for area, at in self.positions.items()}

    def mismatch(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return by how much the areas' values fail to cancel, in MW."""
        return self.add_up(values) / self.unit

    def per_mwh(self, multipliers: np.ndarray) -> np.ndarray:
        """Turn the border rows' multipliers into what an exporter is paid per MWh."""
        return -multipliers * self.unit / self.weight

    def price_change(self, prices: np.ndarray, before: np.ndarray) -> float:
        """Return the paper's measure: the largest day-ahead or expected real-time change."""
        change = np.abs(prices - before)
        return float(np.maximum(change[0], self.stage_weight[1:] @ change[1:]).max(initial=0))
