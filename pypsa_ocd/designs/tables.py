"""The tables of a sequential market's auction and redispatch, from the records of its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.designs.ptdf import FLOW
from pypsa_ocd.designs.redispatch import move_rates
from pypsa_ocd.designs.sequential import NTC, Sequential
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.model.model import Stage
from pypsa_ocd.optim.scales import typical
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import DayAhead, ResultData, context_of

PREFIX = "auction."  # of the subjects of all these records
COSTS = f"{PREFIX}costs"
_TABLES = ("dispatch", "flows", "potentials", "storage", "shadow_prices")
_DETAIL = f"{PREFIX}details."
_DOMAIN_INDEX = ["snapshot", *BRANCH_INDEX, "outage", "direction"]
_NOISE = 1e-4  # of a typical price; a smaller shadow price is no congestion


@dataclass(frozen=True, eq=False, repr=False)
class Auction:
    """The auction of a sequential market. Rows are snapshots.

    Attributes
    ----------
    dispatch, storage, flows
        The MW that generators and storage sold, and those of Links and of the auction's grid.
    prices
        Per MWh, by zone. A nodal auction has them by bus.
    net_positions
        The MW that each zone exports.
    cost
        Of its energy, with commitment, and its reserve bids.
    domain
        With flow-based coupling, by (snapshot, component, name, outage, direction) of the critical
        AC branches: `f0`, `ram`, the MW `used` of it, the `shadow_price` per MW and hour, and a
        column "ptdf …" for each zone, Link and phase shifter. Else None.
    """

    dispatch: pd.DataFrame
    storage: pd.DataFrame
    flows: pd.DataFrame
    prices: pd.DataFrame
    net_positions: pd.DataFrame
    cost: float
    domain: pd.DataFrame | None

    def __repr__(self) -> str:
        return f"Auction({', '.join(vars(self))}; cost {self.cost:,.2f})"


@dataclass(frozen=True, eq=False, repr=False)
class Redispatch:
    """What changed between the auction and the day-ahead schedule.

    Attributes
    ----------
    moves
        The change of each unit's electric injection in MW, by snapshot and (component, name).
    volume
        The MWh moved, upward plus downward.
    shed
        The MW that the schedule leaves unserved, by snapshot and load.
    cost
        The change of operating cost, plus the charge on the moves.
    """

    moves: pd.DataFrame
    volume: float
    shed: pd.DataFrame
    cost: float

    def __repr__(self) -> str:
        return f"Redispatch({', '.join(vars(self))}; {self.volume:,.2f} MWh, cost {self.cost:,.2f})"


def design_of(result: ResultData) -> Sequential | None:
    """Return the design that a result was cleared with, if any."""
    return context_of(result, whole=False).case.options.keywords().get("design")


def as_records(sold: DayAhead, flow_based: Sequence[dict[str, pd.DataFrame]]) -> Records:
    """Return the auction's tables as records, with those of flow-based coupling by window."""
    records = {PREFIX + name: getattr(sold, name) for name in _TABLES}
    records |= {_DETAIL + name: table for name, table in sold.details.items()}
    for name in flow_based[0]:
        records[PREFIX + name] = pd.concat(
            [window[name] for window in flow_based], ignore_index=name == "domain"
        )
    return records


def auction_view(result: ResultData) -> StageView:
    """Return what was sold, as if it were the result's day-ahead stage."""
    records = context_of(result).records
    details = {k.removeprefix(_DETAIL): t for k, t in records.items() if k.startswith(_DETAIL)}
    sold = replace(
        result.day_ahead, **{name: records[PREFIX + name] for name in _TABLES}, details=details
    )
    return StageView(replace(result, day_ahead=sold), Stage.DAY_AHEAD)


def zonal_grid(result: ResultData) -> ZonalGrid:
    """Return the grid of a result that has a design."""
    design = design_of(result)
    assert design is not None
    return ZonalGrid(context_of(result).case.network, design.zones)


def unit_injections(view: StageView, grid: ZonalGrid) -> pd.DataFrame:
    """Return what all but the grid's own branches feed into each of its buses."""
    injections = view.injections()
    is_branch = injections.columns.droplevel(["port", "bus"]).isin(grid.branches.index)
    return view.by_bus(injections.loc[:, ~is_branch])[grid.buses.index]


def auction_tables(result: ResultData) -> Auction | None:
    """Return the auction, if the market had one."""
    if (design := design_of(result)) is None:
        return None
    view, grid, records = auction_view(result), zonal_grid(result), context_of(result).records
    prices, sold = view.tables.prices, view.tables

    def by_zone(table: pd.DataFrame) -> pd.api.typing.DataFrameGroupBy:
        return table[grid.buses.index].T.groupby(grid.buses.rename("zone"))

    prices = prices if design.coupling is None else by_zone(prices).first().T
    if (domain := records.get(f"{PREFIX}domain")) is not None:
        domain = domain[(domain.kind == FLOW) & ~domain.is_dc].drop(columns=["kind", "is_dc"])
        domain = domain.set_index(_DOMAIN_INDEX)
    positions, cost = by_zone(unit_injections(view, grid)).sum().T, records[COSTS].auction.sum()
    return Auction(sold.dispatch, sold.storage, sold.flows, prices, positions, float(cost), domain)


def redispatch_tables(result: ResultData) -> Redispatch | None:
    """Return the redispatch, if the market had one."""
    if design_of(result) is None:
        return None
    sold, scheduled = auction_view(result), StageView(result, Stage.DAY_AHEAD)
    moves = {
        component: rate * (scheduled.power(component) - sold.power(component))[rate.columns] + 0.0
        for component, rate in move_rates(sold.n, sold.electric).items()
    }
    table, costs = pd.concat(moves, axis=1, names=BRANCH_INDEX), context_of(result).records[COSTS]
    volume, cost = scheduled.expected(table.abs()).sum(), costs.change.sum() + costs.charge.sum()
    return Redispatch(table, float(volume), scheduled.shed(), float(cost))


def limiting_branches(result: ResultData) -> pd.DataFrame:
    """Return what limits the auction, for how many `hours`, and the `value` of one more MW."""
    view, grid, design = auction_view(result), zonal_grid(result), design_of(result)
    assert design is not None
    hours, duals = view.n.snapshot_weightings.objective, view.tables.shadow_prices
    assert duals is not None
    rated = duals.columns.droplevel("attribute").isin(grid.branches.index)
    rated &= duals.columns.isin(["mu_upper", "mu_lower"], level="attribute")
    prices = (
        duals.loc[:, rated]
        .abs()
        .T.groupby(BRANCH_INDEX)
        .sum()
        .T.div(hours.where(hours > 0), axis=0)
    )
    if isinstance(design.coupling, NTC):
        lines = grid.between[grid.between.index.get_level_values("component") != "Link"]
        spread = (
            view.tables.prices[lines.bus1].to_numpy() - view.tables.prices[lines.bus0].to_numpy()
        )
        prices = pd.concat([prices, pd.DataFrame(np.abs(spread), view.index, lines.index)], axis=1)
    prices = prices.where(view.tables.flows[prices.columns].round(3) != 0)
    found = (
        prices.set_axis(range(len(hours)))
        .rename_axis("position")
        .melt(ignore_index=False, value_name="shadow_price")
    )
    found = found.assign(outage="", hours=hours.to_numpy()[found.index])
    if (domain := context_of(result).records.get(f"{PREFIX}domain")) is not None:
        found = pd.concat(
            [found, domain.assign(hours=hours[domain.snapshot].to_numpy())[found.columns]]
        )
    price = typical(view.tables.prices.to_numpy(), 0.75) or 1.0
    found = found[found.shadow_price > _NOISE * price]
    table = found.assign(value=found.shadow_price * found.hours).groupby([*BRANCH_INDEX, "outage"])
    return table[["hours", "value"]].sum().sort_values("value", ascending=False)
