"""Storage in real time: a scenario may not spend energy that the schedule leaves for later."""

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CYCLIC, LEVEL, series
from pypsa_ocd.model.conventions import energy_balance
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.reserves import split_units


def define_storage(model: MarketModel) -> None:
    """level_s(last) ≥ level(last), and a cyclic unit starts each scenario from level(last).

    A window hands on every unit's day-ahead level, so the same holds at its last kept snapshot.
    """
    window = model.case.window
    for component, attr in LEVEL.items():
        flexible, inflexible = split_units(model, component)
        levels = [model.variables[stage, f"{component}-{attr}"] for stage in Stage]
        names = levels[0].names if window else flexible.append(inflexible)
        if names.empty:
            continue
        cyclic = model.n.c[component].static[CYCLIC[component]][names].to_numpy(bool)
        scheduled, actual = (own[names][-1:] for own in levels)
        if model.case.design.foresight:
            scheduled = _define_own_start(model, component, names, cyclic)
        _define_cyclic_start(
            model, component, names[cyclic], scheduled[:, cyclic], actual[:, cyclic]
        )
        terms = [(1.0, actual), (-1.0, scheduled)]
        name = f"{component}-final_level"
        model.add_constraints(
            Stage.REAL_TIME, name, names, terms, 0, where=scheduled >= 0, timed=False
        )
        if window and window.kept < len(model.snapshots):
            scheduled, actual = (own[names][[window.kept - 1]] for own in levels)
            terms, name = [(1.0, actual), (-1.0, scheduled)], f"{component}-kept_level"
            model.add_constraints(Stage.REAL_TIME, name, names, terms, 0, timed=False)


def define_floors(model: MarketModel) -> None:
    """Have a cyclic unit end each later window no lower than it started the first."""
    for component, floor in model.case.window.floors.items() if model.case.window else ():
        level = model.variables[Stage.DAY_AHEAD, f"{component}-{LEVEL[component]}"][floor.index]
        terms, name = [(1.0, level[-1:])], f"{component}-final_level"
        model.add_constraints(
            Stage.DAY_AHEAD, name, floor.index, terms, floor.to_numpy(), timed=False
        )


def _define_cyclic_start(
    model: MarketModel, component: str, names: pd.Index, scheduled: np.ndarray, actual: np.ndarray
) -> None:
    """Put the scheduled final level in place of the scenario's own, in its first balance."""
    loss = model.data(Stage.REAL_TIME, component, "standing_loss", names)[:1]
    kept = (1 - loss) ** model.n.snapshot_weightings.stores.iloc[0]
    first = model.constraints[Stage.REAL_TIME, energy_balance(component)][names][:1]
    model.add_terms(first, [(-kept, actual), (kept, scheduled)])


def _define_own_start(
    model: MarketModel, component: str, names: pd.Index, cyclic: np.ndarray
) -> np.ndarray:
    """With foresight there is no schedule, and each scenario picks a cyclic unit's first level."""
    may_borrow = (series(model.n, component, "e_min_pu")[names] < 0).any().to_numpy()
    lower = np.where(may_borrow, -np.inf, 0.0)
    name = f"{component}-first_level"
    return model.add_variables(Stage.REAL_TIME, name, names, lower, where=cyclic, timed=False)
