"""The sensitivities of an area's monitored elements to all areas' sources."""

import numpy as np

from pypsa_ocd.extensions.security import messages
from pypsa_ocd.extensions.security.messages import LimitKind, MonitoredLimits, TerminalPotentials
from pypsa_ocd.extensions.security.response import AreaPowerFlow


class Sensitivities:
    """`by_outage` and `by_control` hold each monitored element's change per unit of each source.

    `by_control` holds PTDFs, and `by_outage` times the `per_mw` of the outage's area holds LODFs.
    With E elements, and side 0 for upper and 1 for lower, a limit has the *local* number
    side · E + element. Across areas it has the number (2 · element + side) · areas + `area_index`.

    A Line that loses one of n circuits, by the source e, carries f = (θ0 − θ1 + e) / x. The lost
    circuit carries (f + (n − 1) e / x) / n, which must be zero. The others keep their share of the
    rating if f − e / x keeps the whole of it, so that is what `by_outage` holds for the Line.
    """

    def __init__(
        self, flow: AreaPowerFlow, inside: np.ndarray, terminals: TerminalPotentials, area: str
    ) -> None:
        """Take the elements' changes `inside` from `flow.respond`."""
        grid = flow.grid
        self.grid, self.areas, self.area_index = grid, terminals.areas, terminals.areas.index(area)
        self.controls, self.imbalance = terminals.controls, terminals.imbalance
        self.own_outages = terminals.first[0] + np.arange(len(grid.outages))
        self.own_controls = terminals.first[1] + np.arange(len(grid.controls))
        # Superpose the response to the terminals' potentials, and that to the area's own sources.
        changes = flow.by_terminal @ terminals.potentials
        self.by_outage, self.by_control = np.hsplit(changes, [terminals.outages])
        own = np.hsplit(inside, [len(grid.outages)])
        for table, first, part in zip(
            (self.by_outage, self.by_control), terminals.first, own, strict=True
        ):
            table[:, first : first + part.shape[1]] += part
        self.is_bridge = grid.is_bridge[grid.outages]
        # The size of an outage's source that cancels one MW on the lost branch.
        share, on_itself = grid.share_lost[grid.outages], (grid.outages, self.own_outages)
        self.on_lost_branch = self.by_outage[on_itself] + (1 / share - 1)
        self.per_mw = -1 / np.where(self.is_bridge, -1.0, self.on_lost_branch)
        self.by_outage[on_itself] -= share < 1
        # A lost branch has no limits. These are the (element, outage) of such pairs.
        on_branches = grid.elements[grid.elements.kind != LimitKind.VOLTAGE]
        lost = on_branches[on_branches.position.isin(grid.outages[share == 1])]
        outage = self.own_outages[np.searchsorted(grid.outages, lost.position)]
        self.exempt = lost.index.to_numpy(), outage

    def local(self, numbers: np.ndarray) -> np.ndarray:
        """Return the local numbers of limits, or -1 for those of other areas."""
        number, area_index = np.divmod(numbers, len(self.areas))
        element, side = np.divmod(number, 2)
        return np.where(area_index == self.area_index, side * len(self.by_outage) + element, -1)

    def limits(self, local: np.ndarray) -> MonitoredLimits:
        """Describe some of the area's limits to other areas."""
        sign, element = self._sign_and_element(local)
        kind = self.grid.elements.kind.to_numpy()[element]
        return MonitoredLimits(self._number(local), kind, sign[:, None] * self.by_control[element])

    def pairs(
        self, local: np.ndarray, outage: np.ndarray
    ) -> tuple[messages.ContingencyPairs, MonitoredLimits]:
        """Describe some pairs of a local limit and an outage, and their limits."""
        sign, element = self._sign_and_element(local)
        by_outage = sign * self.by_outage[element, outage]
        pairs = messages.ContingencyPairs(self._number(local), outage, by_outage)
        return pairs, self.limits(np.unique(local))

    def applies(self) -> np.ndarray:
        """Mark, by (local limit, outage), the limits that must hold after each outage."""
        applies = np.ones(self.by_outage.shape, bool)
        applies[self.exempt] = False
        return np.tile(applies, (2, 1))

    def _sign_and_element(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, element = np.divmod(local, max(len(self.by_outage), 1))
        return 1.0 - 2 * side, element

    def _number(self, local: np.ndarray) -> np.ndarray:
        sign, element = self._sign_and_element(local)
        return (2 * element + (sign < 0)) * len(self.areas) + self.area_index
