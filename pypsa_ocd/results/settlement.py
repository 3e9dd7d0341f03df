"""Who pays whom: schedules settle at day-ahead prices, and deviations at balancing prices."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_ocd.data.bids import BIDDERS, bidders, reserve_columns
from pypsa_ocd.data.components import DIRECTIONS, PASSIVE
from pypsa_ocd.data.physics import BRANCH_INDEX, storage_buses
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.engine.solution import PRICED_COSTS, SCHEDULE
from pypsa_ocd.model.model import Stage
from pypsa_ocd.model.reserves import SIGN
from pypsa_ocd.results.stage_view import StageView, stage_views
from pypsa_ocd.results.tables import ResultData, context_of

_STAGES = [stage.value for stage in Stage]
_MONEY = [*_STAGES, "payment", "cost", "profit"]


@dataclass(frozen=True, eq=False, repr=False)
class Settlement:
    """Expected payments, summed over the snapshots. A payment is positive if it is received.

    An injection earns λ · P + Σ_s π_s λ_s (p_s − P), at its bus's day-ahead price λ and balancing
    prices λ_s. With `risk`, the probabilities π are the risk-adjusted ones.

    Attributes
    ----------
    participants
        By (component, name): the `area`, the `day_ahead` and `real_time` parts of the `payment`,
        the `cost` and the `profit`. A load's cost is the value of what is shed. With integer
        commitment, the payment includes `make_whole`, which covers a unit's loss, and the `uplift`
        that loads pay for it, in proportion to their energy. With requirements, it has `reserve`.
    congestion_rent
        By (component, name) of the grid's branches: the `kind` ("tie", "converter", "converter
        tie" or "inner"), `area0`, `area1`, the `day_ahead` and `real_time` parts of the `rent`,
        and the branch's `cost`.
    areas
        The sums over each area's participants, and its `congestion_rent` with the parts
        `rent_day_ahead` and `rent_real_time`. The two ends of a tie share its rent equally.
    reserves
        By area: the mean MW `up_held`, the expected MWh `up_deployed`, and likewise for down.
        The columns ending in `_for_others` are the part that other areas use: what is deployed
        while the area's net export moves in the same direction. Of the reserve held, that is the
        most in any scenario.
    corrective
        By (component, name) of the elements that take corrective action after a contingency: the
        `area`, and the `earnings`, which come out of the congestion rent.
    losses
        By (component, name) of the lossy branches: the expected MWh of `energy` lost, its `cost`
        at the prices of their ends, and the `surplus`: the part of their rent that arises because
        prices follow the marginal loss, which exceeds the average loss.
    """

    participants: pd.DataFrame
    congestion_rent: pd.DataFrame
    areas: pd.DataFrame
    reserves: pd.DataFrame
    corrective: pd.DataFrame
    losses: pd.DataFrame

    @property
    def operator_surplus(self) -> float:
        """What the market collects from participants, less what it pays them."""
        return -float(self.participants.payment.sum())

    def __repr__(self) -> str:
        return f"Settlement, operator's surplus {self.operator_surplus:,.2f}\n{self.areas.round(2)}"


def settle(result: ResultData) -> Settlement:
    """Compute the payments, costs and rents of a result, and let the extensions add theirs."""
    context, views = context_of(result), stage_views(result)
    scheduled = views[0].injections()
    traded = [scheduled, *(view.injections() - view.repeat(scheduled) for view in views[1:])]
    by_port = scheduled.columns.to_frame(index=False).assign(**dict.fromkeys(_STAGES, 0.0))
    for view, power in zip(views, traded, strict=True):
        prices = view.tables.prices[by_port.bus].to_numpy()
        by_port[view.stage.value] = view.expected(power * prices, as_priced=True).to_numpy()
    buses = views[0].n.buses
    by_port["area"] = by_port.bus.map(buses.area)
    by_port["is_dc"] = by_port.bus.map(buses.carrier) == "DC"
    by_port["is_grid"] = is_grid(views[0], by_port)

    assets = by_port.groupby(BRANCH_INDEX, sort=False)
    money = assets[_STAGES].sum()
    costs = context.asset_costs
    if PRICED_COSTS in context.records:
        costs = context.records[PRICED_COSTS].set_index(costs.index.names).value
    costs = costs.drop(SCHEDULE, level="kind", errors="ignore").groupby(BRANCH_INDEX).sum()
    money["payment"], money["cost"] = money.sum(axis=1), costs.reindex(money.index, fill_value=0.0)
    money["profit"], money["area"] = money.payment - money.cost, assets.area.first()
    in_grid = assets.is_grid.first()

    is_tie, converts = assets.area.nunique() > 1, assets.is_dc.nunique() > 1
    kinds = np.array(["inner", "tie", "converter", "converter tie"])[is_tie + 2 * converts]
    rent = money.assign(kind=kinds, area0=money.area, area1=assets.area.last(), rent=money.payment)
    rent = rent.loc[in_grid, ["kind", "area0", "area1", *_STAGES, "rent", "cost"]]
    areas = pd.Index(context.case.areas, name="area")
    no_rows = pd.MultiIndex.from_arrays([pd.Index([], dtype=str)] * 2, names=BRANCH_INDEX)
    settlement = Settlement(
        money.loc[~in_grid, ["area", *_MONEY]],
        rent,
        pd.DataFrame(index=areas),
        _reserves(views[-1], traded[-1] * views[-1].is_real_time, by_port, areas),
        pd.DataFrame({"area": "", "earnings": 0.0}, no_rows),
        pd.DataFrame(dict.fromkeys(["energy", "cost", "surplus"], 0.0), no_rows),
    )
    for extension in reversed(context.case.options):
        settlement = extension.settle(settlement, views)
    return replace(
        settlement, areas=_by_area(settlement.participants, settlement.congestion_rent, areas)
    )


def with_payments(settlement: Settlement, **payments: pd.Series) -> Settlement:
    """Add further parts to the participants' payment and profit, each as a new column."""
    table = settlement.participants.copy()
    for name, amounts in payments.items():
        position = table.columns.get_loc("payment")
        table.insert(position, name, amounts.reindex(table.index, fill_value=0.0))
        table[["payment", "profit"]] = table[["payment", "profit"]].add(table[name], axis=0)
    return replace(settlement, participants=table)


def served_energy(view: StageView) -> pd.Series:
    """Return the MWh that each load is expected to be served."""
    return view.expected(view.power("Load") * -view.n.loads.sign).clip(lower=0)


def energy_shares(energy: pd.Series, *groups: pd.Series) -> pd.Series:
    """Share a bill by energy: in the first of some marked `groups` that has any, or among all."""
    choices = (energy * is_member for is_member in (*groups, True))
    return next((one / one.sum() for one in choices if one.any()), 0 * energy)


def is_grid(view: StageView, by_port: pd.DataFrame) -> pd.Series:
    """Mark lines, transformers, and Links without a bid that join electric buses only.

    A battery's charger is part of the battery, and so of no grid.
    """
    batteries = () if view.case.has_legacy_rules else storage_buses(view.n)
    electric = by_port.bus.isin(view.electric) & ~by_port.bus.isin(batteries)
    all_electric = electric.groupby([by_port.component, by_port["name"]]).transform("all")
    is_link = (by_port.component == "Link") & ~by_port["name"].isin(bidders(view.n, "Link"))
    return by_port.component.isin(PASSIVE) | (is_link & all_electric)


def _by_area(participants: pd.DataFrame, rent: pd.DataFrame, areas: pd.Index) -> pd.DataFrame:
    amounts = rent[[*_STAGES, "rent"]]
    halves = pd.concat(amounts.set_axis(rent[end]) / 2 for end in ("area0", "area1"))
    names = [*(f"rent_{stage}" for stage in _STAGES), "congestion_rent"]
    shares = halves.groupby(level=0).sum().set_axis(names, axis=1)
    sums = participants.groupby("area").sum()
    return pd.concat([table.reindex(areas, fill_value=0.0) for table in (sums, shares)], axis=1)


def _reserves(
    view: StageView, deviations: pd.DataFrame, by_port: pd.DataFrame, areas: pd.Index
) -> pd.DataFrame:
    """Return `Settlement.reserves`, given each port's real-time deviation from its schedule."""
    n, result = view.n, view.solved

    def by_area(table: pd.DataFrame, area: pd.Series) -> pd.DataFrame:
        return table.T.groupby(area.to_numpy()).sum().T.reindex(columns=areas, fill_value=0.0)

    trades = (~by_port.is_grid & by_port.bus.isin(view.electric)).to_numpy()
    export = by_area(deviations.loc[:, trades], by_port.area[trades])
    labels = pd.concat(reserve_columns(n), names=BRANCH_INDEX)
    units = pd.MultiIndex.from_frame(by_port[BRANCH_INDEX])
    holds = trades & by_port.component.isin(BIDDERS).to_numpy() & units.isin(labels.index)
    uncertain = (by_port.component == "Generator") & by_port["name"].isin(result.real_time.spill)
    holds &= ~uncertain.to_numpy()
    home = by_port.area[holds].groupby(labels[units[holds]].to_numpy()).first()
    table = {}
    for way in DIRECTIONS:
        by_unit = (SIGN[way] * deviations.loc[:, holds]).clip(lower=0)
        deployed = by_area(by_unit, by_port.area[holds])
        exported = np.minimum(deployed, (SIGN[way] * export).clip(lower=0))
        held = by_area(getattr(result.reserves, way)[home.index], home)
        table[f"{way}_held"] = mean_over_snapshots(n, held)
        most = pd.DataFrame(view.cube(exported).max(axis=0), columns=areas)
        table[f"{way}_held_for_others"] = mean_over_snapshots(n, most)
        table[f"{way}_deployed"] = view.energy(deployed)
        table[f"{way}_deployed_for_others"] = view.energy(exported)
    return pd.DataFrame(table, areas)
