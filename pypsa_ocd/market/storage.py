"""Storage in real time: a scenario may not spend energy that the schedule leaves for later."""

import pandas as pd

from pypsa_ocd.market.model import MarketModel, Stage
from pypsa_ocd.market.reserves import split_units

LEVEL = {"StorageUnit": "state_of_charge", "Store": "e"}
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}


def define_storage(model: MarketModel) -> None:
    """Tie the first and the last level of each scenario to the day-ahead ones."""
    for component in LEVEL:
        flexible, inflexible = split_units(model, component)
        names = flexible.append(inflexible)
        if not names.empty:
            cyclic = model.n.c[component].static[CYCLIC[component]][names].to_numpy(bool)
            _define_cyclic_start(model, component, names[cyclic])
            _define_final_level(model, component, names)


def _define_cyclic_start(model: MarketModel, component: str, names: pd.Index) -> None:
    """Start a cyclic unit from the day-ahead final level, in place of the scenario's own."""
    scheduled, actual = (
        model.variables[stage, f"{component}-{LEVEL[component]}"][names][-1:] for stage in Stage
    )
    loss = model.data(Stage.REAL_TIME, component, "standing_loss", names)[:1]
    kept = (1 - loss) ** model.n.snapshot_weightings.stores.iloc[0]
    first = model.constraints[Stage.REAL_TIME, f"{component}-energy_balance"][names][:1]
    model.add_terms(first, [(-kept, actual), (kept, scheduled)])


def _define_final_level(model: MarketModel, component: str, names: pd.Index) -> None:
    """level_s(last) ≥ level(last)."""
    scheduled, actual = (
        model.variables[stage, f"{component}-{LEVEL[component]}"][names][-1:] for stage in Stage
    )
    terms = [(1.0, actual), (-1.0, scheduled)]
    name = f"{component}-final_level"
    model.add_constraints(Stage.REAL_TIME, name, names, terms, lower=0, timed=False)
