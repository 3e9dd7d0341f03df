"""The market, equation by equation. The plugin and every method build it here."""

from dataclasses import dataclass

import numpy as np

from pypsa_ocd.data.case import Case
from pypsa_ocd.errors import InputError
from pypsa_ocd.model.border import define_border
from pypsa_ocd.model.flows import Grid, define_flow_laws, survey_grid
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.naming import describe
from pypsa_ocd.model.reserves import define_reserves, offered_reserves
from pypsa_ocd.model.stages import define_day_ahead_stage, define_real_time_stage
from pypsa_ocd.model.storage import define_storage
from pypsa_ocd.model.template import StageTemplate
from pypsa_ocd.model.uncertainty import (
    define_availability,
    define_demand_and_shedding,
    define_trips,
)
from pypsa_ocd.model.variants import define_frozen_flows, hold_day_ahead


@dataclass(frozen=True, eq=False)
class Market:
    """A formulated market, with what is needed to read its solution."""

    model: MarketModel
    template: StageTemplate
    grid: Grid


def formulate(case: Case, template: StageTemplate) -> Market:
    """Extend the model that PyPSA built for a case."""
    model = MarketModel(case)
    grid = survey_grid(model)

    define_day_ahead_stage(model, template)
    has_real_time = Stage.REAL_TIME in model.stages
    if has_real_time:
        define_real_time_stage(model, template)
    if _has_reserves(model):
        define_reserves(model)
    else:
        model.set_bounds(offered_reserves(model), 0.0, 0.0)
    if has_real_time:
        define_storage(model)
        define_frozen_flows(model)
    for extension in case.options:
        extension.formulate(model)
    for stage in model.stages:
        define_flow_laws(model, grid, stage)
    define_border(model, grid)
    if has_real_time:
        define_demand_and_shedding(model)
        define_availability(model)
        define_trips(model)
        hold_day_ahead(model)

    model.finish()
    _check_numbers(model)
    return Market(model, template, grid)


def _has_reserves(model: MarketModel) -> bool:
    """Tell whether scenarios, an extension or a user's own rows or costs call for reserves."""
    if model.case.variant.foresight:
        return False
    if Stage.REAL_TIME in model.stages or any(e.needs_reserves for e in model.case.options):
        return True
    offered, programme = offered_reserves(model), model.programme
    return bool(np.isin(programme.entries.column, offered).any() or programme.cost[offered].any())


def _check_numbers(model: MarketModel) -> None:
    programme = model.programme
    costs = np.isfinite(programme.cost).all(axis=1) & np.isfinite(programme.curvature).all(axis=1)
    dropped = (np.isinf(programme.rows.lower) & np.isinf(programme.rows.upper)).all(axis=1)
    terms = np.isfinite(programme.entries.value).all(axis=1) | dropped[programme.entries.row]
    for families, bad in (
        (model.variables, np.flatnonzero(~costs)),
        (model.constraints, programme.entries.row[~terms]),
    ):
        for label in bad[:1]:
            _, family, name, _ = families.find(label)
            raise InputError(
                f"A cost or coefficient of {describe(family, [name])} is missing or infinite. "
                "Check that asset's attributes."
            )
