"""The hooks of transmission losses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.losses.loop import ExpectedLossLoop
from pypsa_ocd.extensions.losses.rows import define_losses, loss_findings, read_losses
from pypsa_ocd.extensions.losses.settings import LossesSettings
from pypsa_ocd.extensions.losses.tables import LOSSES, burnt_power, check_losses, loss_costs
from pypsa_ocd.model.model import MarketModel
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.results.verification.violations import Checks
from pypsa_ocd.viz.report.tables import ReportPart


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

    def join_stages(self, planned: Records, balanced: Records) -> Records:
        """Keep what the schedule burnt. The surplus is that of real time."""
        return {LOSSES: pd.concat([planned[LOSSES].assign(surplus=0.0), balanced[LOSSES]])}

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
