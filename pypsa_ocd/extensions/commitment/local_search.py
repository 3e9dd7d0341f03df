"""Finding and improving a commitment area by area.

One area at a time chooses all its statuses by a MILP of its own, in which the other areas appear as
cuts on its border values. A clearing then gives the true cost of that choice, and one more cut.

Taking turns ends in a local optimum, which no area can improve alone. From the cheapest of those,
the turns start again with some statuses relaxed. Without a first commitment, they start with all
relaxed. A trial may miss a balance at a high price, which leads them to one that misses none.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, cycle, permutations, takewhile

import numpy as np

from pypsa_ocd.extensions.commitment.area import (
    AreaCommitment,
    AreaOutcome,
    ProposalRequest,
    StatusMode,
)
from pypsa_ocd.extensions.commitment.clearings import CLOSE_GAP, FAIR_GAP, Clearings, is_cheaper
from pypsa_ocd.extensions.commitment.cuts import BorderCuts
from pypsa_ocd.methods.run import Run, Status

Statuses = Mapping[str, np.ndarray]  # by area and (snapshot, unit); NaN where relaxed
Start = tuple[Statuses, str]  # and the area that chooses first
_MAX_CLEARINGS, _ITERATIONS = 400, 20  # a run of more iterations counts as several clearings
_MAX_PROPOSALS = 8  # in one turn of an area
_GAP_PER_OPTIMUM = 0.05  # for each such share of gap, one more local optimum may lead nowhere
_WINDOWS, _WINDOW_STEP = (4, 2), 2  # the snapshots in which all statuses are relaxed


@dataclass(frozen=True, eq=False)
class _Trial:
    """A clearing with some statuses."""

    statuses: Statuses
    run: Run
    outcomes: Mapping[str, AreaOutcome]


class LocalSearch:
    """Searches for longer where the gap is wide and the market small."""

    def __init__(self, clearings: Clearings) -> None:
        self._clearings, self._areas = clearings, clearings.areas
        self._names: list[str] = []  # of the areas that have statuses
        self._trials: list[_Trial] = []
        self._choices: dict[tuple[str, bytes], _Trial | None] = {}  # by area and others' statuses
        self._optima: list[_Trial] = []  # in which the turns have ended
        self._spent = 0.0

    def run(self) -> Status | None:
        """Improve the best commitment, or find one. Return why the user ended that, if so."""
        self._clearings.clearing.progress.phase("improving the commitment area by area")
        if not (start := self._clearings.statuses or self._all_relaxed()):
            return None
        self._names = [area for area, own in start.items() if own.size]
        self._take_turns(start, self._names[0])
        explored: set[_Trial] = set()
        in_vain = 0
        while in_vain < self._clearings.gap / _GAP_PER_OPTIMUM and not self._is_done():
            others = (trial for trial in self._optima if trial not in explored)
            if (base := min(others, key=lambda trial: trial.run.cost, default=None)) is None:
                break
            explored.add(base)
            in_vain = 0 if self._improves_from(base.statuses, in_vain == 0) else in_vain + 1
        return self._clearings.halt() if self._spent else None

    def _all_relaxed(self) -> Statuses:
        """Return all statuses as relaxed, or nothing if that market does not clear."""
        run = self._clearings.clear({}, StatusMode.ELASTIC)
        outcomes = self._areas.call(AreaCommitment.outcome) if run and run.is_usable else {}
        return {area: np.full_like(own.statuses, np.nan) for area, own in outcomes.items()}

    def _improves_from(self, base: Statuses, is_best: bool) -> bool:
        """Try the starts from a local optimum, until one leads to a new best commitment."""
        best, names = self._clearings.best, self._names
        starts = [_by_window(base, names, len(base[names[0]])), _by_unit(base, names, False)]
        if is_best:
            starts += [_by_unit(base, names, True), *(_by_window(base, names, n) for n in _WINDOWS)]
        for statuses, first in takewhile(lambda _: not self._is_done(), chain(*starts)):
            self._take_turns(statuses, first)
            if self._clearings.best is not best:
                return True
        return False

    def _take_turns(self, statuses: Statuses, first: str) -> None:
        """Let the areas choose in turn, until none lowers the cost."""
        at, unchanged, cheapest = self._names.index(first), 0, None
        for area in cycle(self._names[at:] + self._names[:at]):
            if unchanged == len(self._names) or (trial := self._choice(area, statuses)) is None:
                break
            if _is_relaxed(trial.statuses):
                statuses = trial.statuses
            elif cheapest is None or is_cheaper(trial.run.cost, cheapest.run.cost):
                statuses, cheapest, unchanged = trial.statuses, trial, 1
            else:
                unchanged += 1
        if cheapest and all(_key(cheapest.statuses) != _key(one.statuses) for one in self._optima):
            self._optima.append(cheapest)

    def _choice(self, area: str, statuses: Statuses) -> _Trial | None:
        """Return the clearing with an area's best statuses, given the others'.

        Return None if there is none, or if it cannot lead to a better commitment.
        """
        key = area, _key(statuses, area)
        if key not in self._choices:
            self._choices[key] = self._find_choice(area, statuses)
        trial = self._choices[key]
        is_bound = trial is not None and _is_relaxed(trial.statuses)
        return None if trial and is_bound and not self._can_improve(trial) else trial

    def _find_choice(self, area: str, statuses: Statuses) -> _Trial | None:
        """Alternate between the area's MILP and a clearing, as in Benders decomposition."""
        if not self._trials_with(statuses, area) and not self._clear(statuses):
            return None
        is_bound = _is_relaxed({name: own for name, own in statuses.items() if name != area})
        for _ in range(_MAX_PROPOSALS):
            if self._is_done():
                break
            trials = self._trials_with(statuses, area)
            best, request = _cheapest_integer(trials, area), self._request(area, trials)
            proposal = self._areas.call(AreaCommitment.propose, {area: request})[area]
            if proposal.statuses is None or (best and not is_cheaper(proposal.cost, best.run.cost)):
                break
            if is_bound and not self._clearings.can_improve(proposal.cost):
                return None
            is_known = any(np.array_equal(t.statuses[area], proposal.statuses) for t in trials)
            if is_known or not self._clear({**statuses, area: proposal.statuses}):
                break
        return _cheapest_integer(self._trials_with(statuses, area), area)

    def _clear(self, statuses: Statuses) -> bool:
        """Add a trial, and tell whether that worked. If it is the best commitment, keep that."""
        if self._is_done():
            return False
        fixed = {
            (area, entry): value
            for area, own in statuses.items()
            for entry, value in enumerate(own.ravel().tolist())
            if not np.isnan(value)
        }
        run = self._clearings.clear(fixed, StatusMode.ELASTIC)
        self._spent += max(len(run.history) / _ITERATIONS, 1.0) if run else 1.0
        if run is None or not run.is_usable:
            return False
        if self._trials and self._trials[0].run.border.quantities != run.border.quantities:
            self._trials.clear()  # security has added rows, which the earlier costs lack
        self._trials.append(
            trial := _Trial(statuses, run, self._areas.call(AreaCommitment.outcome))
        )
        if not _is_relaxed(statuses) and self._can_improve(trial):
            self._clearings.complete()
        return True

    def _request(self, area: str, trials: list[_Trial]) -> ProposalRequest:
        border, clearing = trials[-1].run.border, self._clearings.clearing
        slopes = [border.share_out(trial.run.multipliers)[area] for trial in trials]
        values = [trial.outcomes[area].border for trial in trials]
        costs = [
            sum(outcome.costs * (name != area) for name, outcome in trial.outcomes.items())
            for trial in trials
        ]
        quantities = border.declarations[area].quantities
        cuts = BorderCuts.through(quantities, *map(np.array, (slopes, values, costs)))
        return ProposalRequest(cuts, clearing.typical, clearing.progress.seconds_left())

    def _trials_with(self, statuses: Statuses, area: str) -> list[_Trial]:
        """Return the trials in which the other areas had these statuses."""
        others = _key(statuses, area)
        return [trial for trial in self._trials if _key(trial.statuses, area) == others]

    def _can_improve(self, trial: _Trial) -> bool:
        return self._clearings.can_improve(trial.run.cost)

    def _is_done(self) -> bool:
        gap = self._clearings.gap
        budget = min(self._clearings.budget * gap / FAIR_GAP, _MAX_CLEARINGS)
        is_hasty = gap <= FAIR_GAP and budget < _MAX_PROPOSALS
        return gap <= CLOSE_GAP or is_hasty or self._spent >= budget or bool(self._clearings.halt())


def _cheapest_integer(trials: list[_Trial], area: str) -> _Trial | None:
    """Return the cheapest of the trials in which an area's own statuses were integer."""
    integer = (trial for trial in trials if not np.isnan(trial.statuses[area]).any())
    return min(integer, key=lambda trial: trial.run.cost, default=None)


def _is_relaxed(statuses: Statuses) -> bool:
    return any(np.isnan(own).any() for own in statuses.values())


def _key(statuses: Statuses, without: str | None = None) -> bytes:
    """Return a key for the statuses of all areas, or of all but one."""
    return b"".join(own.tobytes() for name, own in statuses.items() if name != without)


def _by_unit(base: Statuses, names: list[str], switch_off: bool) -> Iterator[Start]:
    """Relax one unit, or switch it off and relax the rest of its area. Another area begins."""
    for owner, first in permutations(names, 2):
        for unit in range(base[owner].shape[1]):
            if base[owner][:, unit].any() or not switch_off:
                own = np.full_like(base[owner], np.nan) if switch_off else base[owner].copy()
                own[:, unit] = 0.0 if switch_off else np.nan
                yield {**base, owner: own}, first


def _by_window(base: Statuses, names: list[str], length: int) -> Iterator[Start]:
    """Relax all statuses in some consecutive snapshots. Each area begins once."""
    snapshot = np.arange(len(base[names[0]]))[:, None]
    for start in range(0, len(snapshot) - length + _WINDOW_STEP, _WINDOW_STEP):
        is_relaxed = (start <= snapshot) & (snapshot < start + length)
        statuses = {name: np.where(is_relaxed, np.nan, own) for name, own in base.items()}
        yield from ((statuses, first) for first in names)
