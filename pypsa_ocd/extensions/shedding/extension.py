"""Load that the schedule leaves unserved, D, stays shed in every scenario: D ≤ shed_s.

So it costs voll once. That row makes the scenarios depend on one more day-ahead variable per load,
which slows `newton`. Each block is therefore tried with D = 0 first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pypsa

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.spans import Span
from pypsa_ocd.engine.agent import AreaExtension, TypicalValues
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.shedding.settings import SheddingSettings
from pypsa_ocd.methods.run import Run
from pypsa_ocd.model.conventions import BALANCE, SHED
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.uncertainty import demand, sheddable_loads
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.results.verification.violations import Checks, Violation, Violations, outside
from pypsa_ocd.viz.report.tables import ReportPart

_ABOVE_VOLL = 1 + 1e-6  # a price that only reaches voll is no reason to shed day-ahead


class SheddingExtension(SheddingSettings, Extension):
    """A scarce hour gets a price of voll, and no longer ends the run."""

    can_extend_model = False  # it adds a term to PyPSA's own balances

    def validate(self, case: Case, given: pypsa.Network) -> Self:
        if self.is_on and case.voll == np.inf:
            raise InputError("day_ahead_shedding needs a finite voll: its cost per MWh.")
        return self

    def formulate(self, model: MarketModel) -> None:
        """0 ≤ D ≤ the load's demand, in every stage. Without scenarios it bears the cost itself."""
        loads = sheddable_loads(model)
        least = [demand(model, stage, loads).min(axis=-1) for stage in model.stages]
        most = (least[0] if model.case.variant.held else np.min(least, axis=0)).clip(min=0)
        cost = model.weights * model.case.voll * (Stage.REAL_TIME not in model.stages)
        shed = model.add_variables(Stage.DAY_AHEAD, SHED, loads.index, 0, most, cost, most > 0)
        model.add_terms(model.constraints[Stage.DAY_AHEAD, BALANCE][loads.bus], [(1.0, shed)])

    def wrap(self, inner: Loop) -> Loop:
        return ScarcityLoop(inner) if inner.clearing.size.scenarios else inner

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        energy = StageView(result, Stage.DAY_AHEAD).energy(result.day_ahead.shed).sum()
        text = f"The schedule may leave load unserved, and leaves {energy:,.2f} MWh."
        return ReportPart({"Day-ahead shedding": text})

    def checks(self) -> Checks:
        return {"day_ahead_shedding": (check_shedding, "MW")}


@dataclass(frozen=True)
class Scarcity:
    """From an area: whether shedding day-ahead `may_pay`."""

    may_pay: bool


class ScarcityLoop(Loop):
    """Allows D once a run without it fails, or has a price above voll."""

    def __init__(self, inner: Loop) -> None:
        super().__init__(inner)
        self._areas = self.clearing.areas.attach(AreaShedding)

    def open(self, span: Span) -> None:
        self._is_allowed = False
        self.inner.open(span)

    def solve(self, request: SolveRequest) -> Run:
        request = replace(request, amend=True)
        if self._is_allowed or self._allow_if(AreaShedding.cannot_tell):
            return self.inner.solve(request)
        first = self.inner.solve(replace(request, tentative=True))
        if first.status.halted:
            return first
        if not first.status.converged:
            self._allow()
        elif not self._allow_if(AreaShedding.has_price_above_voll):
            return first
        self.clearing.progress.phase("clearing again, with load shed day-ahead")
        return self.inner.solve(replace(request, barrier=None)).after(first, "day-ahead shedding")

    def _allow_if(self, question: Callable[["AreaShedding"], Scarcity]) -> bool:
        if any(reply.may_pay for reply in self._areas.call(question).values()):
            self._allow()
        return self._is_allowed

    def _allow(self) -> None:
        self._is_allowed = True
        self._areas.call(AreaShedding.allow_shedding)


class AreaShedding(AreaExtension):
    """Fixes an area's D at 0, or ties it to the scenarios."""

    def open(self) -> None:
        block, self._is_allowed = self.agent.built, False
        self._model, self._period = block.market.model, list(block.snapshots)
        self._loads = self._model.variables[Stage.DAY_AHEAD, SHED].names
        self._scheduled, self._actual = (
            block.local(self._model.variables[stage, SHED][self._loads][self._period])
            for stage in Stage
        )

    def allow_shedding(self) -> None:
        self._is_allowed = True

    def cannot_tell(self) -> Scarcity:
        """Tell whether no trial helps: a MILP solver gives no prices, and a held D is given."""
        return Scarcity(bool(len(self.agent.base.integer) or self._model.case.variant.held))

    def has_price_above_voll(self) -> Scarcity:
        model, block, duals = self._model, self.agent.base, self.agent.solution.duals
        is_own, buses = self._scheduled >= 0, model.n.loads.bus[self._loads]
        rows = (model.constraints[stage, BALANCE][buses][self._period][is_own] for stage in Stage)
        scheduled, actual = (duals[block.rows.searchsorted(labels)] for labels in rows)
        voll = np.broadcast_to(model.weights[self._period] * model.case.voll, is_own.shape)[is_own]
        return Scarcity(bool((scheduled[:, 0] + actual.sum(axis=1) > _ABOVE_VOLL * voll).any()))

    def amend(self, draft: MarketModel, typical: TypicalValues) -> None:
        columns, is_own = draft.programme.columns, self._scheduled >= 0
        if not self._is_allowed:
            draft.set_bounds(self._scheduled, 0.0, 0.0)
        elif self._model.case.variant.held:  # a new scenario may have less demand than that
            most, held = columns.upper[self._actual], columns.lower[self._scheduled].clip(min=0)
            draft.set_bounds(np.where(is_own, self._actual, -1), np.minimum(held, most), most)
        else:
            terms = [(1.0, self._actual), (-1.0, self._scheduled)]
            draft.add_constraints(Stage.REAL_TIME, SHED, self._loads, terms, 0, where=is_own)


def check_shedding(view: StageView) -> Violations:
    """Check that only electric demand is left unserved, and that it stays so in real time."""
    if view.is_real_time:
        scheduled = StageView(view.solved, Stage.DAY_AHEAD).shed()
        yield Violation("Load", view.repeat(scheduled) - view.shed())
    else:
        yield Violation("Load", outside(view.shed(), 0, view.sheddable()))
