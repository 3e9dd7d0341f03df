"""CVaR of the whole system's cost in real time, as Rockafellar and Uryasev write it."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import CAPACITY, active, series
from pypsa_ocd.engine.agent import Acceptance, AreaAgent, AreaExtension, TypicalValues
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.engine.solution import PROBABILITIES, Records
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.risk.settings import CVaR, RiskSettings
from pypsa_ocd.methods.run import Run
from pypsa_ocd.model.model import BorderVariable, MarketModel, Stage
from pypsa_ocd.optim.programme import Entries
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.tables import ResultContext, ResultData
from pypsa_ocd.viz.report.tables import ReportPart

# The expected cost keeps this weight even at ω = 1, and so breaks ties outside the tail.
_LEAST_WEIGHT = 1e-4
_ONE = pd.Index([""], dtype=object)


class RiskExtension(RiskSettings, Extension):
    """Its rows come last, since they must hold the costs of all other extensions."""

    takes_strata = False  # they would overstate CVaR

    def validate(self, case: Case, given: pypsa.Network) -> Self:
        preference = CVaR(**given.risk_preference) if given.has_risk_preference else None
        if preference and self.risk and preference != self.risk:
            raise InputError(
                f"The network has its own risk preference, {preference}. Give only one."
            )
        if not (risk := self.risk or preference):
            return self
        if not len(case.uncertainty):
            raise InputError("risk weighs scenarios, and this market has none.")
        for component in CAPACITY:
            names = active(case.network, component).index
            squares = series(case.network, component, "marginal_cost_quadratic", 0.0)[names]
            if (is_curved := squares.any()).any():
                raise InputError(
                    f"risk cannot be used with quadratic costs, which {component} "
                    f"{listed(names[is_curved])} has. Set marginal_cost_quadratic to 0, or use "
                    "piecewise costs."
                )
        return replace(self, risk=risk)

    def for_evaluation(self, context: ResultContext) -> Self:
        """Switch it off: with the decisions held, scenarios share no risk."""
        return type(self)()

    def wrap(self, inner: Loop) -> Loop:
        assert self.risk is not None
        areas = inner.clearing.areas
        areas.attach(partial(AreaRisk, self.risk, areas.names))
        return RiskLoop(inner)

    def premium(self, costs: pd.Series, probabilities: np.ndarray) -> float:
        """Return ω (CVaR − E[C])."""
        assert self.risk is not None
        order, share = np.argsort(-costs.to_numpy()), 1 - self.risk.alpha
        tail = np.diff(np.cumsum(probabilities[order]).clip(max=share), prepend=0.0)
        return float(self.risk.omega * (tail / share - probabilities[order]) @ costs.iloc[order])

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        assert self.risk is not None
        text = (
            f"The costliest {1 - self.risk.alpha:.1%} of outcomes weigh {self.risk.omega:.0%}, "
            f"also in prices and payments. That makes the objective {result.objective:,.2f}."
        )
        return ReportPart({"Risk": text})


class RiskLoop(Loop):
    """Has the areas add the rows before each run."""

    def solve(self, request: SolveRequest) -> Run:
        return self.inner.solve(replace(request, amend=True))


class AreaRisk(AreaExtension):
    """One area's part of the rows. The first of all `areas` also holds the value at risk."""

    def __init__(self, risk: CVaR, areas: list[str], agent: AreaAgent) -> None:
        super().__init__(agent)
        self._risk, self._is_alone, self._leads = risk, len(areas) == 1, agent.area == areas[0]
        self._weight = max(1 - risk.omega, _LEAST_WEIGHT)

    def amend(self, draft: MarketModel, typical: TypicalValues) -> None:
        """Replace E[C] by (1 − ω) E[C] + ω (θ + E[e] / (1 − α)), with C_s − θ ≤ e_s and 0 ≤ e_s.

        What costs the same in every scenario needs no place in C. Each area of several holds its
        own part of C to an allowance. The row is in units of a typical cost per MW.
        """
        programme, stage, hours = draft.programme, Stage.REAL_TIME, draft.weights
        if programme.curvature.any():
            raise InputError("risk cannot be used with quadratic costs.")
        unit = typical.price * (float(hours.mean()) or 1.0) * float(np.sqrt(len(hours)))
        later = programme.columns.second_stage.copy()
        # A cost that the market was not built with only breaks ties, and must do so at any ω.
        built = self.agent.built.programme.cost
        later[: len(built)] &= built.any(axis=1)
        paid = np.flatnonzero(later & programme.cost.any(axis=1))
        weighted = np.where(later[:, None], self._weight, 1) * programme.cost
        draft.programme, lower = replace(programme, cost=weighted), -np.inf if self._leads else 0
        row = draft.add_constraints(stage, "Risk-cost", _ONE, [], lower, 0, timed=False)
        draft.add_entries(
            Entries(np.full(len(paid), row.item()), paid, programme.cost[paid] / unit)
        )
        self._row, self._unit = row.item(), unit
        if self._leads:
            cost = (1 - self._weight) * unit
            level = draft.add_variables(Stage.DAY_AHEAD, "Risk-level", _ONE, cost=cost, timed=False)
            cost /= 1 - self._risk.alpha
            excess = draft.add_variables(stage, "Risk-excess", _ONE, 0, cost=cost, timed=False)
            draft.add_terms(row, [(-1.0, level), (-1.0, excess)])
        if not self._is_alone:
            idle, allowance = (
                draft.add_variables(stage, "Risk-allowance", _ONE, -most, most, timed=False)
                for stage, most in zip(Stage, (0.0, np.inf), strict=True)
            )
            draft.add_terms(row, [(-1.0, allowance)])
            columns = np.c_[idle, allowance]
            draft.shared.append(
                BorderVariable(self.agent.area, "limit", "Risk", "cost", "", columns)
            )

    def reweight(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the risk-adjusted probabilities: what each scenario weighs at the margin."""
        tail = (-self.agent.solution.duals[self._row] / self._unit).clip(min=0)
        adjusted = self._weight * probabilities + tail
        if self._weight == _LEAST_WEIGHT:
            adjusted *= tail > _LEAST_WEIGHT * probabilities
        return adjusted / adjusted.sum()

    def findings(self, order: Acceptance) -> Records:
        table = pd.DataFrame({"chance": self.agent.probabilities})
        return {PROBABILITIES: table.rename_axis("scenario").reset_index()}
