"""The two ways to split a block among ranks: by period, and by scenario.

Each has `split`, which returns the parts by rank; `scatter`, which does the same for a solution;
and `gather`, which undoes that. Between those calls it keeps indices only, not the programme.
An *outer* row is one that has further terms on another rank.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd.optim.linalg.pieces import Pieces
from pypsa_ocd.optim.programme import Entries, Solution

Units = tuple[np.ndarray, np.ndarray]  # of the rows, and of the columns


@dataclass(frozen=True, eq=False)
class BlockPart:
    """One rank's pieces of a block."""

    pieces: Pieces
    columns: np.ndarray  # by their numbers in the block
    stages: np.ndarray  # 0 for the first stage, and 1 + s for scenario s
    portion: np.ndarray  # of each of those stages' weight
    units: Units
    row_ids: np.ndarray  # an outer row has the same one on each rank that holds it
    copy: int  # parts that differ in this share no coupling row


class PeriodPartition:
    """Gives each rank consecutive periods; `owners` has the rank of each period.

    Only temporal rows cross such a cut, and they are in the Schur system anyway. So it changes
    neither that system nor the iterates.
    """

    def __init__(self, owners: np.ndarray) -> None:
        spans = zip(*np.unique(owners, return_index=True, return_counts=True), strict=True)
        self._spans = {int(rank): range(first, first + count) for rank, first, count in spans}
        self._indices: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def split(self, block: Pieces, units: Units) -> dict[int, BlockPart]:
        self._sizes = len(block.programme.columns), len(block.programme.rows)
        stages = np.arange(1 + block.programme.scenarios)
        portion, parts = np.ones(len(stages)), {}
        for rank, span in self._spans.items():
            pieces, rows, columns = block.during(span)
            self._indices[rank] = rows, columns
            part_units = units[0][rows], units[1][columns]
            parts[rank] = BlockPart(pieces, columns, stages, portion, part_units, rows, 0)
        return parts

    def scatter(self, block: Pieces, guess: Solution) -> dict[int, Solution]:
        return {
            rank: Solution(guess.values[columns], guess.duals[rows])
            for rank, (rows, columns) in self._indices.items()
        }

    def gather(self, parts: Mapping[int, Solution]) -> Solution:
        width = next(iter(parts.values())).values.shape[1]
        values, duals = (np.empty((size, width)) for size in self._sizes)
        for rank, (rows, columns) in self._indices.items():
            values[columns], duals[rows] = parts[rank].values, parts[rank].duals
        return Solution(values, duals)


class ScenarioPartition:
    """Gives each rank a copy of the first stage, and a group of scenarios. There is one period.

    Non-anticipativity rows hold the copies of the linking variables equal from rank to rank. The
    groups are of one size, so a few scenarios may be in two. Whatever has several copies has an
    equal portion of its weight in each, so the block has their mean value, and their duals' sum.
    """

    def __init__(self, scenarios: int, ranks: int) -> None:
        self._groups = np.arange(-(-scenarios // ranks) * ranks).reshape(ranks, -1) % scenarios
        self._copies = np.bincount(self._groups.ravel())  # of each scenario

    def split(self, block: Pieces, units: Units) -> dict[int, BlockPart]:
        programme, ranks, parts = block.programme, len(self._groups), {}
        self._second_stage = programme.columns.second_stage, programme.rows.second_stage
        linking = np.unique(_linking_terms(block).column)
        for rank, group in enumerate(self._groups):
            pairs = np.arange(max(rank - 1, 0), min(rank + 1, ranks - 1))  # i joins rank i to i + 1
            row_ids = (pairs[:, None] * len(linking) + np.arange(len(linking))).ravel()
            columns = np.tile(linking, len(pairs))
            sign = np.where(pairs == rank, 1.0, -1.0).repeat(len(linking))
            parts[rank] = BlockPart(
                _with_outer_rows(self._subproblem(block, group), columns, sign),
                np.arange(len(programme.columns)),
                np.r_[0, 1 + group],
                1 / np.r_[ranks, self._copies[group]],
                (np.r_[units[0], units[1][columns]], units[1]),
                np.r_[np.full(len(programme.rows), -1), row_ids],
                rank,
            )
        return parts

    def scatter(self, block: Pieces, guess: Solution) -> dict[int, Solution]:
        """Choose the non-anticipativity duals so that each copy has the same reduced cost."""
        ranks, entries, parts = len(self._groups), _linking_terms(block), {}
        column = np.unique(entries.column, return_inverse=True)[1]
        terms = entries.value * guess.duals[entries.row] / self._copies
        by_group = np.array([np.bincount(column, terms[:, g].sum(axis=1)) for g in self._groups])
        by_pair = np.cumsum(by_group.mean(axis=0) - by_group, axis=0)[:-1]
        for rank, group in enumerate(self._groups):
            copies = np.where(self._second_stage[1][:, None], self._copies[group], ranks)
            outer = by_pair[max(rank - 1, 0) : rank + 1].reshape(-1, 1).repeat(len(group), axis=1)
            duals = np.r_[guess.duals[:, group] / copies, outer]
            parts[rank] = Solution(guess.values[:, group], duals)
        return parts

    def gather(self, parts: Mapping[int, Solution]) -> Solution:
        values, duals = (np.zeros((len(mask), len(self._copies))) for mask in self._second_stage)
        for rank, group in enumerate(self._groups):
            given = parts[rank].values, parts[rank].duals[: len(duals)]
            for total, part, second in zip((values, duals), given, self._second_stage, strict=True):
                total[~second] += part[~second, :1]
                total[np.ix_(second, group)] += part[second]
        values /= np.where(self._second_stage[0][:, None], self._copies, len(self._groups))
        return Solution(values, duals)

    def _subproblem(self, block: Pieces, group: np.ndarray) -> Pieces:
        part = block.programme.with_scenarios(group)
        portion = np.where(part.columns.second_stage, 1.0, 1 / len(self._groups))[:, None]
        part = replace(part, probabilities=part.probabilities / self._copies[group])
        part = replace(part, cost=part.cost * portion, curvature=part.curvature * portion)
        return replace(block, programme=part)


def _linking_terms(pieces: Pieces) -> Entries:
    """Return the terms of first-stage variables in second-stage rows."""
    programme, entries = pieces.programme, pieces.programme.entries
    first_stage = programme.movable() & ~programme.columns.second_stage
    return entries[programme.rows.second_stage[entries.row] & first_stage[entries.column]]


def _with_outer_rows(pieces: Pieces, columns: np.ndarray, sign: np.ndarray) -> Pieces:
    """Append a first-stage row for each column, whose other term is on another rank."""
    index, rows, outer = pieces.time_index, np.arange(len(columns)), np.ones(len(columns), bool)
    members = np.c_[0 * rows, index.rows[:, 1].max(initial=0) + 1 + rows]
    return replace(
        pieces,
        programme=pieces.programme.with_equations(~outer, Entries(rows, columns, sign[:, None])),
        time_index=replace(index, rows=np.r_[index.rows, members]),
        first=np.r_[pieces.first, 0 * rows],
        last=np.r_[pieces.last, 0 * rows],
        outer=np.r_[pieces.outer, outer],
    )
