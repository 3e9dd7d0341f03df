"""The sensitivities of an area's monitored elements to all areas' sources, and their screening."""

from itertools import product

import numpy as np

from pypsa_ocd.extensions.security import messages
from pypsa_ocd.extensions.security.messages import LimitKind, MonitoredLimits, TerminalPotentials
from pypsa_ocd.extensions.security.response import AreaPowerFlow

_NEAR = 0.05  # of an element's range; a limit so near is likely the next to be violated
_BATCH = 2**18  # entries of a table that are worked on at once, so that no copy of it is made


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
        self._exempt = lost.index, self.own_outages[np.searchsorted(grid.outages, lost.position)]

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

    def pairs(self, wanted: np.ndarray) -> tuple[messages.ContingencyPairs, MonitoredLimits]:
        """Describe the pairs that a mask by (local limit, outage) marks, and their limits."""
        local, outage = np.nonzero(wanted)
        sign, element = self._sign_and_element(local)
        by_outage = sign * self.by_outage[element, outage]
        pairs = messages.ContingencyPairs(self._number(local), outage, by_outage)
        return pairs, self.limits(np.unique(local))

    def applies(self) -> np.ndarray:
        """Mark, by (local limit, outage), the limits that must hold after each outage."""
        applies = np.ones(self.by_outage.shape, bool)
        applies[self._exempt] = False
        return np.tile(applies, (2, 1))

    def screen(
        self, margins: np.ndarray, request: messages.ScreeningRequest
    ) -> messages.ViolatedPairs:
        """Check every limit after every outage, given the margins by (local limit, state)."""
        excess = self._excess(margins, request.amounts)
        near = -_NEAR * np.tile(margins.reshape(2, -1, margins.shape[1]).sum(axis=0).min(axis=1), 2)
        held = self.local(request.held.limit), request.held.outage
        tight = excess[held] > near[held[0]]
        excess[held] = -np.inf
        worst = excess.max(axis=1, initial=-np.inf)

        # Add each limit's worst violated pairs, or else its nearest one unless it has a tight one.
        limits = np.flatnonzero(worst > near)
        outage = np.zeros((len(limits), min(request.most, excess.shape[1])), int)
        for some in self._batches(len(limits)):
            order = np.argsort(-excess[limits[some]], axis=1, kind="stable")
            outage[some] = order[:, : request.most]
        limit = np.broadcast_to(limits[:, None], outage.shape)
        is_affected = np.abs(self.by_outage[self._sign_and_element(limit)[1], outage]) > 0
        is_nearest = (np.arange(outage.shape[1]) == 0) & ~np.isin(limit, held[0][tight])
        chosen = (excess[limit, outage] > request.tolerance) | (is_nearest & is_affected)
        wanted = np.zeros(excess.shape, bool)
        wanted[limit[chosen], outage[chosen]] = True
        self._bound_free_controls(wanted.reshape(2, *self.by_outage.shape), request.free)
        wanted &= (excess > -np.inf) & (margins.max(axis=1) < messages.NO_LIMIT / 10)[:, None]
        return messages.ViolatedPairs(*self.pairs(wanted), float(worst.max(initial=0.0)), tight)

    def _bound_free_controls(self, wanted: np.ndarray, free: np.ndarray) -> None:
        """Enforce both limits of what an unbounded control moves, and all DC voltages or none."""
        is_moved = np.abs(self.by_control[:, free]).max(axis=1, initial=0) > messages.NEGLIGIBLE
        wanted[:, is_moved] = wanted[:, is_moved].any(axis=0)
        is_voltage = (self.grid.elements.kind == LimitKind.VOLTAGE).to_numpy()
        wanted[:, is_voltage] = wanted[:, is_voltage].any(axis=(0, 1))

    def _excess(self, margins: np.ndarray, sources: messages.OutageFlows) -> np.ndarray:
        """Return by how much each limit is exceeded after each outage, in its worst state."""
        upper, lower = np.split(margins, 2)
        excess = np.full((2, *self.by_outage.shape), -np.inf)
        for some, state in product(self._batches(len(upper)), range(margins.shape[1])):
            above, below = excess[:, some]
            change = self.by_outage[some] * sources.lost[:, state]
            change[:, sources.moved] += self.by_control[some] @ sources.moves[..., state].T
            np.maximum(above, change - upper[some, state, None], out=above)
            np.maximum(below, -lower[some, state, None] - change, out=below)
        excess[:, *self._exempt] = -np.inf
        return excess.reshape(len(margins), excess.shape[2])

    def _batches(self, rows: int) -> list[slice]:
        step = 1 + _BATCH // max(self.by_outage.shape[1], 1)
        return [slice(first, first + step) for first in range(0, rows, step)]

    def _sign_and_element(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, element = np.divmod(local, max(len(self.by_outage), 1))
        return 1.0 - 2 * side, element

    def _number(self, local: np.ndarray) -> np.ndarray:
        sign, element = self._sign_and_element(local)
        return (2 * element + (sign < 0)) * len(self.areas) + self.area_index
