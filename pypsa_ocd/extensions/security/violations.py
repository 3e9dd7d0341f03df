"""Finding the pairs that are violated, or nearly so, among an area's limits and all outages.

`margins` are by (local limit, state) throughout.
"""

import numpy as np

from pypsa_ocd.extensions.security import messages
from pypsa_ocd.extensions.security.messages import LimitKind, ScreeningRequest, ViolatedPairs
from pypsa_ocd.extensions.security.sensitivities import Sensitivities

_NEAR = 0.05  # of an element's range; a limit so near is likely the next to be violated
_TIGHT = 0.01  # the same, for a limit that binds or is about to
_BATCH = 2**16  # entries of a table that are worked on at once, so that they stay in the cache


def report_margins(
    sensitivities: Sensitivities, margins: np.ndarray, numbers: np.ndarray
) -> messages.LimitMargins:
    """Describe the margins of some of the area's limits to other areas."""
    local = sensitivities.local(numbers)
    ranges = _ranges(margins)[local]
    near = np.where(ranges < messages.NO_LIMIT / 10, _NEAR * ranges, 0.0)
    return messages.LimitMargins(numbers, margins[local], near)


def screen(
    sensitivities: Sensitivities, margins: np.ndarray, request: ScreeningRequest
) -> ViolatedPairs:
    """Check every limit after every outage.

    Return each limit's worst violated pairs, or else its nearest one unless it has a tight one.
    """
    elements = _strained_elements(sensitivities, margins, request.amounts)
    outages = np.arange(sensitivities.by_outage.shape[1])
    table = _ExcessTable(sensitivities, margins, request.amounts, elements, outages)
    excess, near, close = table.excess, -_NEAR * table.ranges, _TIGHT * table.ranges
    is_listed, held = table.locate(request.held)
    is_tight = excess[held] > near[held[0]]
    excess[held] = -np.inf
    worst = excess.max(axis=1, initial=-np.inf)

    rows = np.flatnonzero(worst > near)
    outage = _largest(excess[rows], request.most)
    row = np.broadcast_to(rows[:, None], outage.shape)
    is_affected = sensitivities.by_outage[np.tile(elements, 2)[row], outage] != 0
    is_nearest = (np.arange(outage.shape[1]) == 0) & ~np.isin(row, held[0][is_tight])
    # A pair that takes a limit from further off to nearly violated counts as violated.
    threshold = np.maximum(-close, close - table.margins.min(axis=1)).clip(max=request.tolerance)
    chosen = (excess[row, outage] > threshold[row]) | (is_nearest & is_affected)
    wanted, tight = np.zeros(excess.shape, bool), is_listed.copy()
    wanted[row[chosen], outage[chosen]], tight[is_listed] = True, is_tight
    return ViolatedPairs(*table.pairs(wanted, request.free), float(worst.max(initial=0.0)), tight)


def screen_actions(
    sensitivities: Sensitivities, margins: np.ndarray, request: ScreeningRequest
) -> ViolatedPairs:
    """Check only the outages that actions follow, and return each one's worst limits.

    The request's `held` pairs must be of those outages.
    """
    every = np.arange(len(sensitivities.by_outage))
    table = _ExcessTable(sensitivities, margins, request.amounts, every, request.amounts.moved)
    excess, held = table.excess, table.locate(request.held)[1]
    tight = table.completed(excess > -_TIGHT * table.ranges[:, None], request.free)[held]
    excess[held] = -np.inf
    is_violated = excess > request.tolerance
    violated = excess[is_violated.any(axis=1)]
    most = min(request.most, len(violated))
    least = np.partition(violated, -most, axis=0)[-most] if most else np.inf
    found = table.pairs(is_violated & (excess >= least), request.free)
    return ViolatedPairs(*found, float(violated.max(initial=0.0)), tight)


class _ExcessTable:
    """The `excess` over both limits of some elements after some outages, in the worst state.

    It has a row for each element's upper limit, and then for each one's lower limit.
    """

    def __init__(
        self,
        sensitivities: Sensitivities,
        margins: np.ndarray,
        sources: messages.OutageFlows,
        elements: np.ndarray,
        outages: np.ndarray,
    ) -> None:
        """Take the `elements` and `outages` in ascending order; those include all that moved."""
        self._sensitivities, self._elements, self._outages = sensitivities, elements, outages
        self._local = np.r_[elements, elements + len(sensitivities.by_outage)]
        self.margins = margins[self._local]
        self.ranges, (upper, lower) = _ranges(self.margins), np.split(self.margins, 2)
        excess = np.full((2, len(elements), len(outages)), -np.inf)
        lost, moved = sources.lost[outages].T.copy(), outages.searchsorted(sources.moved)
        moves = sources.moves.transpose(2, 1, 0).copy()
        for some in _batches(len(elements), len(outages)):
            by_outage = sensitivities.by_outage[np.ix_(elements[some], outages)]
            (above, below), by_control = excess[:, some], sensitivities.by_control[elements[some]]
            for state in range(margins.shape[1]):
                change = by_outage * lost[state]
                change[:, moved] += by_control @ moves[state]
                np.maximum(above, change - upper[some, state, None], out=above)
                np.maximum(below, -lower[some, state, None] - change, out=below)
        element, outage = sensitivities.exempt
        is_listed = np.isin(element, elements) & np.isin(outage, outages)
        at = elements.searchsorted(element[is_listed]), outages.searchsorted(outage[is_listed])
        excess[:, *at] = -np.inf
        self.excess = excess.reshape(len(self._local), len(outages))

    def locate(
        self, pairs: messages.ContingencyPairs
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Mark the pairs whose limit is in the table, and return their rows and columns."""
        local = self._sensitivities.local(pairs.limit)
        is_listed = np.isin(local, self._local)
        rows = self._local.searchsorted(local[is_listed])
        return is_listed, (rows, self._outages.searchsorted(pairs.outage[is_listed]))

    def completed(self, wanted: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Mark both limits of what an unbounded control moves, and all DC voltages or none."""
        by_side = wanted.reshape(2, len(self._elements), len(self._outages))
        by_control = self._sensitivities.by_control[np.ix_(self._elements, free)]
        is_moved = np.abs(by_control).max(axis=1, initial=0) > messages.NEGLIGIBLE
        by_side[:, is_moved] = by_side[:, is_moved].any(axis=0)
        is_voltage = _is_voltage(self._sensitivities)[self._elements]
        by_side[:, is_voltage] = by_side[:, is_voltage].any(axis=(0, 1))
        return by_side.reshape(wanted.shape)

    def pairs(
        self, wanted: np.ndarray, free: np.ndarray
    ) -> tuple[messages.ContingencyPairs, messages.MonitoredLimits]:
        """Describe the marked pairs and those that complete them, if their limit is finite."""
        row, column = np.unravel_index(np.flatnonzero(self.completed(wanted, free)), wanted.shape)
        is_finite = self.margins.max(axis=1) < messages.NO_LIMIT / 10
        is_new = (self.excess[row, column] > -np.inf) & is_finite[row]
        return self._sensitivities.pairs(self._local[row[is_new]], self._outages[column[is_new]])


def _strained_elements(
    sensitivities: Sensitivities, margins: np.ndarray, sources: messages.OutageFlows
) -> np.ndarray:
    """Return the DC voltages, and the few elements that some outage may bring near a limit."""
    count, largest = len(sensitivities.by_outage), np.abs(sources.lost).max(axis=1)
    largest[sources.moved], change = 0.0, np.zeros(count)
    for some in _batches(count, len(largest)):
        change[some] = np.abs(sensitivities.by_outage[some] * largest).max(axis=1, initial=0)
    moved = _ExcessTable(sensitivities, margins, sources, np.arange(count), np.sort(sources.moved))
    most = np.tile(change, 2) - margins.min(axis=1)
    is_near = np.maximum(most, moved.excess.max(axis=1, initial=-np.inf)) > -_NEAR * moved.ranges
    return np.flatnonzero(is_near.reshape(2, count).any(axis=0) | _is_voltage(sensitivities))


def _largest(values: np.ndarray, most: int) -> np.ndarray:
    """Return the columns of each row's largest values, the largest first."""
    if most >= values.shape[1]:
        return np.argsort(-values, axis=1, kind="stable")
    columns = np.sort(np.argpartition(-values, most, axis=1)[:, :most])
    order = np.argsort(-np.take_along_axis(values, columns, 1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, 1)


def _batches(rows: int, columns: int) -> list[slice]:
    step = 1 + _BATCH // max(columns, 1)
    return [slice(first, first + step) for first in range(0, rows, step)]


def _is_voltage(sensitivities: Sensitivities) -> np.ndarray:
    return (sensitivities.grid.elements.kind == LimitKind.VOLTAGE).to_numpy()


def _ranges(margins: np.ndarray) -> np.ndarray:
    """Return, by limit, the least distance between its element's two limits."""
    return np.tile(margins.reshape(2, -1, margins.shape[1]).sum(axis=0).min(axis=1), 2)
