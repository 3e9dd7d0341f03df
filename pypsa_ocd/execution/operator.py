"""An area at work: it builds its market, serves a method, and keeps its results."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pypsa_ocd.areas.files import read_area
from pypsa_ocd.areas.terms import Terms, state_terms
from pypsa_ocd.execution.blocks import Block, split_market
from pypsa_ocd.execution.shortfall import Shortfall, check_bounds, find_shortfalls, relax
from pypsa_ocd.inputs.case import Case
from pypsa_ocd.inputs.memory import check_memory, variables_per_snapshot
from pypsa_ocd.market.building import build_market
from pypsa_ocd.market.formulation import Market
from pypsa_ocd.methods.border import Declaration
from pypsa_ocd.methods.team import Ask, Side
from pypsa_ocd.results.assembly import assemble
from pypsa_ocd.results.outcome import Outcome, join_outcomes, read_outcome
from pypsa_ocd.results.summary import Account, Record, draw_account
from pypsa_ocd.solvers.programme import Solution

RESULT_FILE = "result.nc"
# PyPSA takes a second to build any model, so uncoupled snapshots are built many at a time. This
# caps their variables, with a stage of PyPSA's own model counting as ten of the market's.
_WINDOW_VARIABLES, _PYPSA_WEIGHT = 1_000_000, 10


@dataclass(frozen=True)
class Plan:
    """To an area: whether anything, in any area, couples the snapshots."""

    coupled: bool


@dataclass(frozen=True)
class Settle:
    """To an area: whether its latest iterate is the result, or else the one that it kept."""

    latest: bool


@dataclass(frozen=True)
class Diagnose:
    """To an area: which iterate of the relaxed market to read, and the least MW that count."""

    latest: bool
    threshold: float


class Operator:
    """Holds an area's case, or the whole grid's.

    Given a folder, it opens it itself, and tells nobody the names of what lies inside the area.
    """

    def __init__(self, area: str, source: Case | Path) -> None:
        self._source = source
        self._discreet = isinstance(source, Path)
        self._case = read_area(source, area) if isinstance(source, Path) else source
        self._outcomes: list[Outcome] = []

    def introduce(self, _: Ask) -> Terms:
        return state_terms(self._case)

    def plan(self, plan: Plan) -> None:
        n = self._case.network
        check_memory(n, len(n.snapshots), len(self._case.uncertainty), plan.coupled)
        self._blocks = self._each_block(plan.coupled)

    def declare(self, _: Ask) -> Declaration:
        """Go on to the next block of snapshots, and list what it shares."""
        self._market, self._block, self._solution = next(self._blocks)
        self._subproblem = self._block.subproblem
        check_bounds(self._market.model, self._block, self._discreet)
        return self._block.declaration

    def open(self, side: type[Side]) -> None:
        self.side = side(self._subproblem)

    def settle(self, settle: Settle) -> None:
        """Take the side's solution as the block's, and make the block's own market current."""
        found, block = self.side.solution(settle.latest), self._block
        bounds = block.subproblem.programme.columns
        self._solution.values[block.columns] = found.values.clip(bounds.lower, bounds.upper)
        self._solution.duals[block.rows] = found.duals
        del self.side

    def relax(self, _: Ask) -> None:
        self._subproblem = relax(self._block.subproblem)

    def diagnose(self, order: Diagnose) -> list[Shortfall]:
        """Report what the relaxed market broke, and go back to the real one."""
        self._subproblem = self._block.subproblem
        values = self.side.solution(order.latest).values
        model = self._market.model
        return find_shortfalls(model, self._block, values, order.threshold, self._discreet)

    def hand_over(self, _: Ask) -> Outcome:
        """Return all results, to a caller who holds the whole network anyway."""
        next(self._blocks, None)
        return join_outcomes(self._outcomes, axis=0)

    def file(self, record: Record) -> Account:
        """Write all results into the area's folder, and return only costs and tie ends."""
        assert isinstance(self._source, Path)
        outcome = self.hand_over(Ask())
        record = record.at(self._case.network.snapshots)
        assemble(self._case, outcome, record).save(self._source / RESULT_FILE)
        return draw_account(self._case, outcome)

    def _each_block(self, coupled: bool) -> Iterator[tuple[Market, Block, Solution]]:
        case, snapshots = self._case, self._case.network.snapshots
        size = variables_per_snapshot(case.network) * (len(case.uncertainty) + _PYPSA_WEIGHT)
        length = len(snapshots) if coupled else max(_WINDOW_VARIABLES // size, 1)
        for first in range(0, len(snapshots), length):
            whole = length >= len(snapshots)
            market = build_market(case if whole else case.during(snapshots[first : first + length]))
            programme = market.model.programme
            shapes = (
                (len(r), max(programme.scenarios, 1)) for r in (programme.columns, programme.rows)
            )
            solution = Solution(*map(np.zeros, shapes))
            for block in split_market(market, coupled):
                yield market, block, solution
            self._outcomes.append(read_outcome(market, solution))
