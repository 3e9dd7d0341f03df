"""Storage in real time: no scenario may end with less energy than the schedule does."""

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import LEVEL, series
from pypsa_ocd.data.periods import storage_cycles
from pypsa_ocd.model.conventions import energy_balance
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.model.reserves import split_units


def define_storage(model: MarketModel) -> None:
    """Constrain the final level of all storage at electric buses."""
    for component in LEVEL:
        flexible, inflexible = split_units(model, component)
        define_final_level(model, component, flexible.append(inflexible), "final_level")


def define_final_level(model: MarketModel, component: str, names: pd.Index, family: str) -> None:
    """level_s(last) ≥ level(last), and a cyclic unit starts each scenario from level(last).

    For a `*_per_period` unit, this holds in each investment period.
    """
    if names.empty:
        return
    cycles = storage_cycles(model.n, component, names)
    names, cyclic = cycles.index, cycles.cyclic.to_numpy()
    level = f"{component}-{LEVEL[component]}"
    scheduled, actual = (_at(model.variables[s, level][names], cycles["last"]) for s in Stage)
    if model.case.variant.foresight:
        scheduled = _define_free_start(model, component, names, cyclic)
    _define_cyclic_start(model, component, cycles[cyclic], scheduled[:, cyclic], actual[:, cyclic])
    terms, name = [(1.0, actual), (-1.0, scheduled)], f"{component}-{family}"
    model.add_constraints(Stage.REAL_TIME, name, names, terms, 0, where=scheduled >= 0, timed=False)


def _at(table: np.ndarray, snapshots: pd.Series) -> np.ndarray:
    """Return one row, with each column's value in its own snapshot."""
    return table[snapshots.to_numpy(), np.arange(len(snapshots))][None]


def _define_cyclic_start(
    model: MarketModel,
    component: str,
    cycles: pd.DataFrame,
    scheduled: np.ndarray,
    actual: np.ndarray,
) -> None:
    """In a scenario's first energy balance, replace its own final level by the scheduled one."""
    names, first = cycles.index, cycles["first"]
    loss = _at(model.data(Stage.REAL_TIME, component, "standing_loss", names), first)
    kept = (1 - loss) ** model.n.snapshot_weightings.stores.to_numpy()[first, None]
    balances = model.constraints[Stage.REAL_TIME, energy_balance(component)][names]
    model.add_terms(_at(balances, first), [(-kept, actual), (kept, scheduled)])


def _define_free_start(
    model: MarketModel, component: str, names: pd.Index, cyclic: np.ndarray
) -> np.ndarray:
    """With foresight there is no schedule, and each scenario picks a cyclic unit's first level."""
    may_borrow = (series(model.n, component, "e_min_pu")[names] < 0).any().to_numpy()
    lower = np.where(may_borrow, -np.inf, 0.0)
    name = f"{component}-first_level"
    return model.add_variables(Stage.REAL_TIME, name, names, lower, where=cyclic, timed=False)
