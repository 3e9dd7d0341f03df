"""Storage in real time: no scenario may end with less energy than the schedule does."""

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CYCLIC, LEVEL, series
from pypsa_ocd.model.conventions import energy_balance
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.reserves import split_units


def define_storage(model: MarketModel) -> None:
    """Constrain the final level of all storage at electric buses."""
    for component in LEVEL:
        flexible, inflexible = split_units(model, component)
        define_final_level(model, component, flexible.append(inflexible), "final_level")


def define_final_level(model: MarketModel, component: str, names: pd.Index, family: str) -> None:
    """level_s(last) ≥ level(last), and a cyclic unit starts each scenario from level(last)."""
    if names.empty:
        return
    cyclic = model.n.c[component].static[CYCLIC[component]][names].to_numpy(bool)
    level = f"{component}-{LEVEL[component]}"
    scheduled, actual = (model.variables[stage, level][names][-1:] for stage in Stage)
    if model.case.variant.foresight:
        scheduled = _define_free_start(model, component, names, cyclic)
    _define_cyclic_start(model, component, names[cyclic], scheduled[:, cyclic], actual[:, cyclic])
    terms, name = [(1.0, actual), (-1.0, scheduled)], f"{component}-{family}"
    model.add_constraints(Stage.REAL_TIME, name, names, terms, 0, where=scheduled >= 0, timed=False)


def _define_cyclic_start(
    model: MarketModel, component: str, names: pd.Index, scheduled: np.ndarray, actual: np.ndarray
) -> None:
    """In a scenario's first energy balance, replace its own final level by the scheduled one."""
    loss = model.data(Stage.REAL_TIME, component, "standing_loss", names)[:1]
    kept = (1 - loss) ** model.n.snapshot_weightings.stores.iloc[0]
    first = model.constraints[Stage.REAL_TIME, energy_balance(component)][names][:1]
    model.add_terms(first, [(-kept, actual), (kept, scheduled)])


def _define_free_start(
    model: MarketModel, component: str, names: pd.Index, cyclic: np.ndarray
) -> np.ndarray:
    """With foresight there is no schedule, and each scenario picks a cyclic unit's first level."""
    may_borrow = (series(model.n, component, "e_min_pu")[names] < 0).any().to_numpy()
    lower = np.where(may_borrow, -np.inf, 0.0)
    name = f"{component}-first_level"
    return model.add_variables(Stage.REAL_TIME, name, names, lower, where=cyclic, timed=False)
