"""Integer commitment: its loop, its make-whole payments and its check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import COMMITTABLE, active
from pypsa_ocd.data.snapshots import round_relaxed_status
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import listed
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.commitment.area import AreaCommitment
from pypsa_ocd.extensions.commitment.clearings import Clearings
from pypsa_ocd.extensions.commitment.search import by_heuristics, by_solver
from pypsa_ocd.extensions.commitment.settings import CommitmentSettings
from pypsa_ocd.methods.run import Run
from pypsa_ocd.results.settlement import Settlement, served_energy, with_payments
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.summary import worst_gap
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.results.verification.violations import Checks, Violation, Violations
from pypsa_ocd.viz.report.tables import ReportPart


class CommitmentExtension(CommitmentSettings, Extension):
    """Prices are those of the market with all statuses fixed."""

    can_extend_model = False

    def advise(self, case: Case) -> str | None:
        units = (active(case.network, component) for component in COMMITTABLE)
        names = [name for table in units for name in table.index[table.committable]]
        if self.is_on or not names:
            return None
        return (
            f"The commitment of committable units ({listed(names)}) is linearised: their status "
            "may lie between 0 and 1, as with linearized_unit_commitment=True. For units that are "
            "on or off, pass commitment='integer' (--commitment integer)."
        )

    def before_build(self, n: pypsa.Network, keywords: dict[str, Any]) -> None:
        """Take PyPSA's rows for integers. Only those are a true relaxation, and give a bound."""
        keywords["linearized_unit_commitment"] = False
        round_relaxed_status(n)

    def wrap(self, inner: Loop) -> Loop:
        return CommitmentLoop(inner)

    def settle(self, settlement: Settlement, views: Sequence[StageView]) -> Settlement:
        """Lift each unit's loss to zero, and have the loads pay for that by their energy."""
        owed = (-settlement.participants.profit).clip(lower=0).drop("Load", errors="ignore")
        served = served_energy(views[-1])
        uplift = pd.concat({"Load": 0.0 - owed.sum() * (served / (served.sum() or 1.0))})
        return with_payments(settlement, make_whole=owed, uplift=uplift)

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        assert result.gap is not None
        gap = worst_gap(result.gap)
        text = (
            f"Units are on or off. No commitment is more than {gap:.2%} cheaper. "
            "Prices are those with all statuses fixed, and loads make up each unit's loss."
        )
        return ReportPart({"Commitment": text})

    def checks(self) -> Checks:
        return {"commitment": (check_commitment, "p.u.")}


class CommitmentLoop(Loop):
    """Finds integer statuses: by a MILP solver if the method is central, and else by heuristics."""

    def __init__(self, inner: Loop) -> None:
        super().__init__(inner)
        self._areas = self.clearing.areas.attach(AreaCommitment)

    def solve(self, request: SolveRequest) -> Run:
        units = self._areas.call(AreaCommitment.choices).values()
        clearings = Clearings(self.inner, self._areas, request.provisional)
        if not any(area.statuses for area in units):
            run = clearings.solve_relaxed(request)
            run.bound = run.cost if run.status.converged else -np.inf
            return run
        if request.statuses_fixed:
            return clearings.solve_fixed(request)
        if request.rough:
            return clearings.relax(request)
        self.clearing.progress.phase("looking for an integer commitment")
        is_milp = self.clearing.methods[0].is_central and all(area.linear for area in units)
        return by_solver(clearings) if is_milp else by_heuristics(clearings)


def check_commitment(view: StageView) -> Violations:
    """Check that statuses are 0 or 1, that starts and stops follow them, and the minimum times."""
    details = view.tables.details
    for component in () if view.is_real_time else COMMITTABLE:
        if (status := details.get(f"{component}-status")) is None:
            continue
        units = view.n.c[component].static.loc[status.columns]
        yield Violation(f"Status of {component}", (status - status.round().clip(0, 1)).abs())
        is_on = (units.up_time_before > 0) & (units.down_time_before == 0)
        serves = view.in_service(component)[status.columns].to_numpy()
        change = np.diff(status, axis=0, prepend=is_on.to_numpy(float)[None]) * serves
        for attr, sign in (("start_up", 1), ("shut_down", -1)):
            missed = (sign * change).clip(0) - details[f"{component}-{attr}"][status.columns]
            yield Violation(f"{attr} of {component}", missed)
        lasted = np.where(is_on, units.up_time_before, units.down_time_before.replace(0, np.inf))
        lasted, early = np.where(serves[0], lasted, np.inf), np.zeros(status.shape)
        for t, switches in enumerate(np.abs(change) > 0.5):
            least = np.where(change[t] < 0, units.min_up_time, units.min_down_time)
            early[t] = np.where(switches, least - lasted, 0).clip(0)
            lasted = np.where(switches, 1, lasted + 1)
        yield Violation(
            f"Minimum time of {component}", pd.DataFrame(early, status.index, status.columns)
        )
