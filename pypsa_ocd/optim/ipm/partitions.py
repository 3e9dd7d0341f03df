"""The two ways to share an area's market out among places: by snapshots, and by scenarios."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pypsa_ocd.optim.linalg.pieces import Pieces
from pypsa_ocd.optim.programme import Bounds, Entries, Solution, TimeIndex


@dataclass(frozen=True, eq=False)
class BlockPart:
    """One place's pieces, with the whole's `columns` and `stages` and their `portion` of each.

    `units` are those of its rows and columns. An outer row has the same number among the `links`
    at each place that holds it. Parts with different `copy` share no border quantity.
    """

    pieces: Pieces
    columns: np.ndarray
    stages: np.ndarray
    portion: np.ndarray
    units: tuple[np.ndarray, np.ndarray]
    links: np.ndarray
    copy: int


class Partition(Protocol):
    """Some way to cut a programme, which keeps only what it takes to join the solutions."""

    def cut(self, whole: Pieces, units: tuple[np.ndarray, np.ndarray]) -> dict[int, BlockPart]:
        """Return the parts by place."""

    def take(self, whole: Pieces, guess: Solution) -> dict[int, Solution]:
        """Return each part's share of a solution."""

    def join(self, parts: Mapping[int, Solution]) -> Solution:
        """Undo `take`."""


class PeriodPartition:
    """Gives each place some snapshots, by the place of each.

    Only storage, ramps and the like cross such a cut, and they are slots of the border system
    anyway. So it changes neither that system nor the iterates.
    """

    def __init__(self, places: np.ndarray) -> None:
        spans = zip(*np.unique(places, return_index=True, return_counts=True), strict=True)
        self._spans = {int(place): range(first, first + count) for place, first, count in spans}
        self._taken: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def cut(self, whole: Pieces, units: tuple[np.ndarray, np.ndarray]) -> dict[int, BlockPart]:
        self._sizes = len(whole.programme.columns), len(whole.programme.rows)
        stages, found = np.arange(1 + whole.programme.scenarios), {}
        for place, span in self._spans.items():
            pieces, rows, columns = whole.during(span)
            self._taken[place] = rows, columns
            own = units[0][rows], units[1][columns]
            found[place] = BlockPart(pieces, columns, stages, np.ones(len(stages)), own, rows, 0)
        return found

    def take(self, whole: Pieces, guess: Solution) -> dict[int, Solution]:
        return {
            place: Solution(guess.values[columns], guess.duals[rows])
            for place, (rows, columns) in self._taken.items()
        }

    def join(self, parts: Mapping[int, Solution]) -> Solution:
        width = next(iter(parts.values())).values.shape[1]
        whole = Solution(*(np.empty((size, width)) for size in self._sizes))
        for place, (rows, columns) in self._taken.items():
            whole.values[columns], whole.duals[rows] = parts[place].values, parts[place].duals
        return whole


class ScenarioPartition:
    """Gives each place a market of its own: a copy of the day-ahead stage, and some scenarios.

    Outer rows hold the day-ahead variables on which scenarios depend equal from place to place.
    The groups are of one size, so a few scenarios may stand in two. Whatever stands in several
    has an equal portion of its weight in each: the whole has the mean of their values, and the
    sum of their duals. The programme is of one snapshot.
    """

    def __init__(self, scenarios: int, places: int) -> None:
        self._groups = np.arange(-(-scenarios // places) * places).reshape(places, -1) % scenarios
        self._holders = np.bincount(self._groups.ravel())

    def cut(self, whole: Pieces, units: tuple[np.ndarray, np.ndarray]) -> dict[int, BlockPart]:
        programme, places, found = whole.programme, len(self._groups), {}
        self._second_stage = programme.columns.second_stage, programme.rows.second_stage
        linking = np.unique(_dependence(whole).column)
        for place, group in enumerate(self._groups):
            links = np.arange(max(place - 1, 0), min(place + 1, places - 1))
            numbers = (links[:, None] * len(linking) + np.arange(len(linking))).ravel()
            held = np.tile(linking, len(links))
            sign = np.where(links == place, 1.0, -1.0).repeat(len(linking))
            found[place] = BlockPart(
                _with_outer_rows(self._market(whole, group), held, sign),
                np.arange(len(programme.columns)),
                np.r_[0, 1 + group],
                1 / np.r_[places, self._holders[group]],
                (np.r_[units[0], units[1][held]], units[1]),
                np.r_[np.full(len(programme.rows), -1), numbers],
                place,
            )
        return found

    def take(self, whole: Pieces, guess: Solution) -> dict[int, Solution]:
        """Let the outer rows' duals even out what the groups' scenarios pay for each variable."""
        places, entries, found = len(self._groups), _dependence(whole), {}
        column = np.unique(entries.column, return_inverse=True)[1]
        terms = entries.value * guess.duals[entries.row] / self._holders
        paid = np.array([np.bincount(column, terms[:, own].sum(axis=1)) for own in self._groups])
        passed = np.cumsum(paid.mean(axis=0) - paid, axis=0)[:-1]
        for place, group in enumerate(self._groups):
            holders = np.where(self._second_stage[1][:, None], self._holders[group], places)
            outer = passed[max(place - 1, 0) : place + 1].reshape(-1, 1).repeat(len(group), axis=1)
            duals = np.r_[guess.duals[:, group] / holders, outer]
            found[place] = Solution(guess.values[:, group], duals)
        return found

    def join(self, parts: Mapping[int, Solution]) -> Solution:
        values, duals = (np.zeros((len(own), len(self._holders))) for own in self._second_stage)
        for place, group in enumerate(self._groups):
            given = parts[place].values, parts[place].duals[: len(duals)]
            for total, own, later in zip((values, duals), given, self._second_stage, strict=True):
                total[~later] += own[~later, :1]
                total[np.ix_(later, group)] += own[later]
        values /= np.where(self._second_stage[0][:, None], self._holders, len(self._groups))
        return Solution(values, duals)

    def _market(self, whole: Pieces, group: np.ndarray) -> Pieces:
        own = whole.programme.among(group)
        portion = np.where(own.columns.second_stage, 1.0, 1 / len(self._groups))[:, None]
        programme = replace(
            own,
            probabilities=own.probabilities / self._holders[group],
            cost=own.cost * portion,
            curvature=own.curvature * portion,
        )
        return replace(whole, programme=programme)


def _dependence(pieces: Pieces) -> Entries:
    """Return the terms of day-ahead variables in real-time rows."""
    own = pieces.programme
    decided = own.movable() & ~own.columns.second_stage
    return own.entries[own.rows.second_stage[own.entries.row] & decided[own.entries.column]]


def _with_outer_rows(pieces: Pieces, columns: np.ndarray, sign: np.ndarray) -> Pieces:
    """Append a day-ahead row for each column, whose other term is at another place."""
    programme, time_index, number = pieces.programme, pieces.time_index, np.arange(len(columns))
    zero, every = np.zeros((len(columns), 1)), np.ones(len(columns), bool)
    members = np.c_[0 * number, time_index.rows[:, 1].max(initial=0) + 1 + number]
    return replace(
        pieces,
        programme=replace(
            programme,
            rows=programme.rows + Bounds(zero, zero, ~every),
            entries=programme.entries
            + Entries(len(programme.rows) + number, columns, sign[:, None]),
        ),
        time_index=TimeIndex(
            time_index.columns, np.r_[time_index.rows, members], time_index.length
        ),
        first=np.r_[pieces.first, 0 * number],
        last=np.r_[pieces.last, 0 * number],
        outer=np.r_[pieces.outer, every],
    )
