"""Where markets are built, for one area or for several at once, and their solutions gathered."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pypsa_ocd.areas.terms import state_terms
from pypsa_ocd.execution.blocks import Block, split_market
from pypsa_ocd.inputs.case import Case
from pypsa_ocd.market.building import build_market
from pypsa_ocd.results.outcome import Outcome, Records, join_outcomes, join_records, read_outcome
from pypsa_ocd.security.records import standing_records
from pypsa_ocd.security.sentry import Sentry
from pypsa_ocd.solvers.programme import Solution

# PyPSA takes a second to build any model, so uncoupled snapshots are built many at a time. This
# caps their variables, with a stage of PyPSA's own model counting as ten of the market's.
_WINDOW_VARIABLES, _PYPSA_WEIGHT = 1_000_000, 10


class Workshop:
    """Builds all areas of a case in one call to PyPSA, and hands each its own blocks."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.terms = state_terms(case)
        self._turns: Iterator[list[Block]] | None = None
        self._waiting: dict[str, Block] = {}
        self._outcomes: list[Outcome] = []
        self._sentries: list[Sentry] = []
        self._records: dict[tuple[str, range], Records] = {}

    def post_sentry(self, area: str, discreet: bool) -> Sentry | None:
        """Return an area's side of security, if the market has any."""
        if self.case.rules.security is None:
            return None
        self._sentries.append(Sentry(self.case, area, discreet))
        return self._sentries[-1]

    def next_block(self, area: str, coupled: bool, big_m: Mapping[str, float]) -> Block:
        """Return an area's next block; all areas must have settled their last."""
        self._turns = self._turns or self._each_turn(coupled, big_m)
        if not self._waiting:
            self._waiting = dict(zip(self.terms, next(self._turns), strict=True))
        return self._waiting.pop(area)

    def accept(self, area: str, block: Block, found: Solution, records: Records) -> None:
        """Take a block's solution, in place of any earlier one."""
        bounds, values = block.programme.columns, found.values[: len(block.columns)]
        self._solution.values[block.columns] = values.clip(bounds.lower, bounds.upper)
        self._solution.duals[block.rows] = found.duals[: len(block.rows)]
        self._records[area, block.snapshots] = records

    def hand_over(self) -> list[Outcome]:
        """Return the results of all areas, to the first who asks."""
        assert self._turns is not None
        next(self._turns, None)
        outcomes, self._outcomes = self._outcomes, []
        if not outcomes:
            return []
        whole = join_outcomes(outcomes, axis=0)
        records = join_records([whole.records, *map(standing_records, self._sentries)])
        return [replace(whole, records=records)]

    def _each_turn(self, coupled: bool, big_m: Mapping[str, float]) -> Iterator[list[Block]]:
        case, snapshots = self.case, self.case.network.snapshots
        size = sum(own.size.variables for own in self.terms.values())
        size *= len(case.uncertainty) + _PYPSA_WEIGHT
        length = len(snapshots) if coupled else max(_WINDOW_VARIABLES // size, 1)
        for first in range(0, len(snapshots), length):
            whole = length >= len(snapshots)
            market = build_market(
                case if whole else case.during(snapshots[first : first + length]), big_m
            )
            programme, self._records = market.model.programme, {}
            shapes = (
                (len(r), max(programme.scenarios, 1)) for r in (programme.columns, programme.rows)
            )
            self._solution = Solution(*map(np.zeros, shapes))
            yield from split_market(market, coupled)
            records = join_records(self._records.values())
            self._outcomes.append(read_outcome(market, self._solution, records))
