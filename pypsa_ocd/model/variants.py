"""The equations of a `Variant`: a market design that a study compares with the full market."""

import re

from pypsa_ocd.model.conventions import PIECEWISE
from pypsa_ocd.model.flows import flow
from pypsa_ocd.model.model import MarketModel, Stage

# Rows that only define further variables in terms of the fixed ones.
_DEFINITIONS = re.compile(rf".*-(reach_(up|down)|activation_base)|{PIECEWISE.pattern}")


def define_frozen_flows(model: MarketModel) -> None:
    """T_s = T: the frozen branches keep their day-ahead flow in each scenario."""
    for component, names in model.case.variant.frozen.items():
        scheduled, actual = (flow(model, stage, component, names) for stage in Stage)
        name, terms = f"{component}-frozen", [(1.0, actual), (-1.0, scheduled)]
        model.add_constraints(Stage.REAL_TIME, name, names, terms, 0, 0, where=actual >= 0)


def fix_day_ahead(model: MarketModel) -> None:
    """Fix the day-ahead variables. Drop their rows, which a solver met only to a tolerance."""
    variant, columns = model.case.variant, model.programme.columns
    if not variant.held:
        return
    for name, values in variant.held.items():
        if (family := model.variables.get((Stage.DAY_AHEAD, name))) is None:
            continue
        table = values.reindex(columns=family.names, fill_value=0.0)
        table = table.loc[model.n.snapshots] if family.timed else table
        held, labels = table.to_numpy()[family.labels >= 0], family.labels[family.labels >= 0]
        columns.lower[labels] = held[:, None] - variant.leeway
        columns.upper[labels] = held[:, None] + variant.leeway
    for name, family in model.constraints.of(Stage.DAY_AHEAD):
        if not _DEFINITIONS.fullmatch(name):
            model.drop_constraints(family.labels)
