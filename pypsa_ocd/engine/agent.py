"""An area at work: it builds its market, serves a method, and keeps its results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_ocd.areas.files import read_area
from pypsa_ocd.areas.terms import AreaTerms
from pypsa_ocd.data.big_m import BigMInputs, magnitudes
from pypsa_ocd.data.case import Case
from pypsa_ocd.engine.blocks import MarketBlock
from pypsa_ocd.engine.builder import ModelBuilder
from pypsa_ocd.engine.diagnostic_forms import DiagnosticForm, can_gain_without_end, insecure, recast
from pypsa_ocd.engine.shortfall import (
    Shortfall,
    UnboundedRay,
    check_bounds,
    contradicts,
    find_shortfalls,
    find_windfalls,
)
from pypsa_ocd.engine.solution import CHANCES, MarketSolution
from pypsa_ocd.extensions.commitment.area import (
    Choices,
    Chooser,
    FixingResult,
    NonzeroStatuses,
    StatusFixings,
)
from pypsa_ocd.extensions.risk.extension import CvarRow, define_risk
from pypsa_ocd.extensions.security.diagnosis import find_breaches
from pypsa_ocd.extensions.security.messages import (
    AssignedPairs,
    OutageFlows,
    PostOutageViolation,
    ScreeningTolerance,
)
from pypsa_ocd.extensions.security.records import block_records
from pypsa_ocd.methods.border import BorderDeclaration, WarmStart
from pypsa_ocd.methods.messenger import Ask
from pypsa_ocd.optim.presolve import onto_bounds
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.results.assembly import assemble
from pypsa_ocd.results.summary import AreaSummary, RunRecord, draw_account

RESULT_FILE = "result.nc"
_FRICTION = 1e-6  # of a typical price: what a move after an outage costs, to break ties
Sources = Mapping[str, Case | Path]


@dataclass(frozen=True)
class BuildPlan:
    """To an area: whether anything couples the snapshots, and any big-M by component."""

    coupled: bool
    big_m: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class BorderOrigin:
    """To an area: its equal share of each border quantity's total."""

    origin: np.ndarray


@dataclass(frozen=True, eq=False)
class Amendment:
    """To an area: a typical power and price, any duties for security, and who `leads` on risk."""

    power: float
    price: float
    duties: AssignedPairs | None
    leads: str | None


@dataclass(frozen=True)
class FormRequest:
    """To an area: which form of its market to hold, and a typical power."""

    form: DiagnosticForm
    power: float


@dataclass(frozen=True)
class UnboundedCheck:
    """From an area: whether any variable earns money and has no bound."""

    exist: bool


@dataclass(frozen=True)
class WarmStartBarrier:
    """To an area: the `barrier` with which to start from its last solution, or None for afresh."""

    barrier: float | None


@dataclass(frozen=True)
class MoveCharge:
    """From an area: the part of its `cost` that only breaks ties among moves after outages."""

    cost: float


@dataclass(frozen=True)
class Acceptance:
    """To an area: its last solution stands; a typical `power` tells what in it is rounding."""

    power: float


@dataclass(frozen=True)
class Truncation:
    """To an area: the run ends early, with a result for so many snapshots."""

    snapshots: int


@dataclass(frozen=True)
class NoiseThreshold:
    """To an area: the least MW that count in the solution of its recast market."""

    threshold: float


class AreaAgent:
    """Stands for an area, or for the whole grid.

    Given a folder, it opens it itself, and tells nobody the names of what lies inside the area.
    A method gets its `subproblem`, and the iterate that it last showed is `seen`.
    """

    seen: Solution

    def __init__(self, area: str, source: ModelBuilder | Path) -> None:
        self._area, self._source = area, source
        self._discreet = isinstance(source, Path)
        self._workshop = (
            ModelBuilder(read_area(source, area)) if isinstance(source, Path) else source
        )
        self.sentry = self._workshop.post_sentry(area, self._discreet)

    def introduce(self, _: Ask) -> AreaTerms:
        return self._workshop.terms[self._area]

    def disclose(self, _: Ask) -> BigMInputs:
        return magnitudes(self._workshop.case, self._area)

    def declare(self, plan: BuildPlan) -> BorderDeclaration:
        """Go on to the next block of snapshots, and list what it shares."""
        self._base = base = self._workshop.next_block(self._area, plan.coupled, plan.big_m)
        self._order: Amendment | None = None
        self._tail: CvarRow | None = None
        self._found: Solution | None = None
        check_bounds(base, self._discreet)
        if self.sentry:
            self.sentry.watch(base.market, base.snapshots, base.local)
        return self._hold(base)

    def count_from(self, order: BorderOrigin) -> None:
        shifted = self._base.subproblem.counted_from(order.origin).programme
        self._base = replace(self._base, programme=shifted)
        self._hold(self._base)

    def choices(self, _: Ask) -> Choices:
        self._chooser = Chooser(self._base)
        return self._chooser.choices

    def fix(self, order: StatusFixings) -> FixingResult:
        """Hold the block with some of its variables fixed."""
        self._base = self._chooser.fix(order, self._found.values if self._found else None)
        self._hold(self._base)
        return FixingResult(not contradicts(self._base))

    def protest(self, _: Ask) -> None:
        """Raise the error that names a contradiction, if the area has one."""
        check_bounds(self._base, self._discreet)

    def learn_losses(self, _: Ask) -> None:
        self._chooser.learn_losses(self._result.values)

    def fractions(self, _: Ask) -> NonzeroStatuses:
        return self._chooser.fractions(self._result.values)

    def amend(self, order: Amendment) -> BorderDeclaration:
        """Hold the block with what has been added to the market since it was built."""
        self._order, draft, shared = order, self._base.draft(), []
        if self.sentry and order.duties:
            shared += self.sentry.enforce(draft, order.duties, _FRICTION * order.price)
        if draft.case.rules.risk:
            area = None if order.leads is None else self._area
            self._tail = define_risk(draft, order.price, area, leads=area == order.leads)
            shared += self._tail.shared
        return self._hold(self._base.amended(draft, shared))

    def recast(self, order: FormRequest) -> BorderDeclaration:
        """Hold another form of the block's market."""
        block = (
            self._base
            if order.form in (DiagnosticForm.RELAXED, DiagnosticForm.DIRECTIONS)
            else self._block
        )
        own = recast(block.subproblem, order.form, order.power)
        if self.sentry and order.form == DiagnosticForm.INSECURE:
            own = insecure(own, len(block.columns), *self.sentry.rows())
        self.subproblem, scales = own, Scales.of(own.programme, own.balances)
        if order.form == DiagnosticForm.INSECURE:
            scales = replace(scales, price=1.0, dear=1.0)
        return replace(block.declaration, scales=replace(scales, demand=order.power))

    def _hold(self, block: MarketBlock) -> BorderDeclaration:
        self._block, self.subproblem = block, block.subproblem
        return block.declaration

    def settle(self, _: Ask) -> None:
        """Make the iterate that it has seen the run's solution."""
        self._found, self._identities = self.seen, self._block.identities

    def friction(self, _: Ask) -> MoveCharge:
        assert self.sentry is not None
        return MoveCharge(self.sentry.friction(self._result, self._chances))

    def prime(self, order: WarmStartBarrier) -> None:
        """Let the next run start from the last solution, or from nothing."""
        guess = None
        if order.barrier:
            guess = WarmStart(
                self._block.carried_over(self._result, self._identities), order.barrier
            )
        self.subproblem = replace(self.subproblem, guess=guess)

    @property
    def _result(self) -> Solution:
        assert self._found is not None
        return self._found

    @property
    def _chances(self) -> np.ndarray:
        """What each scenario weighs in the last solution."""
        given = self._base.programme.probabilities
        return self._tail.chances(self._result.duals, given) if self._tail else given

    def keep(self, order: Acceptance) -> None:
        """Make the last solution the block's."""
        found, chances, records = self._result, self._chances, {}
        if self._tail:
            records[CHANCES] = pd.DataFrame({"scenario": range(len(chances)), "chance": chances})
        if self.sentry and self._order:
            draft, price = self._base.draft(), self._order.price
            records |= block_records(self.sentry, draft, found, chances, order.power, price)
        values = found.values[: len(self._base.columns)]
        values = onto_bounds(self._base.programme, values, order.power)
        self._workshop.accept(self._area, self._base, replace(found, values=values), records)

    def review(self, order: ScreeningTolerance) -> OutageFlows:
        """Say what its outages interrupt, and what then moves."""
        assert self.sentry is not None
        found = self.seen if order.running else self._result
        return self.sentry.amounts(found, order.tolerance)

    def breaches(self, order: NoiseThreshold) -> list[PostOutageViolation]:
        """Report what its outages break at the least."""
        assert self.sentry is not None
        own, values = self._block.programme, self.seen.values
        missed = np.zeros((len(own.rows), values.shape[1]))
        missed[self.sentry.rows()[0]] = np.subtract(*np.split(values[len(own.columns) :], 2))
        return find_breaches(self.sentry, self._base.draft(), missed, order.threshold)

    def shortfalls(self, order: NoiseThreshold) -> list[Shortfall]:
        """Report what the relaxed market broke."""
        values = self.seen.values
        return find_shortfalls(self._base, values, order.threshold, self._discreet)

    def prospects(self, _: Ask) -> UnboundedCheck:
        return UnboundedCheck(can_gain_without_end(self._base.programme))

    def windfalls(self, order: NoiseThreshold) -> UnboundedRay:
        """Report what earns money along the direction that was found."""
        values = self.seen.values
        return find_windfalls(self._base, values, order.threshold, self._discreet)

    def curtail(self, order: Truncation) -> None:
        self._workshop.stop_after(order.snapshots)

    def hand_over(self, _: Ask) -> list[MarketSolution]:
        """Return its workshop's results, to a caller who holds the whole network anyway."""
        return self._workshop.hand_over()

    def file(self, record: RunRecord) -> AreaSummary:
        """Write all results into the area's folder, and return only costs and tie ends."""
        assert isinstance(self._source, Path)
        case, (outcome,) = self._workshop.case, self._workshop.hand_over()
        assemble(case, outcome, record.at(case.network.snapshots)).save(self._source / RESULT_FILE)
        return draw_account(case, outcome)


def operators(sources: Sources) -> dict[str, AreaAgent]:
    """Return an operator per area. Those that are given the same case share a workshop."""
    cases = {source for source in sources.values() if isinstance(source, Case)}
    workshops: dict[Case | Path, ModelBuilder] = {case: ModelBuilder(case) for case in cases}
    return {
        area: AreaAgent(area, source if isinstance(source, Path) else workshops[source])
        for area, source in sources.items()
    }
