"""The auction: energy and the required reserves, on the forecast, with nodal or zonal prices."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import BRANCHES
from pypsa_ocd.data.copying import subset
from pypsa_ocd.designs.steps import ClearCase, Step, StepValues, as_step
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.errors import quiet
from pypsa_ocd.model.conventions import BALANCE
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.results.tables import DayAhead, ResultData


@dataclass(frozen=True, eq=False)
class ClearedAuction:
    """A window's auction. All but its `values` cover only the snapshots that the window keeps.

    `sold` has its tables on the whole grid, with each bus at its zone's price. `flow_based` holds
    the further records of flow-based coupling, and `runs` the results on the way, by step.
    """

    result: ResultData
    values: StepValues
    sold: DayAhead
    exports: pd.DataFrame  # by zone, in all snapshots
    flow_based: dict[str, pd.DataFrame] = field(default_factory=dict)
    runs: tuple[tuple[str, ResultData], ...] = ()


def clear_nodal(case: Case, grid: ZonalGrid, clear: ClearCase) -> ClearedAuction:
    """Clear the auction on the real grid."""
    result = clear(as_step(case, Step(case.network.snapshots)))
    values = StepValues(result, len(case.network.snapshots))
    flows = branch_flows(values, grid.branches, case.network.snapshots)
    return ClearedAuction(result, values, result.day_ahead, grid.exports(flows))


def branch_flows(values: StepValues, branches: pd.DataFrame, snapshots: pd.Index) -> pd.DataFrame:
    """Return the flows that a step found on some branches; 0 on those that it lacks."""
    flows = np.zeros((len(snapshots), len(branches)))
    for component, at in branches.groupby(level="component").indices.items():
        family = "Link-p" if component == "Link" else f"{component}-s"
        flows[:, at] = values.of(family, branches.index.get_level_values("name")[at])
    return pd.DataFrame(flows, snapshots, branches.index)


def zonal_case(case: Case, grid: ZonalGrid, kept: pd.Index) -> Case:
    """Return the case without the grid's branches, but for some Links, which obey no flow law."""
    n, dropped = case.network, grid.branches.index.difference(kept)
    links = n.links.index.difference([name for c, name in dropped if c == "Link"], sort=False)
    with quiet():
        zonal = subset(
            n, {"Line": n.lines.index[:0], "Transformer": n.lines.index[:0], "Link": links}
        )
    zonal.links["resistance"] = np.nan
    zonal.buses.loc[grid.buses.index, "area"] = grid.buses  # so that an error names the zone
    zonal.buses.loc[grid.buses.index[zonal.buses.carrier[grid.buses.index] != "DC"], "carrier"] = (
        "AC"
    )
    options = case.options.with_keywords({"security": None, "transmission_losses": None})
    return replace(case, network=zonal, options=options)


def merge_balances(model: MarketModel, grid: ZonalGrid) -> np.ndarray:
    """Add up the balances of each zone's buses in that of its first. Return the rows by zone."""
    balances, rows = model.constraints[Stage.DAY_AHEAD, BALANCE], model.programme.rows
    first = _first_buses(grid)
    own, merged = balances[grid.buses.index], balances[grid.buses.map(first)]
    is_moved = (own != merged) & (own >= 0)
    row_of = np.arange(len(rows))
    row_of[own[is_moved]] = merged[is_moved]
    model.programme.entries.row[:] = row_of[model.programme.entries.row]
    model.shift_limits(merged[is_moved], rows.lower[own[is_moved]])
    model.drop_constraints(own[is_moved])
    return balances[first]


def sold_on_grid(
    result: ResultData, grid: ZonalGrid, flows: pd.DataFrame, potentials: pd.DataFrame | None = None
) -> DayAhead:
    """Put a zonal auction's tables on the whole grid, given the `flows` of the merged branches."""
    sold, n = result.day_ahead, grid.n
    prices, kept = sold.prices.copy(), sold.prices.index
    prices[grid.buses.index] = prices[grid.buses.map(_first_buses(grid))].to_numpy()
    every_flow = sold.flows.reindex(columns=_all_branches(n), fill_value=0.0)
    every_flow.loc[:, flows.columns] = flows.loc[kept]
    if potentials is not None:
        at_rest = sold.potentials.drop(columns=potentials.columns)
        sold = replace(sold, potentials=at_rest.join(potentials.loc[kept])[n.buses.index])
    return replace(sold, prices=prices, flows=every_flow)


def _first_buses(grid: ZonalGrid) -> pd.Series:
    return grid.buses.index.to_series().groupby(grid.buses).first()[grid.names]


def _all_branches(n: pypsa.Network) -> pd.MultiIndex:
    return pd.concat({c: n.c[c].static.bus0 for c in BRANCHES}, names=["component", "name"]).index
