"""The two stages: PyPSA's model as the day-ahead stage, and a copy of it for each scenario."""

from dataclasses import replace

import numpy as np

from pypsa_ocd.data.components import OPERATIONAL_LIMITS
from pypsa_ocd.model.conventions import BALANCE, COMMITMENT, global_constraint
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.reserves import inflexible_units, offered_reserves
from pypsa_ocd.model.template import StageTemplate
from pypsa_ocd.optim.programme import Bounds, Entries


def define_day_ahead_stage(model: MarketModel, template: StageTemplate) -> None:
    """Take PyPSA's variables, constraints and costs as they are."""
    source, stage = template.programme, Stage.DAY_AHEAD
    model.add_columns(_bounds(source.columns, stage), source.cost[:, :1], source.curvature[:, :1])
    model.add_rows(_bounds(source.rows, stage))
    model.add_entries(replace(source.entries, value=source.entries.value[:, :1]))
    for name, family in template.variables.items():
        model.variables[stage, name] = family
    for name, family in template.constraints.items():
        model.constraints[stage, name] = family


def define_real_time_stage(model: MarketModel, template: StageTemplate) -> None:
    """Repeat each operating constraint in each scenario, on a copy of its variables.

    Operating costs move to the copies, so energy is counted once, at its real-time output:

        Σ_t w_t Σ_s π_s cost(p_s)

    First-stage decisions are not copied: the repeated rows hold their day-ahead variables.
    """
    source, stage = template.programme, Stage.REAL_TIME
    operating = _operating_variables(model, template)
    cost, curvature = _scenarios(source.cost[operating]), _scenarios(source.curvature[operating])
    bounds = _bounds(source.columns[operating], stage)
    column_of = np.r_[np.arange(len(source.columns)), -1]
    column_of[:-1][operating] = model.add_columns(bounds, cost, curvature)
    model.programme.cost[np.flatnonzero(operating)] = 0
    model.programme.curvature[np.flatnonzero(operating)] = 0

    repeated = _operating_constraints(model, template, operating)
    row_of = np.full(len(source.rows) + 1, -1)
    row_of[:-1][repeated] = model.add_rows(_bounds(source.rows[repeated], stage))
    terms = source.entries[repeated[source.entries.row]]
    model.add_entries(Entries(row_of[terms.row], column_of[terms.column], _scenarios(terms.value)))
    for name, family in template.variables.items():
        model.variables[stage, name] = replace(family, labels=column_of[family.labels])
    for name, family in template.constraints.items():
        model.constraints[stage, name] = replace(family, labels=row_of[family.labels])


def _operating_variables(model: MarketModel, template: StageTemplate) -> np.ndarray:
    """Mark the variables to copy: all but capacities, commitment, reserves and fixed output."""
    operating = np.zeros(len(template.programme.columns) + 1, bool)
    foresight = model.case.variant.foresight
    for name, family in template.variables.items():
        operating[family.labels] = family.timed and (foresight or not COMMITMENT.fullmatch(name))
    for name, units in ({} if foresight else inflexible_units(model)).items():
        operating[model.variables[Stage.DAY_AHEAD, name][units]] = False
    operating[offered_reserves(model)] = False
    return operating[:-1]


def _operating_constraints(
    model: MarketModel, template: StageTemplate, operating: np.ndarray
) -> np.ndarray:
    """Mark the rows to copy: those that differ in a scenario, or get real-time terms later."""
    rows, entries = template.programme.rows, template.programme.entries
    repeated = np.r_[_varies(rows.lower) | _varies(rows.upper), False]
    repeated[entries.row[operating[entries.column] | _varies(entries.value)]] = True
    limits = model.n.global_constraints
    operational = limits.index[limits.type.isin(OPERATIONAL_LIMITS)]
    for name in (BALANCE, *map(global_constraint, operational)):
        repeated[model.constraints[Stage.DAY_AHEAD, name].labels] = True
    repeated[entries.row[np.isin(entries.column, offered_reserves(model))]] = False
    return repeated[:-1]


def _varies(values: np.ndarray) -> np.ndarray:
    return (values != values[:, :1]).any(axis=1)


def _scenarios(values: np.ndarray) -> np.ndarray:
    """Drop the day-ahead column of the template's values; keep just that one if all agree."""
    return values[:, 1:] if _varies(values).any() else values[:, :1]


def _bounds(bounds: Bounds, stage: Stage) -> Bounds:
    if stage == Stage.DAY_AHEAD:
        return Bounds(bounds.lower[:, :1], bounds.upper[:, :1], bounds.second_stage)
    return Bounds(_scenarios(bounds.lower), _scenarios(bounds.upper), ~bounds.second_stage)
