"""The equations by which a study's design departs from the full market."""

import re

from pypsa_ocd.model.conventions import PIECEWISE
from pypsa_ocd.model.flows import flow
from pypsa_ocd.model.model import MarketModel, Stage

# These define variables that follow from the held ones.
_DEFINITIONS = re.compile(rf".*-reach_(up|down)|{PIECEWISE.pattern}")


def define_frozen_flows(model: MarketModel) -> None:
    """T_s = T on the branches that the design freezes."""
    for component, names in model.case.variant.frozen.items():
        scheduled, actual = (flow(model, stage, component, names) for stage in Stage)
        terms = [(1.0, actual), (-1.0, scheduled)]
        model.add_constraints(
            Stage.REAL_TIME, f"{component}-frozen", names, terms, 0, 0, actual >= 0
        )


def hold_day_ahead(model: MarketModel) -> None:
    """Fix the day-ahead decisions.

    Their own constraints go: they were met, but only to a solver's tolerance.
    """
    variant, columns = model.case.variant, model.programme.columns
    if not variant.held:
        return
    for name, values in variant.held.items():
        if (family := model.variables.get((Stage.DAY_AHEAD, name))) is None:
            continue
        own = values.reindex(columns=family.names, fill_value=0.0)
        held = (own.loc[model.n.snapshots] if family.timed else own).to_numpy()[family.labels >= 0]
        labels = family.labels[family.labels >= 0]
        columns.lower[labels] = held[:, None] - variant.leeway
        columns.upper[labels] = held[:, None] + variant.leeway
    for name, family in model.constraints.of(Stage.DAY_AHEAD):
        if not _DEFINITIONS.fullmatch(name):
            model.drop_constraints(family.labels)
