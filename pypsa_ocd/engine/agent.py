"""An area at work: it builds its market, offers it to a method, and keeps its results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from pypsa_ocd.areas.files import read_area
from pypsa_ocd.areas.terms import AreaTerms
from pypsa_ocd.data.big_m import BigMInputs, big_m_inputs
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.options import Options
from pypsa_ocd.engine.blocks import MarketBlock
from pypsa_ocd.engine.builder import BuildPlan, ModelBuilder
from pypsa_ocd.engine.infeasibility import (
    DiagnosticForm,
    Shortfall,
    UnboundedRay,
    can_gain_without_end,
    check_bounds,
    describe_ray,
    find_shortfalls,
    recast,
)
from pypsa_ocd.engine.solution import MarketSolution, Records, join_records
from pypsa_ocd.methods.border import BorderDeclaration, Subproblem
from pypsa_ocd.model.model import MarketModel
from pypsa_ocd.optim.presolve import onto_bounds
from pypsa_ocd.optim.problem import WarmStart
from pypsa_ocd.optim.programme import Programme, Solution
from pypsa_ocd.optim.scales import Scales

Sources = Mapping[str, Case | Path]


@dataclass(frozen=True, eq=False)
class BorderOrigin:
    """To an area: its equal share of each border quantity's total, and which are `unshared`."""

    origin: np.ndarray
    unshared: np.ndarray


@dataclass(frozen=True)
class TypicalValues:
    """To an area: a typical MW and a typical price per MWh of the whole market."""

    power: float
    price: float


@dataclass(frozen=True)
class FormRequest:
    """To an area: which diagnostic form of its market to offer, and a typical MW."""

    form: DiagnosticForm
    power: float


@dataclass(frozen=True)
class UnboundedCheck:
    """From an area: whether variables `exist` that earn money and have no bound."""

    exist: bool


@dataclass(frozen=True)
class WarmStartBarrier:
    """To an area: the `barrier` with which to start from its last solution, or None for afresh."""

    barrier: float | None


@dataclass(frozen=True)
class Acceptance:
    """To an area: its last solution stands. A typical `power` and `price` tell what is noise."""

    power: float
    price: float


@dataclass(frozen=True)
class Truncation:
    """To an area: the clearing ends early, with a result for so many snapshots."""

    snapshots: int


@dataclass(frozen=True)
class NoiseThreshold:
    """To an area: the least MW that count in the solution of a diagnostic form."""

    threshold: float


class AreaExtension:
    """An extension's own object at an area. `Executor.attach` makes it beside the `agent`."""

    def __init__(self, agent: "AreaAgent") -> None:
        self.agent = agent
        agent.extensions.insert(0, self)  # inner loops are made first

    def open(self) -> None:
        """Turn to the agent's next block."""

    def fix(self, draft: MarketModel) -> None:
        """Change bounds and costs of the block as it was built, whenever the agent narrows it."""

    def amend(self, draft: MarketModel, typical: TypicalValues) -> None:
        """Add variables and rows to the narrowed block, before a run that asks for that."""

    def reweight(self, probabilities: np.ndarray) -> np.ndarray:
        """Return what each scenario weighs in the prices of the agent's solution."""
        return probabilities

    def findings(self, order: Acceptance) -> Records:
        """Return the records to keep with the agent's solution."""
        return {}


class AreaAgent:
    """Stands for an area, or for the whole grid.

    Its block of snapshots has three forms: as `built`, the `base` after extensions have fixed
    variables, and `amended` with their further rows. A method solves the `block` that is on offer,
    and hands back an `iterate`. The best run's becomes the `solution`.

    An agent with a `folder` is private: it tells nobody the names of what lies inside its area.
    """

    block: Subproblem
    iterate: Solution
    solution: Solution
    _restore: Callable[[Solution], Solution] | None

    def __init__(self, area: str, builder: ModelBuilder, folder: Path | None = None) -> None:
        self.area, self.builder, self.folder = area, builder, folder
        self.is_private = folder is not None
        self.extensions: list[AreaExtension] = []

    def state_terms(self) -> AreaTerms:
        return self.builder.terms[self.area]

    def state_big_m(self) -> BigMInputs:
        return big_m_inputs(self.builder.case, self.area)

    def declare(self, plan: BuildPlan) -> BorderDeclaration:
        """Go on to the next block of snapshots, and list what it shares."""
        self.built = self.base = self.builder.next_block(self.area, plan)
        check_bounds(self.built, self.is_private)
        for extension in self.extensions:
            extension.open()
        return self._offer(self.built)

    def count_from(self, order: BorderOrigin) -> BorderDeclaration:
        self.built = self.base = self.built.counted_from(order.origin, order.unshared)
        return self._offer(self.built)

    def narrow(self) -> None:
        """Make the base anew, with all that the extensions now fix."""
        draft = self.built.draft()
        for extension in self.extensions:
            extension.fix(draft)
        self.base = self.built.narrowed(draft)
        self._offer(self.base)

    def draft_amendments(self, typical: TypicalValues) -> MarketModel:
        """Return the base with all that the extensions now add."""
        draft = self.base.draft()
        for extension in self.extensions:
            extension.amend(draft, typical)
        return draft

    def amend(self, typical: TypicalValues) -> BorderDeclaration:
        return self._offer(self.base.amended(self.draft_amendments(typical)))

    def set_warm_start(self, order: WarmStartBarrier) -> None:
        """Let the next run start from the last solution, or from nothing."""
        start = None
        if order.barrier:
            guess = self.amended.carried_over(self.solution, self._identities)
            start = WarmStart(guess, order.barrier)
        self.block = replace(self.block, start=start)

    def offer_instead(self, block: Subproblem, restore: Callable[[Solution], Solution]) -> None:
        """Offer another programme, whose solutions `restore` turns into the amended block's."""
        self.block, self._restore = block, restore

    def receive(self, iterate: Solution) -> None:
        self.iterate = self._restore(iterate) if self._restore else iterate

    def adopt_iterate(self) -> None:
        """Make the iterate of the run that has just ended the solution."""
        self.solution, self._identities = self.iterate, self.amended.identities

    @property
    def probabilities(self) -> np.ndarray:
        """What each scenario weighs in the prices of the solution."""
        probabilities = self.base.programme.probabilities
        for extension in self.extensions:
            probabilities = extension.reweight(probabilities)
        return probabilities

    def accept_solution(self, order: Acceptance) -> None:
        """Make the solution the block's result."""
        records = join_records(extension.findings(order) for extension in self.extensions)
        values = self.solution.values[: len(self.base.columns)]
        values = onto_bounds(self.base.programme, values, order.power) + self.base.origin
        found, typical = replace(self.solution, values=values), (order.power, order.price)
        self.builder.accept(self.area, self.base, found, records)
        self.builder.note_duals(self.built, self.base, self._base_gradient(), *typical)

    def truncate(self, order: Truncation) -> None:
        self.builder.truncate(order.snapshots)

    def hand_over(self) -> list[MarketSolution]:
        return self.builder.hand_over()

    def offer_diagnostic(self, order: FormRequest) -> BorderDeclaration:
        """Offer a diagnostic form of the block."""
        is_plain = order.form in (DiagnosticForm.RELAXED, DiagnosticForm.DIRECTIONS)
        block = self.base if is_plain else self.amended
        return self.offer_form(
            block, recast(block.subproblem, order.form, order.power), order.power
        )

    def offer_form(self, block: MarketBlock, form: Programme, power: float) -> BorderDeclaration:
        """Offer another programme with a block's rows and border, given a typical MW."""
        self.block = replace(block.subproblem, programme=form)
        scales = replace(Scales.of(form, block.balances), rhs=power)
        return replace(block.declaration, scales=scales)

    def shortfalls(self, order: NoiseThreshold) -> list[Shortfall]:
        return find_shortfalls(self.base, self.iterate.values, order.threshold, self.is_private)

    def check_unbounded(self) -> UnboundedCheck:
        return UnboundedCheck(can_gain_without_end(self.base.programme))

    def describe_ray(self, order: NoiseThreshold) -> UnboundedRay:
        return describe_ray(self.base, self.iterate.values, order.threshold, self.is_private)

    def _base_gradient(self) -> np.ndarray:
        """Return the objective's gradient on the base, less what the added rows account for."""
        programme, duals = self.amended.programme, self.solution.duals
        added = programme.entries[programme.entries.row >= len(self.base.rows)]
        paid = replace(programme, entries=added).dual_activity(duals)
        return (programme.gradient(self.solution.values) - paid)[: len(self.base.columns)]

    def _offer(self, block: MarketBlock) -> BorderDeclaration:
        self.amended, self.block, self._restore = block, block.subproblem, None
        return block.declaration


def make_agents(sources: Sources, defaults: Options) -> dict[str, AreaAgent]:
    """Return an agent per area. Those that are given the same case share a builder."""
    builder_of, agents = cache(ModelBuilder), {}
    for area, source in sources.items():
        if isinstance(source, Path):
            agents[area] = AreaAgent(area, ModelBuilder(read_area(source, area, defaults)), source)
        else:
            agents[area] = AreaAgent(area, builder_of(source))
    return agents
