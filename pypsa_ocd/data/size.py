"""How large each area's market is, known before it is built."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.bids import BIDDERS, bidders, bound_units
from pypsa_ocd.data.case import WHOLE_SYSTEM, Case
from pypsa_ocd.data.components import ASSETS, CAPACITY, STORAGE, active, home_bus
from pypsa_ocd.data.physics import electric_buses
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY


@dataclass(frozen=True)
class AreaSize:
    """Estimates for one snapshot.

    `variables` are those of one stage, and `linking` the day-ahead ones on which scenarios depend.
    `links` counts the rows that reach the next snapshot, day-ahead and in a scenario.
    """

    variables: int
    linking: int
    links: tuple[int, int]


def estimate_sizes(case: Case) -> dict[str, AreaSize]:
    """Return the size of each area held apart, or that of a grid cleared as one."""
    n = case.network
    area = n.buses.area if case.apart else pd.Series(WHOLE_SYSTEM, n.buses.index)
    electric = electric_buses(n, case.electric_carriers)
    at, counts = [area.to_numpy()], [np.tile([1, 0, 0, 0], (len(area), 1))]
    for component in (c for c in ASSETS if not n.c[c].static.empty):
        units = active(n, component)
        stores = np.full(len(units), component in STORAGE, int)
        once = units.filter(["committable", f"{CAPACITY.get(component)}_extendable"]).sum(axis=1)
        sums = np.isfinite(units.filter(["e_sum_min", "e_sum_max"]).to_numpy(float)).sum(axis=1)
        linking = once + 2 * stores
        if component in BIDDERS:
            bound = bound_units(n, component, electric, case.uncertainty.names(AVAILABILITY))
            linking += units.index.isin(bound) * (1 + units.index.isin(bidders(n, component)))
        at.append(home_bus(n, component)[units.index].map(area).to_numpy())
        counts.append(np.c_[1 + 2 * stores, linking, once + 2 * stores + sums, stores + sums])
    totals = (
        pd.DataFrame(np.concatenate(counts), np.concatenate(at), dtype=int).groupby(level=0).sum()
    )
    totals[[2, 3]] += len(n.global_constraints)
    rows = totals.loc[list(case.apart or [WHOLE_SYSTEM])].itertuples()
    return {name: AreaSize(variables, linking, (a, b)) for name, variables, linking, a, b in rows}
