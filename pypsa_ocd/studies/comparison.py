"""What coordination is worth: the same market under other designs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.clearing import solve_case
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.inputs.advice import advise
from pypsa_ocd.inputs.case import Case, prepare
from pypsa_ocd.inputs.design import Design
from pypsa_ocd.inputs.networks import subset
from pypsa_ocd.inputs.scenarios import Scenarios
from pypsa_ocd.inputs.security import controllable_links
from pypsa_ocd.market.model import Stage
from pypsa_ocd.methods.choice import Method
from pypsa_ocd.results.assembly import assemble
from pypsa_ocd.results.stage_view import StageView

_COLUMNS = ["status", "total_cost", "reserve_up", "reserve_down", "spill", "shed"]


def compare(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame | None = None,
    *,
    areas: str | pd.Series | None = None,
    method: str | Method = "auto",
    snapshots: Sequence[Any] | None = None,
    voll: float = 1000.0,
    electric_carriers: Iterable[str] = (),
    **options: Any,
) -> pd.DataFrame:
    """Tabulate status, cost, mean MW of reserve, and expected MWh of spill and shedding.

    The designs are "isolated" (ties removed), "frozen_ties" and "frozen_converters" (these keep
    their day-ahead flow in real time), "full_coordination" and "perfect_foresight". One that is
    infeasible has that status and no figures. The parameters are those of `clear`.

    With `security`, "preventive_security" or "corrective_security" is full coordination with the
    other kind, and the column `corrective_saves` is the difference. Scenarios are then optional.
    """
    case = prepare(
        network,
        scenarios,
        areas=areas,
        snapshots=snapshots,
        voll=voll,
        electric_carriers=electric_carriers,
        **options,
    )
    security = case.rules.security
    if not len(case.uncertainty) and not security:
        raise InputError("compare() needs scenarios: the designs differ in how they meet them.")
    advise(case)
    n = case.network
    ties = {str(c): pd.Index(own["name"].unique()) for c, own in find_ties(n).groupby("component")}
    apart = subset(n, {c: n.c[c].static.index.difference(names) for c, names in ties.items()})
    designs = {
        "isolated": replace(
            case,
            network=apart,
            uncertainty=case.uncertainty.within(apart),
            rules=case.rules.within(apart),
        ),
        "frozen_ties": replace(case, design=Design(frozen=ties)),
        "frozen_converters": replace(case, design=Design(frozen={"Link": controllable_links(n)})),
        "full_coordination": case,
        "perfect_foresight": replace(case, design=Design(foresight=True)),
    }
    if not len(case.uncertainty):
        designs = {name: designs[name] for name in ("isolated", "full_coordination")}
    if security:
        other = "preventive_security" if security.corrective else "corrective_security"
        rules = replace(case.rules, security=replace(security, corrective=not security.corrective))
        rules.check(n)
        designs[other] = replace(case, rules=rules)
    rows = [_figures(design, method) for design in designs.values()]
    table = pd.DataFrame(rows, pd.Index(designs, name="design"), _COLUMNS)
    if security:
        corrective, preventive = ["full_coordination", other][:: 1 if security.corrective else -1]
        saved = table.total_cost[preventive] - table.total_cost[corrective]
        table["corrective_saves"] = pd.Series({corrective: saved})
    return table


def _figures(case: Case, method: str | Method) -> dict[str, Any]:
    try:
        result = assemble(case, *solve_case(case, method))
    except InfeasibleError:
        return {"status": "infeasible"}
    if not len(case.uncertainty):
        return {"status": result.status, "total_cost": result.total_cost}
    view, hours = StageView(result, Stage.REAL_TIME), case.network.snapshot_weightings.objective
    return {
        "status": result.status,
        "total_cost": result.total_cost,
        "reserve_up": hours @ result.reserves.up.sum(axis=1) / hours.sum(),
        "reserve_down": hours @ result.reserves.down.sum(axis=1) / hours.sum(),
        "spill": view.expected(result.real_time.spill).sum(),
        "shed": view.expected(result.real_time.shed).sum(),
    }
