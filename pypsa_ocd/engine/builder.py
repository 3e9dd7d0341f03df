"""Building the markets of one or more areas, and gathering their solutions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_ocd.areas.terms import area_terms
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.spans import Span
from pypsa_ocd.engine.blocks import MarketBlock, split_market
from pypsa_ocd.engine.duals import DualInputs
from pypsa_ocd.engine.solution import (
    TRUNCATED,
    MarketSolution,
    Records,
    join_records,
    join_solutions,
    read_solution,
)
from pypsa_ocd.model.building import build_market
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.optim.programme import Solution

# PyPSA takes a second to build any model, so uncoupled snapshots are built many at a time. This
# caps their variables, with a stage of PyPSA's own model counting as ten of the market's.
_VARIABLES_AT_ONCE, _PYPSA_WEIGHT = 1_000_000, 10


@dataclass(frozen=True)
class BuildPlan:
    """To an area: whether anything couples the snapshots, and any big-M by component."""

    coupled: bool
    big_m: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class _BuiltMarket:
    """A market, and the solutions and records of its blocks so far."""

    span: Span
    market: Market
    solution: Solution
    dual_inputs: DualInputs
    records: dict[tuple[str, range], Records]


class ModelBuilder:
    """Builds all areas of a case in one call to PyPSA, and hands each area its own blocks."""

    def __init__(self, case: Case) -> None:
        self.case, self.terms = case, area_terms(case)
        self._blocks: Iterator[list[MarketBlock]] | None = None
        self._waiting: dict[str, MarketBlock] = {}
        self._built: _BuiltMarket | None = None
        self._solved: list[MarketSolution] = []
        self._notes: Records = {}

    def next_block(self, area: str, plan: BuildPlan) -> MarketBlock:
        """Return an area's next block. All areas must be done with their last."""
        self._blocks = self._blocks or self._all_blocks(plan)
        if not self._waiting:
            self._waiting = dict(zip(self.terms, next(self._blocks), strict=True))
        return self._waiting.pop(area)

    def accept(self, area: str, block: MarketBlock, found: Solution, records: Records) -> None:
        """Take a block's solution, in place of any earlier one."""
        assert self._built is not None
        self._built.solution.values[block.columns] = found.values
        self._built.solution.duals[block.rows] = found.duals[: len(block.rows)]
        self._built.records[area, block.snapshots] = records

    def note_duals(
        self, built: MarketBlock, solved: MarketBlock, gradient: np.ndarray, *typical: float
    ) -> None:
        """Note what the shadow prices need of an accepted block, which may have lost rows."""
        assert self._built is not None
        inputs = self._built.dual_inputs
        inputs.is_solved[built.rows], inputs.is_solved[solved.rows] = False, True
        self._built.solution.duals[built.rows[~inputs.is_solved[built.rows]]] = 0.0
        inputs.gradient[solved.columns], (inputs.power, inputs.price) = gradient, typical

    def truncate(self, snapshots: int) -> None:
        """Keep only the results of so many snapshots."""
        if self._built and self._built.span.solved.start >= snapshots:
            self._built = None
        if left := len(self.case.network.snapshots) - snapshots:
            self.case = self.case.during(self.case.network.snapshots[:snapshots])
            self._notes = {TRUNCATED: pd.DataFrame({"snapshots": [left]})}

    def hand_over(self) -> list[MarketSolution]:
        """Return the results of all areas, to the first that asks."""
        self._read_built()
        solved, self._solved = self._solved, []
        if not solved:
            return []
        whole = join_solutions(solved, axis=0)
        return [replace(whole, records=whole.records | self._notes)]

    def _all_blocks(self, plan: BuildPlan) -> Iterator[list[MarketBlock]]:
        case, count = self.case, len(self.case.network.snapshots)
        size = sum(terms.size.variables for terms in self.terms.values())
        size *= len(case.uncertainty) + _PYPSA_WEIGHT
        length = count if plan.coupled else max(_VARIABLES_AT_ONCE // size, 1)
        for span in case.options.spans(count, length):
            self._read_built()
            self._built = self._build(span, plan.big_m)
            yield from split_market(self._built.market, plan.coupled)

    def _build(self, span: Span, big_m: Mapping[str, float]) -> _BuiltMarket:
        case, snapshots = self.case, self.case.network.snapshots
        if case.options.window or len(span.solved) < len(snapshots):
            case = case.during(snapshots[span.solved])
        for extension in case.options:
            case = extension.for_window(case, span, self._solved)
        market = build_market(case, big_m)
        whole = market.model.programme
        zeros = (np.zeros((len(r), max(whole.scenarios, 1))) for r in (whole.columns, whole.rows))
        solution = Solution(*zeros)
        inputs = DualInputs(np.zeros_like(solution.values), np.zeros(len(whole.rows), bool))
        return _BuiltMarket(span, market, solution, inputs, {})

    def _read_built(self) -> None:
        built, self._built = self._built, None
        if built:
            records = join_records(built.records.values())
            self._solved.append(
                read_solution(
                    built.market, built.solution, built.dual_inputs, records, built.span.kept
                )
            )
