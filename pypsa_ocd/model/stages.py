"""The two stages: PyPSA's own model day-ahead, and its repetition in each scenario."""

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
    own = template.programme
    model.add_columns(_pick(own.columns, Stage.DAY_AHEAD), own.cost[:, :1], own.curvature[:, :1])
    model.add_rows(_pick(own.rows, Stage.DAY_AHEAD))
    model.add_entries(replace(own.entries, value=own.entries.value[:, :1]))
    for name, family in template.variables.items():
        model.variables[Stage.DAY_AHEAD, name] = family
    for name, family in template.constraints.items():
        model.constraints[Stage.DAY_AHEAD, name] = family


def define_real_time_stage(model: MarketModel, template: StageTemplate) -> None:
    """Repeat every constraint on operation in each scenario, on that scenario's own variables.

    Operating costs move to the copies, so energy is counted once, at its real-time output:

        Σ_t w_t Σ_s π_s cost(p_s)

    What is decided once is not copied: its day-ahead variable stands in the repeated rows.
    """
    own, stage = template.programme, Stage.REAL_TIME
    operating = _operating_variables(model, template)
    column_of = np.r_[np.arange(len(own.columns)), -1]
    column_of[:-1][operating] = model.add_columns(
        _pick(own.columns[operating], stage),
        _scenarios(own.cost[operating]),
        _scenarios(own.curvature[operating]),
    )
    model.programme.cost[np.flatnonzero(operating)] = 0
    model.programme.curvature[np.flatnonzero(operating)] = 0

    repeated = _operating_constraints(model, template, operating)
    row_of = np.full(len(own.rows) + 1, -1)
    row_of[:-1][repeated] = model.add_rows(_pick(own.rows[repeated], stage))
    entries = own.entries[repeated[own.entries.row]]
    model.add_entries(
        Entries(row_of[entries.row], column_of[entries.column], _scenarios(entries.value))
    )
    for name, family in template.variables.items():
        model.variables[stage, name] = replace(family, labels=column_of[family.labels])
    for name, family in template.constraints.items():
        model.constraints[stage, name] = replace(family, labels=row_of[family.labels])


def _operating_variables(model: MarketModel, template: StageTemplate) -> np.ndarray:
    """Mark all but capacities, commitment, reserves, and output that keeps its schedule."""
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
    """Mark the rows that read differently in a scenario, or gain real-time terms later."""
    rows, entries = template.programme.rows, template.programme.entries
    repeated = np.r_[_varies(rows.lower) | _varies(rows.upper), False]
    repeated[entries.row[operating[entries.column] | _varies(entries.value)]] = True
    limits = model.n.global_constraints
    operational = limits.index[limits.type.isin(OPERATIONAL_LIMITS)]
    for name in (BALANCE, *map(global_constraint, operational)):
        family = model.constraints[Stage.DAY_AHEAD, name]
        repeated[family.labels] = True
    repeated[entries.row[np.isin(entries.column, offered_reserves(model))]] = False
    return repeated[:-1]


def _varies(values: np.ndarray) -> np.ndarray:
    return (values != values[:, :1]).any(axis=1)


def _scenarios(values: np.ndarray) -> np.ndarray:
    return values[:, 1:] if _varies(values).any() else values[:, :1]


def _pick(ranges: Bounds, stage: Stage) -> Bounds:
    if stage == Stage.DAY_AHEAD:
        return Bounds(ranges.lower[:, :1], ranges.upper[:, :1], ranges.second_stage)
    return Bounds(_scenarios(ranges.lower), _scenarios(ranges.upper), ~ranges.second_stage)
