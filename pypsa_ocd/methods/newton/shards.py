"""An area's market as `newton` takes it, whole or cut into spans of snapshots for several places.

Only storage, ramps and the like cross such a cut, and they are slots of the border system anyway.
So it changes neither that system nor the iterates.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.methods.border import Guess, Subproblem
from pypsa_ocd.methods.newton.messages import Setting
from pypsa_ocd.solvers.linear.pieces import Pieces, cut
from pypsa_ocd.solvers.programme import Solution
from pypsa_ocd.solvers.standard_form import StandardForm, units

Stages = tuple[np.ndarray, np.ndarray]  # day-ahead, and real-time


@dataclass(frozen=True, eq=False)
class Shard:
    """Some pieces, with the `units` of their rows and columns, and their `border` variables.

    Its shared slots are those variables' quantities, and then its outer rows. Each has a key, by
    which the other places know it, and a `unit`. A quantity's key is its position in the border.
    """

    pieces: Pieces
    units: tuple[np.ndarray, np.ndarray]
    border: Stages
    keys: Stages
    unit: Stages
    guess: Guess | None


class Division:
    """Stays with an area, hands out its shards, and joins their solutions."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._form, self._border = StandardForm(subproblem.programme), subproblem.border
        self._guess = subproblem.guess
        self._taken: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def shards(self, area: str, setting: Setting, home: int, places: int) -> dict[int, Shard]:
        """Return the shards by place."""
        pieces, found = cut(self._form.programme), {}
        programme, areas = pieces.programme, list(setting.stagger or [area])
        self._sizes = len(programme.columns), len(programme.rows)
        row_unit, column_unit = units(programme, setting.power)
        guess = self._guess
        known = pieces.extend(self._form.extend(guess.solution)) if guess else None
        stagger = setting.stagger[area] if setting.stagger and pieces.count > 1 else None
        for place, span in _spans(pieces.count, stagger, home, places):
            part, rows, columns = pieces.during(span)
            self._taken[place] = rows, columns
            stages = []
            for stage in range(2):
                variables = self._border[:, stage : stage + 1].ravel()
                own = np.flatnonzero(np.isin(variables, columns))
                outer = rows[part.outer & (part.programme.rows.real_time == stage)]
                of_rows = setting.count + areas.index(area) + len(areas) * outer
                stages.append(
                    (
                        columns.searchsorted(variables[own]),
                        np.r_[setting.positions[area][own], of_rows],
                        np.r_[setting.units[area][own], row_unit[outer]],
                    )
                )
            border, keys, unit = zip(*stages, strict=True)
            start = None
            if guess and known:
                start = Guess(Solution(known.values[columns], known.duals[rows]), guess.barrier)
            own_units = row_unit[rows], column_unit[columns]
            found[place] = Shard(part, own_units, border, keys, unit, start)
        return found

    def join(self, parts: Mapping[int, Solution]) -> Solution:
        """Return the area's solution, from those of its shards."""
        width = next(iter(parts.values())).values.shape[1]
        whole = Solution(*(np.empty((size, width)) for size in self._sizes))
        for place, (rows, columns) in self._taken.items():
            whole.values[columns], whole.duals[rows] = parts[place].values, parts[place].duals
        return self._form.restore(whole)


def _spans(
    length: int, stagger: float | None, home: int, places: int
) -> Iterator[tuple[int, range]]:
    """Line all areas' pieces up by snapshot, and give each place an equal stretch of that line."""
    if stagger is None:
        yield home, range(length)
        return
    place = ((np.arange(length) + stagger) * places / length).astype(int)
    for own, first, count in zip(
        *np.unique(place, return_index=True, return_counts=True), strict=True
    ):
        yield int(own), range(first, first + count)
