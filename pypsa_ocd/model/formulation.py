"""The market, equation by equation. The plugin and every method build it here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_ocd.data.case import Case
from pypsa_ocd.errors import InputError
from pypsa_ocd.model import (
    activation,
    border,
    flows,
    reserves,
    stages,
    storage,
    uncertainty,
    variants,
)
from pypsa_ocd.model.conventions import SHED
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.naming import describe
from pypsa_ocd.model.template import StageTemplate


@dataclass(frozen=True, eq=False)
class Market:
    """A formulated market, with what is needed to read its solution."""

    model: MarketModel
    template: StageTemplate
    grid: flows.Grid

    @cached_property
    def schedule_costs(self) -> tuple[np.ndarray, np.ndarray]:
        """The cost and the curvature of each day-ahead variable, if the schedule were operated."""
        model, source = self.model, self.template.programme
        cost, curvature = np.zeros((2, len(model.programme.columns) + 1))
        cost[: len(source.cost)] = source.cost[:, 0]
        curvature[: len(source.cost)] = source.curvature[:, 0]
        if (shed := model.variables[Stage.DAY_AHEAD, SHED].labels).size:
            cost[shed] = model.weights * model.case.voll
        return np.r_[cost[:-1], 0.0], curvature


def formulate(case: Case, template: StageTemplate) -> Market:
    """Extend the model that PyPSA built for a case."""
    model = MarketModel(case)
    grid = flows.find_grid(model)

    stages.define_day_ahead_stage(model, template)
    has_real_time = Stage.REAL_TIME in model.stages
    if has_real_time:
        stages.define_real_time_stage(model, template)
    if _has_reserves(model):
        reserves.define_reserves(model)
    else:
        model.set_bounds(reserves.offered_reserves(model), 0.0, 0.0)
    if has_real_time:
        activation.define_activation(model)
        storage.define_storage(model)
        variants.define_frozen_flows(model)
    for extension in case.options:
        extension.formulate(model)
    for stage in model.stages:
        flows.define_flow_laws(model, grid, stage)
    border.define_border(model, grid)
    if has_real_time:
        uncertainty.define_demand_and_shedding(model)
        uncertainty.define_availability(model)
        uncertainty.define_trips(model)
        variants.fix_day_ahead(model)

    model.finish()
    _check_finite(model)
    # Its entries are in the model now, and would take as much memory again.
    source = replace(template.programme, entries=template.programme.entries[np.zeros(0, int)])
    return Market(model, replace(template, programme=source), grid)


def _has_reserves(model: MarketModel) -> bool:
    """Tell whether scenarios, an extension or a user's own rows or costs call for reserves."""
    if model.case.variant.foresight:
        return False
    if Stage.REAL_TIME in model.stages or any(e.needs_reserves for e in model.case.options):
        return True
    offered, programme = reserves.offered_reserves(model), model.programme
    return bool(np.isin(programme.entries.column, offered).any() or programme.cost[offered].any())


def _check_finite(model: MarketModel) -> None:
    programme = model.programme
    costs = np.isfinite(programme.cost).all(axis=1) & np.isfinite(programme.curvature).all(axis=1)
    dropped = (np.isinf(programme.rows.lower) & np.isinf(programme.rows.upper)).all(axis=1)
    terms = np.isfinite(programme.entries.value).all(axis=1) | dropped[programme.entries.row]
    bad_columns, bad_rows = np.flatnonzero(~costs), programme.entries.row[~terms]
    for families, bad in ((model.variables, bad_columns), (model.constraints, bad_rows)):
        for label in bad[:1]:
            _, family, name, _ = families.find(label)
            raise InputError(
                f"A cost or coefficient of {describe(family, [name])} is missing or infinite. "
                "Check that asset's attributes."
            )
