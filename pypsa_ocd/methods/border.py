"""The border: the quantities that areas share, coupled by the rows Σ_area v_area = total.

Arrays over the border are by (stage, quantity): the day-ahead stage, then each scenario.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pypsa_ocd.optim.problem import Block, Coupling, Problem, WorkSplit
from pypsa_ocd.optim.scales import Scales, magnitude, typical
from pypsa_ocd.runtime.executor import Executor

# A snapshot of weight zero costs nothing, but its flows must still agree.
_LEAST_WEIGHT = 1e-6
_TOLERANCE = 1e-3  # MW
LARGEST_IN_MW = 1e4  # a typical load above this is written in a smaller unit


class BorderQuantity(NamedTuple):
    """A tie's "flow" or "potential" in one snapshot, or a "limit": a global constraint."""

    kind: str
    component: str
    name: str
    port: str
    snapshot: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Subproblem(Block):
    """An area's market, which never leaves the area. Its border variables are the `coupled` ones.

    `references` holds the variable of each potential's reference bus, by (quantity, stage).
    `balances` marks the rows that balance a bus.
    """

    references: np.ndarray
    balances: np.ndarray


@dataclass(frozen=True, eq=False)
class BorderDeclaration:
    """From an area: the `quantities` that it shares, in ascending order, and arrays over them."""

    quantities: tuple[BorderQuantity, ...]
    owned: np.ndarray  # whether the area owns the tie
    total: np.ndarray  # what the areas' values must add up to
    unit: np.ndarray  # how much of the quantity counts like 1 MW
    weight: np.ndarray  # of its snapshot
    rating: np.ndarray  # of the tie, in MW; 0 if it has none
    island: np.ndarray  # for a potential: which of the area's islands it lies in
    floats: np.ndarray  # and whether no voltage limit fixes that island's level
    probabilities: np.ndarray  # by scenario
    parallel: Mapping[tuple[str, str], str]  # by (component, name), the tie that stands for it
    scales: Scales


class Border:
    """All areas' quantities in one order, with each area's `positions` in it.

    Each area counts a quantity from its `origin`, an equal share of the total. So values add up
    to zero, and stay small under a cap that is far from binding. `voll` is the value of lost
    load, and `split` lets the hosts share out the work on each area.
    """

    def __init__(
        self,
        declarations: Mapping[str, BorderDeclaration],
        voll: float = np.inf,
        split: WorkSplit | None = None,
    ) -> None:
        self.declarations, self.voll, self._split = declarations, voll, split
        declared = declarations.values()
        self.quantities = sorted({quantity for area in declared for quantity in area.quantities})
        position = {quantity: i for i, quantity in enumerate(self.quantities)}
        self.positions = {
            area: np.array([position[quantity] for quantity in declaration.quantities], int)
            for area, declaration in declarations.items()
        }
        self.parallel = {key: tie for area in declared for key, tie in area.parallel.items()}
        self.kind = np.array([quantity.kind for quantity in self.quantities], str)
        self.stage_weight = np.r_[1.0, next(iter(declared)).probabilities]
        self.scales = Scales.joined(area.scales for area in declared)
        self.typical_power = self.scales.primal
        self.shape = len(self.stage_weight), len(position)
        total = np.zeros(self.shape)
        self.sharers, self.unit, self.rating, snapshot_weight = np.zeros((4, len(position)))
        for at, area in zip(self.positions.values(), declared, strict=True):
            total[:, at], snapshot_weight[at] = area.total, area.weight
            self.sharers[at] += 1
            self.unit[at] = np.maximum(self.unit[at], area.unit)
            self.rating[at] = np.maximum(self.rating[at], area.rating)
        self.origin = total / self.sharers
        # A multiplier over this weight is a price per MWh.
        self.weight = self.stage_weight[:, None] * snapshot_weight.clip(_LEAST_WEIGHT)

    @property
    def typical_price(self) -> float:
        """A typical price per MWh."""
        hours = typical(self.weight[0], 0.5)
        return self.scales.cost / float(magnitude(hours)) if hours else self.scales.cost

    def redeclared(self, declarations: Mapping[str, BorderDeclaration]) -> Self:
        """Return the border of the same market, after the areas have declared it anew."""
        return type(self)(declarations, self.voll, self._split)

    def problem(self, areas: Executor) -> Problem:
        """Return the areas' markets as blocks that the border couples."""
        coupling = Coupling(self.positions, self.unit, self.shape[0] - 1)
        has_parts = self._split and (coupling.scenarios or not self._split.by_scenario)
        return Problem(areas, coupling, self.scales, self._split if has_parts else None)

    def add_up(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Sum the areas' arrays into one over all quantities."""
        total = np.zeros(self.shape)
        for area, part in values.items():
            total[:, self.positions[area]] += part
        return total

    def share_out(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give each area its own quantities of an array."""
        return {area: values[:, at] for area, at in self.positions.items()}

    def mismatch(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the residuals of the border rows, in MW."""
        return self.add_up(values) / self.unit

    def per_mwh(self, multipliers: np.ndarray) -> np.ndarray:
        """Turn the border rows' multipliers into what an exporter is paid per MWh."""
        return -multipliers * self.unit / self.weight

    def price_change(self, prices: np.ndarray, before: np.ndarray) -> float:
        """Return the paper's measure: the largest day-ahead or expected real-time change."""
        change = np.abs(prices - before)
        return float(np.maximum(change[0], self.stage_weight[1:] @ change[1:]).max(initial=0))


def power_tolerance(load: float) -> float:
    """Return the MW by which a solution may miss a limit, given the magnitude of a large load."""
    return _TOLERANCE * max(load / LARGEST_IN_MW, 1.0)
