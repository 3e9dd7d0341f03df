"""What a result of an earlier format lacks, worked out from what it holds."""

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CONTROLLABLE
from pypsa_ocd.results.summary import operating_cost
from pypsa_ocd.results.tables import ResultData, context_of


def scenario_costs(solved: ResultData) -> pd.Series:
    """Cost each scenario's dispatch. With piecewise costs or a user's own, they are unknown."""
    case, tables = context_of(solved, whole=False).case, solved.real_time
    n, probabilities = case.network, case.uncertainty.probabilities
    hours = n.snapshot_weightings.objective.to_numpy()
    priced = {("Generator", "marginal_cost"): tables.dispatch}
    for component, table in (*((c, tables.flows) for c in CONTROLLABLE), ("Store", tables.storage)):
        if component in table:
            priced[component, "marginal_cost"] = table[component]
    for name, attr in {
        "StorageUnit-p_dispatch": "marginal_cost",
        "StorageUnit-state_of_charge": "marginal_cost_storage",
        "StorageUnit-spill": "spill_cost",
        "Store-e": "marginal_cost_storage",
    }.items():
        if name in tables.details:
            priced[name.partition("-")[0], attr] = tables.details[name]
    squares = {(c, f"{a}_quadratic"): t**2 for (c, a), t in priced.items() if a == "marginal_cost"}
    costs = case.voll * tables.shed.sum(axis=1).to_numpy()
    for key, table in (priced | squares).items() if len(probabilities) else ():
        each = np.nan_to_num(case.uncertainty.values(n, *key, table.columns)).transpose(2, 0, 1)
        cube = table.to_numpy().reshape(len(probabilities), len(hours), table.shape[1])
        costs = costs + (each * cube).sum(axis=2).ravel()
    costs = costs.reshape(len(probabilities), len(hours)) @ hours
    is_whole = np.isclose(probabilities @ costs, operating_cost(solved.costs), rtol=1e-6)
    return pd.Series(costs if is_whole else np.nan, probabilities.index, float, "cost")
