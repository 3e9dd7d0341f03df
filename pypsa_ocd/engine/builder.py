"""Where markets are built, for one area or for several at once, and their solutions gathered."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_ocd.areas.terms import state_terms
from pypsa_ocd.data.case import Case
from pypsa_ocd.engine.blocks import MarketBlock, split_market
from pypsa_ocd.engine.solution import (
    CURTAILED,
    MarketSolution,
    Records,
    join_outcomes,
    join_records,
    read_outcome,
)
from pypsa_ocd.extensions.horizon.settings import Span, spans
from pypsa_ocd.extensions.horizon.windows import Relay
from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.records import standing_records
from pypsa_ocd.model.building import build_market
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.optim.programme import Solution

# PyPSA takes a second to build any model, so uncoupled snapshots are built many at a time. This
# caps their variables, with a stage of PyPSA's own model counting as ten of the market's.
_VARIABLES_AT_ONCE, _PYPSA_WEIGHT = 1_000_000, 10


@dataclass(frozen=True, eq=False)
class _BuiltMarket:
    """A market that has been built, and what its blocks have found so far."""

    span: Span
    market: Market
    solution: Solution
    records: dict[tuple[str, range], Records]


class ModelBuilder:
    """Builds all areas of a case in one call to PyPSA, and hands each its own blocks."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.terms = state_terms(case)
        self._turns: Iterator[list[MarketBlock]] | None = None
        self._waiting: dict[str, MarketBlock] = {}
        self._job: _BuiltMarket | None = None
        self._outcomes: list[MarketSolution] = []
        self._sentries: list[AreaSecurity] = []
        self._notes: Records = {}
        self._relay = Relay(case) if case.rules.horizon else None

    def post_sentry(self, area: str, discreet: bool) -> AreaSecurity | None:
        """Return an area's side of security, if the market has any."""
        if self.case.rules.security is None:
            return None
        self._sentries.append(AreaSecurity(self.case, area, discreet))
        return self._sentries[-1]

    def next_block(self, area: str, coupled: bool, big_m: Mapping[str, float]) -> MarketBlock:
        """Return an area's next block; all areas must have settled their last."""
        self._turns = self._turns or self._each_turn(coupled, big_m)
        if not self._waiting:
            self._waiting = dict(zip(self.terms, next(self._turns), strict=True))
        return self._waiting.pop(area)

    def accept(self, area: str, block: MarketBlock, found: Solution, records: Records) -> None:
        """Take a block's solution, in place of any earlier one."""
        assert self._job is not None
        self._job.solution.values[block.columns] = found.values
        self._job.solution.duals[block.rows] = found.duals[: len(block.rows)]
        self._job.records[area, block.snapshots] = records

    def stop_after(self, snapshots: int) -> None:
        """Keep only the windows that cover so many snapshots."""
        if self._job and self._job.span.solved.start >= snapshots:
            self._job = None
        if left := len(self.case.network.snapshots) - snapshots:
            self.case = self.case.during(self.case.network.snapshots[:snapshots])
            self._notes = {CURTAILED: pd.DataFrame({"snapshots": [left]})}

    def hand_over(self) -> list[MarketSolution]:
        """Return the results of all areas, to the first who asks."""
        self._finish()
        outcomes, self._outcomes = self._outcomes, []
        if not outcomes:
            return []
        whole = join_outcomes(outcomes, axis=0)
        records = join_records([whole.records, self._notes, *map(standing_records, self._sentries)])
        return [replace(whole, records=records)]

    def _each_turn(self, coupled: bool, big_m: Mapping[str, float]) -> Iterator[list[MarketBlock]]:
        case, count = self.case, len(self.case.network.snapshots)
        size = sum(own.size.variables for own in self.terms.values())
        size *= len(case.uncertainty) + _PYPSA_WEIGHT
        length = case.rules.horizon or (count if coupled else max(_VARIABLES_AT_ONCE // size, 1))
        for span in spans(count, length, case.rules.overlap):
            self._finish()
            self._job = self._build(span, big_m)
            yield from split_market(self._job.market, coupled)

    def _build(self, span: Span, big_m: Mapping[str, float]) -> _BuiltMarket:
        case, snapshots = self.case, self.case.network.snapshots
        if self._relay:
            case = self._relay.case(span)
        elif len(span.solved) < len(snapshots):
            case = case.during(snapshots[span.solved])
        market = build_market(case, big_m)
        own = market.model.programme
        zeros = (np.zeros((len(r), max(own.scenarios, 1))) for r in (own.columns, own.rows))
        return _BuiltMarket(span, market, Solution(*zeros), {})

    def _finish(self) -> None:
        job, self._job = self._job, None
        if job:
            noted = self._relay.note(job.market.model, job.solution.values) if self._relay else {}
            records = join_records([*job.records.values(), noted])
            self._outcomes.append(read_outcome(job.market, job.solution, records))
