"""An area's market as `newton` takes it: whole, or in shards for several places."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.optim.ipm.messages import RankSetup
from pypsa_ocd.optim.ipm.partitions import BlockPart, Partition, PeriodPartition, ScenarioPartition
from pypsa_ocd.optim.ipm.standard_form import StandardForm, units
from pypsa_ocd.optim.linalg.pieces import Pieces, cut
from pypsa_ocd.optim.problem import Block, WarmStart
from pypsa_ocd.optim.programme import Solution

Stages = tuple[np.ndarray, np.ndarray]  # day-ahead, and real-time
# Below this share of an equal split, a scenario's barrier would let the iterate hug its bounds.
_LEAST_BARRIER_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Shard:
    """Some pieces, with the `units` of their rows and columns, and their `border` variables.

    Its shared slots are those variables' quantities, and then its outer rows. Each has a key, by
    which the other places know it, a `unit`, and by scenario its `entries` in the border, or -1.
    `weights` are those of the barrier, day-ahead and in each scenario.
    """

    pieces: Pieces
    units: tuple[np.ndarray, np.ndarray]
    weights: Stages
    border: Stages
    keys: Stages
    unit: Stages
    entries: Stages
    guess: WarmStart | None


class BlockSplitter:
    """Stays with an area, hands out its shards, and joins their solutions."""

    def __init__(self, area: str, block: Block, setting: RankSetup) -> None:
        self._area, self._setting = area, setting
        self._form, self._border = StandardForm(block.programme), block.coupled
        self._guess = block.start

    def shards(self, home: int, places: int) -> dict[int, Shard]:
        """Return the shards by place."""
        whole, guess = cut(self._form.programme), self._guess
        self._parts = self._choose_cut(whole, home, places)
        parts = self._parts.cut(whole, units(whole.programme, self._setting.power))
        guesses = {}
        if guess:
            taken = self._parts.take(whole, whole.extend(self._form.extend(guess.solution)))
            guesses = {place: WarmStart(own, guess.barrier) for place, own in taken.items()}
        return {place: self._shard(own, guesses.get(place), places) for place, own in parts.items()}

    def join(self, parts: Mapping[int, Solution]) -> Solution:
        """Return the area's solution, from those of its shards."""
        return self._form.restore(self._parts.join(parts))

    def _choose_cut(self, whole: Pieces, home: int, places: int) -> Partition:
        """By snapshots, all areas' pieces line up, and each place takes an equal stretch."""
        sharing, length = self._setting.split, whole.count
        if sharing and sharing.by_scenario:
            return ScenarioPartition(whole.programme.scenarios, places)
        if sharing and length > 1:
            times = np.arange(length) + sharing.stagger[self._area]
            return PeriodPartition((times * places / length).astype(int))
        return PeriodPartition(np.full(length, home))

    def _shard(self, part: BlockPart, guess: WarmStart | None, places: int) -> Shard:
        """Each scenario's barrier weighs like its costs, so that all are solved equally well."""
        setting, area, probabilities = self._setting, self._area, self._form.programme.probabilities
        areas = list(setting.split.stagger) if setting.split else [area]
        least = _LEAST_BARRIER_SHARE / max(len(probabilities), 1)
        weights = np.r_[1.0, probabilities.clip(least)][part.stages] * part.portion
        stages = []
        for stage, numbers in enumerate(np.split(part.stages, [1])):
            variables = self._border[:, stage : stage + 1].ravel()
            own = np.flatnonzero(np.isin(variables, part.columns))
            outer = part.pieces.outer & (part.pieces.programme.rows.second_stage == stage)
            positions = setting.positions[area][own]
            of_rows = setting.count * places + areas.index(area) + len(areas) * part.links[outer]
            entries = positions[:, None] + setting.count * numbers
            stages.append(
                (
                    part.columns.searchsorted(variables[own]),
                    np.r_[positions + setting.count * part.copy, of_rows],
                    np.r_[setting.units[area][own], part.units[0][outer]],
                    np.r_[entries, np.full((outer.sum(), len(numbers)), -1)],
                )
            )
        border, keys, unit, entries = zip(*stages, strict=True)
        by_stage = weights[:1], weights[1:]
        return Shard(part.pieces, part.units, by_stage, border, keys, unit, entries, guess)
