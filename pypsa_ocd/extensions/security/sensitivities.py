"""How every source of every area changes one area's gauges, and which limits that breaks."""

import numpy as np

from pypsa_ocd.extensions.security.grid import AreaGrid
from pypsa_ocd.extensions.security.messages import (
    NO_LIMIT,
    NOTHING,
    ContingencyPairs,
    LimitKind,
    MonitoredLimits,
    ScreeningRequest,
    TerminalPotentials,
    ViolatedPairs,
)
from pypsa_ocd.extensions.security.response import GridResponse

_NEAR = 0.05  # of a gauge's range; a limit so near is likely the next to break


class Sensitivities:
    """`by_outage` and `by_control` hold the change of each gauge per unit of each source.

    Across areas, a limit has the number (2 · gauge + side) · areas + the place of its area.
    """

    def __init__(
        self,
        area_grid: AreaGrid,
        circuit: GridResponse,
        own: np.ndarray,
        terminals: TerminalPotentials,
        area: str,
    ) -> None:
        self.area_grid, self.areas, self.place = (
            area_grid,
            terminals.areas,
            terminals.areas.index(area),
        )
        self.controls, self.imbalance = terminals.controls, terminals.imbalance
        self.own_outages = terminals.first[0] + np.arange(len(area_grid.outages))
        self.own_controls = terminals.first[1] + np.arange(len(area_grid.controls))
        changes = circuit.by_terminal @ terminals.potentials
        changes[:, np.r_[self.own_outages, terminals.outages + self.own_controls]] += own
        self.by_outage, self.by_control = np.hsplit(changes, [terminals.outages])
        self.is_bridge = area_grid.is_bridge[area_grid.outages]
        # So much of an outage's source cancels one MW of the flow that it interrupts.
        cancelled = self.by_outage[area_grid.outages, self.own_outages]
        self.per_mw = -1 / np.where(self.is_bridge, -1.0, cancelled)
        # A branch that is out has no limits.
        gauges = area_grid.gauges[
            (area_grid.gauges.kind != LimitKind.VOLTAGE)
            & area_grid.gauges.place.isin(area_grid.outages)
        ]
        self._exempt = (
            gauges.index,
            self.own_outages[np.searchsorted(area_grid.outages, gauges.place)],
        )

    def local(self, numbers: np.ndarray) -> np.ndarray:
        """Return limits' numbers within this area, or -1 for another's."""
        number, place = np.divmod(numbers, len(self.areas))
        gauge, side = np.divmod(number, 2)
        return np.where(place == self.place, side * len(self.by_outage) + gauge, -1)

    def limits(self, local: np.ndarray) -> MonitoredLimits:
        """Describe some of the area's limits to others."""
        sign, gauge = self._sides(local)
        kind = self.area_grid.gauges.kind.to_numpy()[gauge]
        return MonitoredLimits(self._number(local), kind, sign[:, None] * self.by_control[gauge])

    def claim(
        self, local: np.ndarray, outage: np.ndarray
    ) -> tuple[ContingencyPairs, MonitoredLimits]:
        """Describe pairs of an own limit and any outage."""
        sign, gauge = self._sides(local)
        pairs = ContingencyPairs(self._number(local), outage, sign * self.by_outage[gauge, outage])
        return pairs, self.limits(np.unique(local))

    def applies(self) -> np.ndarray:
        """Mark, by (limit, outage), the limits that hold after each outage."""
        applies = np.ones(self.by_outage.shape, bool)
        applies[self._exempt] = False
        return np.tile(applies, (2, 1))

    def screen(self, margins: np.ndarray, order: ScreeningRequest) -> ViolatedPairs:
        """Check every limit after every outage, given the margins by (limit, state)."""
        excess = self._excess(margins, order)
        near = -_NEAR * np.tile(margins.reshape(2, -1, margins.shape[1]).sum(axis=0).min(axis=1), 2)
        held = self.local(order.held.limit), order.held.outage
        tight = excess[held] > near[held[0]]
        excess[held] = -np.inf
        worst = excess.max(axis=1, initial=-np.inf)
        limits = np.flatnonzero(worst > near)
        outage = np.argsort(-excess[limits], axis=1, kind="stable")[:, : order.most]
        limit = np.broadcast_to(limits[:, None], outage.shape)
        # Of the pairs that hold, only each limit's nearest is claimed.
        is_felt = np.abs(self.by_outage[self._sides(limit)[1], outage]) > 0
        is_nearest = (np.arange(outage.shape[1]) == 0) & ~np.isin(limit, held[0][tight])
        chosen = (excess[limit, outage] > order.tolerance) | (is_nearest & is_felt)
        wanted = np.zeros(excess.shape, bool)
        wanted[limit[chosen], outage[chosen]] = True
        self._enclose(wanted.reshape(2, *self.by_outage.shape), order.free)
        wanted &= (excess > -np.inf) & (margins.max(axis=1) < NO_LIMIT / 10)[:, None]
        return ViolatedPairs(*self.claim(*np.nonzero(wanted)), float(worst.max(initial=0.0)), tight)

    def _enclose(self, wanted: np.ndarray, free: np.ndarray) -> None:
        """Hold what a free control moves from both sides, and a DC grid's voltages all together."""
        is_loose = np.abs(self.by_control[:, free]).max(axis=1, initial=0) > NOTHING
        wanted[:, is_loose] = wanted[:, is_loose].any(axis=0)
        is_voltage = (self.area_grid.gauges.kind == LimitKind.VOLTAGE).to_numpy()
        wanted[:, is_voltage] = wanted[:, is_voltage].any(axis=(0, 1))

    def _excess(self, margins: np.ndarray, order: ScreeningRequest) -> np.ndarray:
        """Return by how much each limit is exceeded after each outage, in its worst state."""
        amounts, (upper, lower) = order.amounts, np.split(margins, 2)
        excess = np.full((2, *self.by_outage.shape), -np.inf)
        for state in range(margins.shape[1]):
            change = self.by_outage * amounts.lost[:, state]
            change[:, amounts.moved] += self.by_control @ amounts.moves[..., state].T
            np.maximum(excess[0], change - upper[:, state, None], out=excess[0])
            np.maximum(excess[1], -lower[:, state, None] - change, out=excess[1])
        excess[:, *self._exempt] = -np.inf
        return np.concatenate(excess)

    def _sides(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, gauge = np.divmod(local, max(len(self.by_outage), 1))
        return 1.0 - 2 * side, gauge

    def _number(self, local: np.ndarray) -> np.ndarray:
        sign, gauge = self._sides(local)
        return (2 * gauge + (sign < 0)) * len(self.areas) + self.place
