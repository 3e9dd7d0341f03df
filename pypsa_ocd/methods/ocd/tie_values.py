"""What neighbours exchange in the paper's form, and how it maps to the border's quantities.

A tie joins an area's bus n to a neighbour's bus m. With T as the area's export, u = δ_n / x as its
potential in MW, and a hat on the neighbour's values, the tie has two rows:

    own row            T − u + û = 0    with dual μ
    neighbour's row    T̂ − û + u = 0    with dual ν

The border holds T and the mid-line potential φ instead, with u = ±φ + T / 2 (plus for the owner).
"""

from dataclasses import dataclass

import numpy as np

from pypsa_ocd.methods.border import BorderQuantity


@dataclass(frozen=True, eq=False)
class TieValues:
    """What one area found in an `iteration`, on the ties of one interface, by stage.

    `flows` has a column for each tie or shared limit, and `potentials` for each tie with a flow
    law. `duals` has one for each row, per MWh: μ in the place of a flow, and ν of a potential.
    """

    iteration: int
    flows: np.ndarray
    potentials: np.ndarray
    duals: np.ndarray


@dataclass(frozen=True, eq=False)
class InterfaceLayout:
    """An *interface*: the `quantities` that the same `areas` share, as area number `own` sees it.

    `positions` are those among all of that area's quantities. The other arrays are as in
    `BorderDeclaration`, but `weight` is by stage too.
    """

    areas: tuple[str, ...]
    own: int
    positions: np.ndarray
    quantities: tuple[BorderQuantity, ...]
    owned: np.ndarray
    unit: np.ndarray
    weight: np.ndarray
    rating: np.ndarray


class TieCoordinates:
    """Converts between `TieValues` and a *point*: border values and their multipliers per MWh.

    `flows` and `potentials` are positions among the interface's quantities, and `ties` has the
    position of each potential's flow. `sign` is that of φ in this area's u.
    """

    def __init__(self, layout: InterfaceLayout) -> None:
        position = {quantity: i for i, quantity in enumerate(layout.quantities)}
        is_potential = np.array([quantity.kind == "potential" for quantity in layout.quantities])
        self.flows, self.potentials = np.flatnonzero(~is_potential), np.flatnonzero(is_potential)
        ties = (layout.quantities[i]._replace(kind="flow") for i in self.potentials)
        self.ties = np.array([position[quantity] for quantity in ties], int)
        self._own, self.sign = layout.own, np.where(layout.owned[self.potentials], 1.0, -1.0)

    def encode(self, point: np.ndarray, iteration: int) -> TieValues:
        """Return this area's point in the paper's terms."""
        (values, multipliers), duals = point, point[1].copy()
        ends = self.sign * values[:, self.potentials] + values[:, self.ties] / 2
        half = self.sign * multipliers[:, self.potentials] / 2
        duals[:, self.ties] = multipliers[:, self.ties] - half
        duals[:, self.potentials] = multipliers[:, self.ties] + half
        return TieValues(iteration, values[:, self.flows], ends, duals)

    def decode(self, sent: TieValues, area: int) -> np.ndarray:
        """Return the point of the area with this number."""
        values, multipliers = point = np.array([np.zeros_like(sent.duals), sent.duals])
        sign = self.sign if area == self._own else -self.sign
        own_row, other_row = sent.duals[:, self.ties], sent.duals[:, self.potentials]
        values[:, self.flows] = sent.flows
        values[:, self.potentials] = sign * (sent.potentials - values[:, self.ties] / 2)
        multipliers[:, self.ties] = (own_row + other_row) / 2
        multipliers[:, self.potentials] = sign * (other_row - own_row)
        return point
