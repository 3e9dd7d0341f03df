"""Who pays whom: schedules settle at day-ahead prices, and deviations at balancing prices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.bids import BIDDERS, DIRECTIONS, bidders, reserve_columns
from pypsa_ocd.data.components import PASSIVE
from pypsa_ocd.data.physics import BRANCH_INDEX, electric_buses
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.engine.solution import ADJUSTED_COSTS, LOSSES, SCHEDULE
from pypsa_ocd.extensions.security.tables import corrective_earnings
from pypsa_ocd.model.model import Stage
from pypsa_ocd.model.reserves import SIGN
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData, context_of, stages_of

_STAGES = [stage.value for stage in Stage]
_MONEY = [*_STAGES, "payment", "cost", "profit"]


@dataclass(frozen=True, eq=False, repr=False)
class Settlement:
    """Expected money over all snapshots. A payment is positive for whoever receives it.

    With `risk`, money is expected under the risk-adjusted probabilities.

    Attributes
    ----------
    participants
        By (component, name): the `area`, the `day_ahead` and `real_time` parts of the `payment`,
        the `cost` and the `profit`. A load's cost is that of being shed. With whole commitment,
        the payment also holds `make_whole`, which lifts a unit's loss to zero, and the `uplift`
        that loads pay for this, by their energy.
    congestion_rent
        By (component, name) of the grid's branches: the `kind` ("tie", "converter", "converter
        tie" or "inner"), `area0`, `area1`, the two parts of the `rent`, and the branch's `cost`.
    areas
        The sums of each area's participants, and its `congestion_rent` with the parts
        `rent_day_ahead` and `rent_real_time`. The two ends of a tie share its rent equally.
    reserves
        By area and direction: mean MW `held`, expected MWh `deployed`, and the part of each that
        is `for_others`: deployed while the area as a whole deviates the same way.
    corrective
        By (component, name): the `area` of each element that moves after outages, and its
        `earnings`. They come out of the congestion rent.
    losses
        By (component, name) of the lossy branches: the expected MWh of `energy`, its `cost` at the
        prices of their ends, and the `surplus`. That is the part of their rent that arises because
        prices follow the marginal loss, which exceeds the mean.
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


def settle(solved: ResultData) -> Settlement:
    """Settle a result."""
    context = context_of(solved)
    views = [StageView(solved, stage) for stage in stages_of(solved)]
    scheduled = views[0].injections()
    traded = [scheduled, *(view.injections() - view.repeat(scheduled) for view in views[1:])]
    by_port = scheduled.columns.to_frame(index=False).assign(**dict.fromkeys(_STAGES, 0.0))
    for view, power in zip(views, traded, strict=True):
        prices = view.tables.prices[by_port.bus].to_numpy()
        by_port[view.stage.value] = view.expected(power * prices, with_risk=True).to_numpy()
    buses = views[0].n.buses
    by_port["area"], by_port["is_dc"] = (
        by_port.bus.map(buses.area),
        by_port.bus.map(buses.carrier) == "DC",
    )
    by_port["is_grid"] = _is_grid(views[0], by_port)

    assets = by_port.groupby(BRANCH_INDEX, sort=False)
    money = assets[_STAGES].sum()
    costs = context.asset_costs
    if ADJUSTED_COSTS in context.records:
        costs = context.records[ADJUSTED_COSTS].set_index(costs.index.names).value
    costs = costs.drop(SCHEDULE, level="kind", errors="ignore").groupby(BRANCH_INDEX).sum()
    money["payment"], money["cost"] = money.sum(axis=1), costs.reindex(money.index, fill_value=0.0)
    money["profit"], money["area"] = money.payment - money.cost, assets.area.first()
    is_grid = assets.is_grid.first()
    participants = money.loc[~is_grid, ["area", *_MONEY]]
    if context.case.rules.commitment == "integer":
        participants = _made_whole(participants, views[-1])

    is_tie, converts = assets.area.nunique() > 1, assets.is_dc.nunique() > 1
    kinds = np.array(["inner", "tie", "converter", "converter tie"])[is_tie + 2 * converts]
    rent = money.assign(kind=kinds, area0=money.area, area1=assets.area.last(), rent=money.payment)
    rent = rent.loc[is_grid, ["kind", "area0", "area1", *_STAGES, "rent", "cost"]]
    areas = pd.Index(context.case.areas, name="area")
    return Settlement(
        participants,
        rent,
        _by_area(participants, rent, areas),
        _reserves(views[-1], traded[-1] * views[-1].is_real_time, by_port, areas),
        corrective_earnings(solved),
        _losses(views),
    )


def _made_whole(participants: pd.DataFrame, view: StageView) -> pd.DataFrame:
    is_load = participants.index.get_level_values("component") == "Load"
    owed = (-participants.profit).clip(lower=0) * ~is_load
    served = view.expected(view.power("Load") * -view.n.loads.sign).clip(lower=0)
    share = pd.concat({"Load": served / (served.sum() or 1.0)}).reindex(owed.index, fill_value=0.0)
    uplift = 0.0 - owed.sum() * share
    table = participants.assign(make_whole=owed, uplift=uplift)
    table[["payment", "profit"]] = table[["payment", "profit"]].add(owed + uplift, axis=0)
    return table[["area", *_STAGES, "make_whole", "uplift", "payment", "cost", "profit"]]


def _losses(views: list[StageView]) -> pd.DataFrame:
    """Have each branch buy its losses: those of the schedule day-ahead, and the rest later."""
    n, records = views[0].n, context_of(views[0].solved).records
    table = (
        pd.DataFrame(columns=BRANCH_INDEX).assign(surplus=0.0)
        if LOSSES not in records
        else records[LOSSES]
    )
    table = table.groupby(BRANCH_INDEX)[["surplus"]].sum().assign(energy=0.0, cost=0.0)
    for component in table.index.unique("component"):
        ends, before = n.c[component].static.loc[table.loc[component].index], None
        cost = pd.Series(0.0, ends.index)
        for view in views:
            lost = view.losses(component)[ends.index]
            price = sum(view.tables.prices[ends[end]].to_numpy() for end in ("bus0", "bus1")) / 2
            bought = lost if before is None else lost - view.repeat(before)
            cost, before = cost + view.expected(bought * price, with_risk=True), lost
        table.loc[component, ["energy", "cost"]] = np.c_[view.expected(lost), cost]
    return table[["energy", "cost", "surplus"]]


def _is_grid(view: StageView, by_port: pd.DataFrame) -> pd.Series:
    """Mark lines, transformers, and links without a bid that join electric buses only."""
    electric = by_port.bus.isin(electric_buses(view.n, view.case.electric_carriers))
    carries = electric.groupby([by_port.component, by_port["name"]]).transform("all")
    is_link = (by_port.component == "Link") & ~by_port["name"].isin(bidders(view.n, "Link"))
    return by_port.component.isin(PASSIVE) | (is_link & carries)


def _by_area(participants: pd.DataFrame, rent: pd.DataFrame, areas: pd.Index) -> pd.DataFrame:
    halves = pd.concat(
        rent[[*_STAGES, "rent"]].set_axis(rent[end]) / 2 for end in ("area0", "area1")
    )
    shares = (
        halves.groupby(level=0)
        .sum()
        .add_prefix("rent_")
        .rename(columns={"rent_rent": "congestion_rent"})
    )
    sums = participants.groupby("area").sum()
    return pd.concat([table.reindex(areas, fill_value=0.0) for table in (sums, shares)], axis=1)


def _reserves(
    view: StageView, deviations: pd.DataFrame, by_port: pd.DataFrame, areas: pd.Index
) -> pd.DataFrame:
    n, solved = view.n, view.solved

    def by_area(table: pd.DataFrame, area: pd.Series) -> pd.DataFrame:
        return table.T.groupby(area.to_numpy()).sum().T.reindex(columns=areas, fill_value=0.0)

    electric = by_port.bus.isin(electric_buses(n, view.case.electric_carriers))
    trades = (~by_port.is_grid & electric).to_numpy()
    export = by_area(deviations.loc[:, trades], by_port.area[trades])
    labels = pd.concat(reserve_columns(n), names=BRANCH_INDEX)
    units = pd.MultiIndex.from_frame(by_port[BRANCH_INDEX])
    holds = trades & by_port.component.isin(BIDDERS).to_numpy() & units.isin(labels.index)
    holds &= ~(
        (by_port.component == "Generator") & by_port["name"].isin(solved.real_time.spill)
    ).to_numpy()
    home = by_port.area[holds].groupby(labels[units[holds]].to_numpy()).first()
    table = {}
    for way in DIRECTIONS:
        deployed = by_area(
            (SIGN[way] * deviations.loc[:, holds]).clip(lower=0), by_port.area[holds]
        )
        abroad = np.minimum(deployed, (SIGN[way] * export).clip(lower=0))
        held = by_area(getattr(solved.reserves, way)[home.index], home)
        table[f"{way}_held"] = mean_over_snapshots(n, held)
        most = pd.DataFrame(view.cube(abroad).max(axis=0), columns=areas)
        table[f"{way}_held_for_others"] = mean_over_snapshots(n, most)
        table[f"{way}_deployed"] = view.expected(deployed)
        table[f"{way}_deployed_for_others"] = view.expected(abroad)
    return pd.DataFrame(table, areas)
