"""Who pays whom in a sequential market. Deviations in real time settle as in any other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.designs.sequential import Sequential
from pypsa_ocd.designs.tables import COSTS, auction_view
from pypsa_ocd.designs.zones import ZonalGrid, home_zones
from pypsa_ocd.results.settlement import Settlement, energy_shares, served_energy, with_payments
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import context_of


def settle_steps(
    settlement: Settlement, views: Sequence[StageView], design: Sequential
) -> Settlement:
    """Pay the sales in place of the schedule, and add the payments for redispatch."""
    sold, grid = auction_view(views[0].solved), ZonalGrid(views[0].n, design.zones)
    injections = sold.injections()
    earned = injections * sold.tables.prices[injections.columns.get_level_values("bus")].to_numpy()
    earned = earned.T.groupby(level=BRANCH_INDEX).sum(skipna=False).T
    if design.coupling is not None:
        earned = _with_shared_rent(earned, sold, grid)
    sales = sold.expected(earned)
    participants = settlement.participants.copy()
    rent = settlement.congestion_rent.copy()
    for table, sums in ((participants, ["payment", "profit"]), (rent, ["rent"])):
        change = sales.reindex(table.index, fill_value=0.0) - table.day_ahead
        table[["day_ahead", *sums]] = table[["day_ahead", *sums]].add(change, axis=0)
    paid = _redispatch_payments(participants.index, sold, views[0])
    shares = _shares_of_loads(paid, views[-1], grid, design.cross_zonal)
    settlement = replace(settlement, participants=participants, congestion_rent=rent)
    return with_payments(settlement, redispatch=paid.sub(shares, fill_value=0.0))


def _with_shared_rent(earned: pd.DataFrame, sold: StageView, grid: ZonalGrid) -> pd.DataFrame:
    """Share the auction's rent among the branches between zones, by |flow × spread|."""
    is_branch, prices = earned.columns.isin(grid.branches.index), sold.tables.prices
    sharing = grid.between if len(grid.between) else grid.branches
    spread = prices[sharing.bus1].to_numpy() - prices[sharing.bus0].to_numpy()
    weights = np.nan_to_num(np.abs(sold.tables.flows[sharing.index].to_numpy() * spread))
    weights = np.where(weights.any(axis=1, keepdims=True), weights, 1.0)
    rent = -earned.loc[:, ~is_branch].sum(axis=1).to_numpy()[:, None]
    shared = pd.DataFrame(
        rent * weights / weights.sum(axis=1, keepdims=True), earned.index, sharing.index
    )
    return pd.concat([earned.loc[:, ~is_branch], shared], axis=1)


def _redispatch_payments(
    participants: pd.Index, sold: StageView, scheduled: StageView
) -> pd.Series:
    """Pay a unit its change of cost and the charge, and refund a load what is shed."""
    costs = context_of(scheduled.solved).records[COSTS].set_index(BRANCH_INDEX)
    loads = scheduled.n.loads
    unserved = (scheduled.power("Load") - sold.power("Load")) * loads.sign
    refunds = scheduled.expected(unserved * scheduled.tables.prices[loads.bus].to_numpy())
    paid = (costs.change + costs.charge).add(
        pd.concat({"Load": refunds}, names=BRANCH_INDEX), fill_value=0.0
    )
    return paid.reindex(participants, fill_value=0.0)


def _shares_of_loads(
    paid: pd.Series, last: StageView, grid: ZonalGrid, cross_zonal: bool
) -> pd.Series:
    """Have the electric loads pay the net sum by their energy: all together, or each zone's own."""
    zones = home_zones(grid, last.electric)
    energy = pd.concat({"Load": served_energy(last)}, names=BRANCH_INDEX)
    of_loads, shares = zones.reindex(energy.index), 0.0 * energy
    payers = zones.reindex(paid.index, fill_value="")
    payers = payers.mask(payers.notna() & cross_zonal, "")
    energy = energy if energy.any() else energy + 1.0  # the bill is paid even so
    for zone, bill in paid.groupby(payers.to_numpy()).sum().items():
        shares += bill * energy_shares(energy, (of_loads == zone) & (zone != ""), of_loads != "")
    return shares
