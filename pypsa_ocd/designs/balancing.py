"""Balancing: the real-time stage of some scenarios, under a result's day-ahead decisions."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from pypsa_ocd.data.components import BRANCHES, CAPACITY
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty
from pypsa_ocd.designs.redispatch import KIND
from pypsa_ocd.designs.steps import ClearCase
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.methods.run import Status
from pypsa_ocd.model.conventions import power_variable
from pypsa_ocd.results.stage_view import of_component
from pypsa_ocd.results.summary import costs_by_area
from pypsa_ocd.results.tables import ResultData, context_of, reserves_by_component

_ROUNDING = 1e-5  # MW by which a solver's schedule may miss its constraints


def balance(
    result: ResultData, uncertainty: Uncertainty, clear: ClearCase, voll: float
) -> ResultData:
    """Return the result with these scenarios as its real-time stage, and with their costs."""
    context = context_of(result)
    case = context.case
    case = replace(
        case,
        uncertainty=uncertainty,
        voll=voll,
        variant=replace(case.variant, held=decisions(result)),
        options=case.options.map(lambda extension: extension.for_evaluation(context)),
    )
    # Rounding and the mismatch between areas must not make a feasible decision look infeasible.
    # The solver uses all the leeway that it gets, so each is tried only if a narrower one fails.
    mismatch = result.converged * float(result.ties.worst_mismatch.sum())
    tolerances = {max(_ROUNDING, extension.schedule_tolerance) for extension in case.options}
    for tolerance in sorted(tolerances | {_ROUNDING}):
        with suppress(InfeasibleError):
            # A shortfall too small for a diagnosis still makes the solver stall.
            if (balanced := clear(case)).status != Status.STALLED:
                return _with_day_ahead(balanced, result)
        case = replace(case, variant=replace(case.variant, leeway=tolerance + mismatch))
    return _with_day_ahead(clear(case), result)


def decisions(result: ResultData) -> dict[str, pd.DataFrame]:
    """Return the day-ahead values by the names of the market's variables."""
    day_ahead, capacities = result.day_ahead, result.capacities.to_frame().T
    held = {"Generator-p": day_ahead.dispatch, "Store-p": of_component(day_ahead.storage, "Store")}
    held |= {power_variable(c): of_component(day_ahead.flows, c) for c in BRANCHES}
    held |= {f"{c}-{size}": of_component(capacities, c) for c, size in CAPACITY.items()}
    for component, tables in reserves_by_component(result).items():
        held |= {f"{component}-reserve_{way}": table for way, table in tables.items()}
    return held | day_ahead.details


def _with_day_ahead(balanced: ResultData, planned: ResultData) -> ResultData:
    """Put back the day-ahead stage as it was cleared, with its prices and its options."""
    context, before = context_of(balanced), context_of(planned)
    case, records = replace(context.case, options=before.case.options), dict(context.records)
    for extension in case.options:
        records |= extension.join_stages(before.records, context.records)
    charges = before.asset_costs[before.asset_costs.index.get_level_values("kind") == KIND]
    asset_costs = pd.concat([context.asset_costs, charges])
    return replace(
        balanced,
        status=balanced.status if planned.converged else planned.status,
        costs=costs_by_area(case, asset_costs),
        objective=balanced.objective + charges.sum(),
        day_ahead=replace(planned.day_ahead, shadow_prices=balanced.day_ahead.shadow_prices),
        reserves=planned.reserves,
        _context=replace(context, case=case, asset_costs=asset_costs, records=records),
    )
