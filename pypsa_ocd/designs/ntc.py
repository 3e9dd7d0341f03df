"""A zonal auction within net transfer capacities.

Each branch between zones carries any flow up to its part of the border's capacity.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import assign
from pypsa_ocd.designs.auction import (
    ClearedAuction,
    branch_flows,
    merge_balances,
    sold_on_grid,
    zonal_case,
)
from pypsa_ocd.designs.sequential import NTC
from pypsa_ocd.designs.steps import ClearCase, Step, StepValues, as_step
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.model.model import MarketModel, Stage

_EXCHANGE = "Zone-exchange"


@dataclass(frozen=True, eq=False)
class NtcAuction(Step):
    """Merges each zone's buses. The `lines` between zones carry from `least` to `most`."""

    grid: ZonalGrid = field(compare=False)
    lines: pd.DataFrame = field(compare=False)
    least: np.ndarray = field(compare=False)
    most: np.ndarray = field(compare=False)

    def formulate(self, model: MarketModel) -> None:
        balances, at = merge_balances(model, self.grid), self.positions(model)
        names = pd.RangeIndex(len(self.lines))
        flows = model.add_variables(
            Stage.DAY_AHEAD, _EXCHANGE, names, self.least[at], self.most[at]
        )
        for zones, sign in ((self.lines.zone0, -1.0), (self.lines.zone1, 1.0)):
            model.add_terms(balances[:, self.grid.names.get_indexer(zones)], [(sign, flows)])


def clear_ntc(case: Case, grid: ZonalGrid, coupling: NTC, clear: ClearCase) -> ClearedAuction:
    """Clear the auction. Links between zones keep their efficiencies, costs and ramps."""
    between, snapshots = grid.between, case.network.snapshots
    least, most = transfer_capacities(grid, coupling)
    is_link = between.index.get_level_values("component") == "Link"
    zonal = zonal_case(case, grid, between.index[is_link])
    names = between.index[is_link].droplevel(0)
    if coupling.limits and len(names):
        finite = np.abs(np.nan_to_num(np.r_[least, most], posinf=0, neginf=0)).max(axis=0)[is_link]
        size = np.maximum(finite, 1.0)
        assign(zonal.network, "Link", "p_nom", pd.Series(size, names))
        for attr, mw in (("p_min_pu", least), ("p_max_pu", most)):
            assign(
                zonal.network, "Link", attr, pd.DataFrame(mw[:, is_link] / size, snapshots, names)
            )
    step = NtcAuction(snapshots, grid, between[~is_link], least[:, ~is_link], most[:, ~is_link])
    result = clear(as_step(zonal, step), as_one=True)
    values = StepValues(result, len(snapshots))
    flows = branch_flows(values, between, snapshots)
    flows.loc[:, ~is_link] = values.of(_EXCHANGE, pd.RangeIndex(len(step.lines)))
    return ClearedAuction(result, values, sold_on_grid(result, grid, flows), grid.exports(flows))


def transfer_capacities(grid: ZonalGrid, coupling: NTC) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most flow of the branches between zones, by (snapshot, branch).

    A limit that is given for a border is shared out by the ratings, or else equally.
    """
    between = grid.between
    least, most = grid.ratings(between)
    offered = np.array([-least, most])
    if not coupling.share:  # so that an infinite rating gives no NaN
        offered[..., ~grid.is_dc(between)] = 0.0
    ratings = np.array([-least, most])
    offered = offered * np.where(grid.is_dc(between), 1.0, coupling.share or 1.0)
    for (start, end), mw in (coupling.limits or {}).items():
        is_forward = ((between.zone0 == start) & (between.zone1 == end)).to_numpy()
        at = np.flatnonzero(is_forward | ((between.zone0 == end) & (between.zone1 == start)))
        way = is_forward[at].astype(int)
        weights = ratings[way, :, at].clip(min=0)
        weights = np.where(np.isinf(weights).any(axis=0), np.isinf(weights), weights)
        weights = np.where(weights.any(axis=0), weights, 1.0)
        limit = mw[grid.n.snapshots.map(str)].to_numpy()
        offered[way, :, at] = np.where(weights > 0, limit, 0.0) * (weights / weights.sum(axis=0))
    return -offered[0], offered[1]
