"""The undamped form of OCD: the paper's equations as printed, which seldom converge.

For a tie from its bus n to a neighbour's bus m, an area holds the row, with multiplier μ,

    T − δ_n / x = −δ̂_m / x

and adds the neighbour's row to its cost at the neighbour's price, which leaves −μ̂ δ_n / x. A hat
marks the neighbour's last value. Of the areas that share any other quantity, the first holds the
row Σ v = total, and the others add its multiplier times their own v.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.ocd.area import BorderValues, OcdArea, TieRows
from pypsa_ocd.methods.ocd.form import OcdForm, RoundResult

_FIRST_PENALTY, _LAST_PENALTY = 2.0, 1000.0  # times voll
_PENALTY_GROWTH = 1.5
_SLACK = 1e-5  # of a typical power; the penalty grows while any row is violated by more


class UndampedForm(OcdForm):
    """Keeps each area's last border values and multipliers.

    Every row is a combination of border rows, `rows[area]` · (Σ v − total) = 0.
    """

    step = staticmethod(OcdArea.solve_with_tie_rows)
    detects_infeasibility = False

    def __init__(self, border: Border, voll: float) -> None:
        self.border, self.voll = border, voll
        self.penalty = _FIRST_PENALTY * voll
        self.rows = _share_rows(border)
        self.anchors = _choose_anchors(border)
        self.values = border.share_out(np.zeros(border.shape))
        self.multipliers = {
            area: np.zeros((border.shape[0], len(rows))) for area, rows in self.rows.items()
        }
        self.slack = 0.0

    def terms(self, area: str, keep: bool) -> TieRows:
        """Return an area's rows at its neighbours' values, and their rows at their prices."""
        border, at, rows = self.border, self.border.positions[area], self.rows[area]
        others = border.add_up({a: v for a, v in self.values.items() if a != area})
        price = self._prices() - self.multipliers[area] @ rows
        weight = (border.weight / border.unit)[:, np.abs(rows).argmax(axis=1)] if len(rows) else 0.0
        limit = -others @ rows.T
        penalty = np.broadcast_to(self.penalty * weight, limit.shape)
        return TieRows(rows[:, at], limit, price[:, at], penalty, self.anchors[area], keep)

    def receive(self, replies: Mapping[str, BorderValues], pass_on: bool) -> None:
        """Note the areas' values. Whoever solves next uses them."""
        for area, reply in replies.items():
            assert reply.multipliers is not None
            self.values[area], self.multipliers[area] = reply.values, reply.multipliers
            self.slack = max(self.slack, reply.slack)

    def close_round(self) -> RoundResult:
        """Raise the penalty while slack remains."""
        if self.slack > _SLACK * self.border.typical_power:
            self.penalty = min(self.penalty * _PENALTY_GROWTH, _LAST_PENALTY * self.voll)
        self.slack = 0.0
        prices = self.border.per_mwh(self._prices())
        return RoundResult(self.values, prices, np.zeros(self.border.shape))

    def _prices(self) -> np.ndarray:
        """Return the multipliers of the border rows that the areas' own add up to."""
        return np.sum([self.multipliers[a] @ rows for a, rows in self.rows.items()], axis=0)


def _share_rows(border: Border) -> dict[str, np.ndarray]:
    """Return each area's rows, over all border quantities.

    With the export E and the mid-line potential φ of `model.border`, the owner's δ_n / x is
    φ + E / 2, and the other side's is −φ + E / 2. So the paper's row is Σ E / 2 ∓ Σ φ = 0.
    """
    position = {quantity: i for i, quantity in enumerate(border.quantities)}
    unit_rows, held, shared = np.eye(len(position)), set(), {}
    for area, declaration in border.declarations.items():
        rows = []
        for quantity, owned in zip(declaration.quantities, declaration.owned, strict=True):
            if quantity.kind == "potential":
                flow = unit_rows[position[quantity._replace(kind="flow")]]
                rows.append(flow / 2 + (-1 if owned else 1) * unit_rows[position[quantity]])
            elif quantity not in held and quantity._replace(kind="potential") not in position:
                rows.append(unit_rows[position[quantity]])
                held.add(quantity)
        shared[area] = np.array(rows).reshape(len(rows), len(position))
    return shared


def _choose_anchors(border: Border) -> dict[str, np.ndarray]:
    """Pick one reference bus in each synchronous grid whose level no voltage limit fixes."""
    count = len(border.quantities)
    edges, floats = sparse.lil_array((count, count)), np.ones(count, bool)
    for area, declaration in border.declarations.items():
        at = border.positions[area]
        floats[at] &= declaration.floats
        first = np.unique(declaration.island, return_index=True)[1]
        edges[at, at[first[declaration.island]]] = 1
    grid = connected_components(edges, directed=False)[1]
    open_grids = set(grid) - set(grid[~floats])
    anchors = {}
    for area, at in border.positions.items():
        grids, first = np.unique(grid[at], return_index=True)
        anchors[area] = first[np.isin(grids, list(open_grids))]
        open_grids -= set(grids)
    return anchors
