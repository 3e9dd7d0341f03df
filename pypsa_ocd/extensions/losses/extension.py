"""Clearing twice: a lossless schedule gives the expected losses, which the next one must buy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_ocd.data.case import Case
from pypsa_ocd.engine.agent import AreaExtension, TypicalValues
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.infeasibility import check_bounds
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.losses.rows import (
    define_losses,
    loss_findings,
    loss_variables,
    read_losses,
)
from pypsa_ocd.extensions.losses.settings import LossesSettings
from pypsa_ocd.extensions.losses.tables import LOSSES, burnt_power, check_losses, loss_costs
from pypsa_ocd.methods.run import Run
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.results.verification.violations import Checks
from pypsa_ocd.viz.report.tables import ReportPart

# Of a typical price: what a loss costs beyond its energy, to stay on its curve where that is free.
_SURCHARGE = 1e-5
_BARRIER = 1e-5  # with which the second run starts from the first one's solution


@dataclass(frozen=True)
class LossesExtension(LossesSettings, Extension):
    """Losses hold in real time by their curve, and day-ahead at their expected value."""

    can_extend_model = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "transmission_losses", read_losses(self.transmission_losses))

    def formulate(self, model: MarketModel) -> None:
        define_losses(model, self.transmission_losses)

    def wrap(self, inner: Loop) -> Loop:
        return ExpectedLossLoop(inner)

    def read(self, model: MarketModel, solution: Solution, kept: int) -> Records:
        return {LOSSES: loss_findings(model, solution.values, solution.duals, kept)}

    def warnings(self, case: Case, records: Records) -> list[str]:
        return burnt_power(case, records)

    def settle(self, settlement: Settlement, views: Sequence[StageView]) -> Settlement:
        return replace(settlement, losses=loss_costs(views))

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        total = settlement.losses.sum().round(2) + 0.0
        text = (
            f"The grid loses {total.energy:,.2f} MWh, which cost {total.cost:,.2f}. Of the rent, "
            f"{total.surplus:,.2f} is the surplus from pricing marginal losses."
        )
        assumed = {"Losses": f"Approximated by {self.transmission_losses['mode']}."}
        return ReportPart(assumed, "Transmission losses", [("", text, None)])

    def checks(self) -> Checks:
        return {"loss": (partial(check_losses, self.transmission_losses), "MW")}


@dataclass(frozen=True)
class DayAheadLosses:
    """From an area: whether it has day-ahead losses that are `to_fix`."""

    to_fix: bool


class ExpectedLossLoop(Loop):
    """Solves roughly with day-ahead losses of 0, and then with those that this leads to."""

    def __init__(self, inner: Loop) -> None:
        super().__init__(inner)
        self._areas = self.clearing.areas.attach(AreaLosses)

    def solve(self, request: SolveRequest) -> Run:
        replies = self._areas.call(AreaLosses.start_lossless, self.clearing.typical)
        if not any(reply.to_fix for reply in replies.values()):
            return self.inner.solve(request)
        self.clearing.progress.phase("clearing once for the losses")
        first = self.inner.solve(replace(request, rough=True))
        if not first.is_usable:
            return first
        self._areas.call(AreaLosses.learn_losses)
        return self.inner.solve(replace(request, barrier=_BARRIER)).after(first)


class AreaLosses(AreaExtension):
    """Fixes an area's day-ahead losses."""

    def start_lossless(self, typical: TypicalValues) -> DayAheadLosses:
        block, model = self.agent.built, self.agent.built.market.model
        some = slice(block.snapshots.start, block.snapshots.stop)
        self._losses = [block.local(loss_variables(model, stage)[some]) for stage in model.stages]
        is_free = Stage.REAL_TIME in model.stages and not model.case.variant.held
        self._to_fix, self._price = is_free and bool((self._losses[0] >= 0).any()), typical.price
        self._hold(np.zeros(()))
        return DayAheadLosses(self._to_fix)

    def learn_losses(self) -> None:
        """Hold each day-ahead loss at what the last solution expects in real time."""
        actual = self.agent.solution.values[self._losses[-1]]
        self._hold((actual @ self.agent.built.programme.probabilities).clip(min=0))

    def fix(self, draft: MarketModel) -> None:
        draft.add_costs(self._losses[-1], _SURCHARGE * self._price * draft.weights)
        if self._to_fix:
            draft.set_bounds(self._losses[0], self._expected, self._expected)

    def _hold(self, expected: np.ndarray) -> None:
        self._expected = expected
        self.agent.narrow()
        check_bounds(self.agent.base, self.agent.is_private)
