"""The sensitivities of an area's monitored elements to all areas' sources, and their screening."""

import numpy as np

from pypsa_ocd.extensions.security import messages
from pypsa_ocd.extensions.security.messages import LimitKind, MonitoredLimits, TerminalPotentials
from pypsa_ocd.extensions.security.response import AreaPowerFlow

_NEAR = 0.05  # of an element's range; a limit so near is likely the next to be violated
_TIGHT = 0.01  # the same, for a limit that binds or is about to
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
        outage = self.own_outages[np.searchsorted(grid.outages, lost.position)]
        self._exempt = lost.index.to_numpy(), outage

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
        applies[self._exempt] = False
        return np.tile(applies, (2, 1))

    def screen(
        self, margins: np.ndarray, request: messages.ScreeningRequest
    ) -> messages.ViolatedPairs:
        """Check every limit after every outage, given the margins by (local limit, state)."""
        excess = self._excess(margins, request.amounts, np.arange(self.by_outage.shape[1]))
        near = -_NEAR * _ranges(margins)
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
        # A pair that takes a limit from further off to nearly violated counts as violated.
        close = _TIGHT * _ranges(margins)
        threshold = np.maximum(-close, close - margins.min(axis=1)).clip(max=request.tolerance)
        chosen = (excess[limit, outage] > threshold[limit]) | (is_nearest & is_affected)
        wanted = np.zeros(excess.shape, bool)
        wanted[limit[chosen], outage[chosen]] = True
        wanted = self._completed(wanted, request.free) & (excess > -np.inf) & _is_limit(margins)
        pairs = self.pairs(*np.nonzero(wanted))
        return messages.ViolatedPairs(*pairs, float(worst.max(initial=0.0)), tight)

    def screen_actions(
        self, margins: np.ndarray, request: messages.ScreeningRequest
    ) -> messages.ViolatedPairs:
        """Check only the outages that actions follow, and return each one's worst limits.

        The request's `held` pairs must be of those outages.
        """
        moved = request.amounts.moved
        excess = self._excess(margins, request.amounts, moved)
        held = self.local(request.held.limit), moved.searchsorted(request.held.outage)
        tight = self._completed(excess > -_TIGHT * _ranges(margins)[:, None], request.free)[held]
        excess[held] = -np.inf
        most = min(request.most, len(excess))
        least = np.partition(excess, -most, axis=0)[-most] if most else np.inf
        wanted = self._completed((excess >= least) & (excess > request.tolerance), request.free)
        local, outage = np.nonzero(wanted & (excess > -np.inf) & _is_limit(margins))
        worst = float(excess.max(initial=0.0))
        return messages.ViolatedPairs(*self.pairs(local, moved[outage]), worst, tight)

    def _completed(self, wanted: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Mark both limits of what an unbounded control moves, and all DC voltages or none."""
        by_side = wanted.reshape(2, len(self.by_outage), wanted.shape[1])
        is_moved = np.abs(self.by_control[:, free]).max(axis=1, initial=0) > messages.NEGLIGIBLE
        by_side[:, is_moved] = by_side[:, is_moved].any(axis=0)
        is_voltage = (self.grid.elements.kind == LimitKind.VOLTAGE).to_numpy()
        by_side[:, is_voltage] = by_side[:, is_voltage].any(axis=(0, 1))
        return by_side.reshape(wanted.shape)

    def _excess(
        self, margins: np.ndarray, sources: messages.OutageFlows, outages: np.ndarray
    ) -> np.ndarray:
        """Return by how much each limit is exceeded after some outages, in its worst state."""
        upper, lower = np.split(margins, 2)
        excess = np.full((2, len(upper), len(outages)), -np.inf)
        lost, moved = sources.lost[outages].T.copy(), outages.searchsorted(sources.moved)
        moves = sources.moves.transpose(2, 1, 0).copy()
        for some in self._batches(len(upper)):
            (above, below), by_outage = excess[:, some], self.by_outage[some].take(outages, axis=1)
            for state in range(margins.shape[1]):
                change = by_outage * lost[state]
                change[:, moved] += self.by_control[some] @ moves[state]
                np.maximum(above, change - upper[some, state, None], out=above)
                np.maximum(below, -lower[some, state, None] - change, out=below)
        element, outage = (index[np.isin(self._exempt[1], outages)] for index in self._exempt)
        excess[:, element, outages.searchsorted(outage)] = -np.inf
        return excess.reshape(len(margins), len(outages))

    def _batches(self, rows: int) -> list[slice]:
        step = 1 + _BATCH // max(self.by_outage.shape[1], 1)
        return [slice(first, first + step) for first in range(0, rows, step)]

    def _sign_and_element(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, element = np.divmod(local, max(len(self.by_outage), 1))
        return 1.0 - 2 * side, element

    def _number(self, local: np.ndarray) -> np.ndarray:
        sign, element = self._sign_and_element(local)
        return (2 * element + (sign < 0)) * len(self.areas) + self.area_index


def _ranges(margins: np.ndarray) -> np.ndarray:
    """Return, by local limit, the least distance between its element's two limits."""
    return np.tile(margins.reshape(2, -1, margins.shape[1]).sum(axis=0).min(axis=1), 2)


def _is_limit(margins: np.ndarray) -> np.ndarray:
    """Mark the finite limits, as a column."""
    return margins.max(axis=1, keepdims=True) < messages.NO_LIMIT / 10
