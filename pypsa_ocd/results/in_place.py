"""Writing a result into the user's own network, as `n.optimize()` does."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, active
from pypsa_ocd.data.periods import in_service, period_starts, period_weights
from pypsa_ocd.results.networks import SolutionTables, write_totals
from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.tables import ResultData, context_of


def write_into(result: ResultData, n: pypsa.Network, with_constant: bool) -> None:
    """Write the expected operation; or each scenario's, if the network has scenarios of its own.

    Inputs stay as they are, and so do the outputs of snapshots that were not cleared.
    """
    view = stage_views(result)[-1]
    if n.has_scenarios:
        weights = np.eye(len(view.probabilities))
        each = [SolutionTables(view, own).read() for own in weights]
        tables = {key: _by_scenario([one[key] for one in each], n) for key in each[0]}
    else:
        tables = SolutionTables(view, view.probabilities).read()
    for (component, attr), table in tables.items():
        _update(n, component, attr, table)
    constant = _cost_of_existing(context_of(result).case.network) if with_constant else 0.0
    write_totals(result, n, constant)


def _by_scenario(tables: list[pd.DataFrame], n: pypsa.Network) -> pd.DataFrame:
    return pd.concat(tables, axis=1, keys=n.scenarios, names=["scenario", "name"])


def _update(n: pypsa.Network, component: str, attr: str, table: pd.DataFrame) -> None:
    dynamic, whole = n.c[component].dynamic, table.reindex(n.snapshots, fill_value=0.0)
    if attr in dynamic and len(others := n.snapshots.difference(table.index)):
        earlier = dynamic[attr].reindex(index=others, columns=table.columns)
        whole.loc[others] = earlier.fillna(0.0).to_numpy(float)
    dynamic[attr] = whole


def _cost_of_existing(n: pypsa.Network) -> float:
    """Return the capital cost of the extendable assets' present sizes: PyPSA's constant."""
    total, weights = 0.0, period_weights(n, "objective") * period_starts(n)
    for component, size in CAPACITY.items():
        units = active(n, component)
        if len(sizes := units[size][units[f"{size}_extendable"].astype(bool)]):
            costs = n.c[component].periodized_cost.sel(name=sizes.index).to_numpy()
            serves = in_service(n, component)[sizes.index].to_numpy()
            total += float((weights @ serves * costs) @ sizes)
    return total
