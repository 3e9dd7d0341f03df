"""Shards: the parts of a block that single ranks work on. An unsplit block is one shard."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.optim.ipm.messages import RankSetup
from pypsa_ocd.optim.ipm.partitions import BlockPart, PeriodPartition, ScenarioPartition, Units
from pypsa_ocd.optim.ipm.standard_form import StandardForm, equilibrate
from pypsa_ocd.optim.linalg.pieces import Pieces, cut, piece_count
from pypsa_ocd.optim.problem import Block, WarmStart
from pypsa_ocd.optim.programme import Solution

ByStage = tuple[np.ndarray, np.ndarray]
# Below this share of an equal split, a scenario's barrier would let the iterate hug its bounds.
_LEAST_BARRIER_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Shard:
    """Some pieces of a block. Its *shared rows* are its coupling rows, and then its outer rows."""

    pieces: Pieces
    units: Units
    weights: ByStage  # the factors on μ, in the first stage and in each scenario
    coupled: ByStage  # its column in each coupling row
    keys: ByStage  # a number for each shared row, which is the same on all ranks
    unit: ByStage  # of each shared row
    entries: ByStage  # by (shared row, scenario): the flat index among all coupling rows, or -1
    guess: WarmStart | None


class BlockSplitter:
    """Stays on a block's home rank, makes its shards, and joins their solutions."""

    def __init__(self, name: str, block: Block, setup: RankSetup) -> None:
        if len(block.integer):
            raise ValueError(f"Block '{name}' has integer columns, so it needs an ExternalSolver.")
        self._name, self._setup, self._guess = name, setup, block.start
        self._form, self._coupled = StandardForm(block.programme), block.coupled

    def shards(self, home: int, ranks: int) -> dict[int, Shard]:
        """Return the shards by rank."""
        programme, split = self._form.programme, self._setup.split
        owners = self._owners(home, ranks)
        block, guess, guesses = cut(programme, owners), self._guess, {}
        self._partition: PeriodPartition | ScenarioPartition = (
            ScenarioPartition(programme.scenarios, ranks)
            if split and split.by_scenario
            else PeriodPartition(owners)
        )
        parts = self._partition.split(block, equilibrate(block.programme, self._setup.primal_scale))
        if guess:
            starts = self._partition.scatter(block, block.extend(self._form.extend(guess.solution)))
            guesses = {rank: WarmStart(start, guess.barrier) for rank, start in starts.items()}
        self._form.programme = programme.without_values()  # joining needs no more
        return {rank: self._shard(part, guesses.get(rank), ranks) for rank, part in parts.items()}

    def join(self, parts: Mapping[int, Solution]) -> Solution:
        """Return the block's solution, from those of its shards."""
        return self._form.restore(self._partition.gather(parts))

    def _owners(self, home: int, ranks: int) -> np.ndarray:
        """Return the rank of each piece. All blocks' pieces line up, in equal runs by rank."""
        programme, split = self._form.programme, self._setup.split
        periods = programme.time_index.length if programme.time_index else 1
        sizes = periods, programme.scenarios, int(programme.linking().sum()), self._setup.row_count
        count = piece_count(*sizes, ranks if split else 1)
        if not split or count == 1:
            return np.full(count, home)
        return ((np.arange(count) + split.stagger[self._name]) * ranks / count).astype(int)

    def _shard(self, part: BlockPart, guess: WarmStart | None, ranks: int) -> Shard:
        setup, name, probabilities = self._setup, self._name, self._form.programme.probabilities
        names, count = list(setup.split.stagger) if setup.split else [name], setup.row_count
        # A scenario's barrier is weighted like its costs, so that all are solved equally well.
        least = _LEAST_BARRIER_SHARE / max(len(probabilities), 1)
        weights = np.r_[1.0, probabilities.clip(least)][part.stages] * part.portion
        by_stage = []
        for stage, numbers in enumerate(np.split(part.stages, [1])):
            columns = self._coupled[:, stage : stage + 1].ravel()
            held = np.flatnonzero(np.isin(columns, part.columns))
            outer = part.pieces.outer & (part.pieces.programme.rows.second_stage == stage)
            rows = setup.rows[name][held]
            outer_keys = count * ranks + names.index(name) + len(names) * part.row_ids[outer]
            key = np.r_[rows + count * part.copy, outer_keys]
            unit = np.r_[setup.units[name][held], part.units[0][outer]]
            entry = np.r_[rows[:, None] + count * numbers, np.full((outer.sum(), len(numbers)), -1)]
            by_stage.append((part.columns.searchsorted(columns[held]), key, unit, entry))
        coupled, keys, units, entries = zip(*by_stage, strict=True)
        stage_weights = weights[:1], weights[1:]
        return Shard(part.pieces, part.units, stage_weights, coupled, keys, units, entries, guess)
