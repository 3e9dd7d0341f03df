"""Welfare, prices and energy by group of buses: who gains from a market, and by how much."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import bus_labels
from pypsa_ocd.data.components import CYCLIC, DIRECTIONS, LEVEL, active
from pypsa_ocd.data.periods import hours_of
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.data.plants import injection_per_mw
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY
from pypsa_ocd.data.snapshots import mean_over_snapshots
from pypsa_ocd.engine.solution import SCHEDULE
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.results.settlement import Settlement, is_grid, settle
from pypsa_ocd.results.stage_view import StageView, stage_views
from pypsa_ocd.results.tables import ResultData, context_of, reserves_by_component

TOTAL, OTHER = "total", "other"
UNITS = {
    "price": "per MWh",
    **dict.fromkeys(["consumer_payment", "producer_surplus", "congestion_rent", "welfare"], ""),
    **dict.fromkeys(["net_export", "curtailment", "shed", "losses"], "MWh"),
    "co2": "t",
    **dict.fromkeys(["reserve_up", "reserve_down"], "mean MW"),
}


def indicators(
    result: ResultData, by: Any = None, settlement: Settlement | None = None
) -> pd.DataFrame:
    """Return the expected indicators of each group of buses, and their total."""
    views = stage_views(result)
    groups = bus_groups(views[0], by)
    accounts = _Accounts(views, groups)
    columns = accounts.money(settlement or settle(result)) | accounts.energy() | accounts.reserves()
    columns["load"], columns["value"] = accounts.load_and_its_value()
    names = pd.Index(sorted(groups.unique()), name=by if isinstance(by, str) else "area")
    table = pd.DataFrame({k: v.reindex(names, fill_value=0.0) for k, v in columns.items()}, names)
    table.loc[TOTAL] = table.sum(skipna=False)
    table["price"] = table["value"] / table["load"].where(table["load"] > 0)
    return table[list(UNITS)].astype(float) + 0.0


def bus_groups(view: StageView, by: Any) -> pd.Series:
    """Return each bus's group. One that is not electric needs none, and then counts as "other"."""
    groups = bus_labels(view.n, "area" if by is None else by, "by")
    if (missing := groups[view.electric] == "").any():
        raise InputError(
            f"by gives bus {listed(missing.index[missing])} no group. Give each electric bus one."
        )
    if (groups == TOTAL).any():
        raise InputError(f"A group of buses is named '{TOTAL}', like the last row. Rename it.")
    return groups.mask(groups == "", OTHER)


def curtailable(n: pypsa.Network, uncertain: pd.Index) -> pd.Index:
    """Return the generators that are uncertain, or whose availability varies."""
    given = n.generators_t.p_max_pu
    varying = given.columns[(given.max() > given.min()) | (len(given) == 1)]
    names = active(n, "Generator").index
    return names[names.isin(uncertain) | names.isin(varying)]


class _Accounts:
    """Sums by group. Each asset belongs to that of its first electric port, or else its first."""

    def __init__(self, views: list[StageView], groups: pd.Series) -> None:
        self._views, self._last, self._n, self._groups = views, views[-1], views[0].n, groups
        self._injections = self._last.injections()
        ports = self._injections.columns.to_frame(index=False)
        ports["group"] = ports.bus.map(groups)
        ports["is_electric"] = ports.bus.isin(views[0].electric)
        ports["is_grid"] = is_grid(views[0], ports)
        ports["energy"] = self._mwh(self._injections).array
        self._ports = ports
        in_order = ports.sort_values("is_electric", ascending=False, kind="stable")
        self._home = in_order.groupby(BRANCH_INDEX).group.first()

    def money(self, settlement: Settlement) -> dict[str, pd.Series]:
        """Payments are the settlement's, and costs are expected under the true probabilities."""
        costs = context_of(self._last.solved).asset_costs
        costs = costs.drop(SCHEDULE, level="kind", errors="ignore").groupby(BRANCH_INDEX).sum()
        paid = pd.concat([settlement.participants.payment, settlement.congestion_rent.rent])
        net = paid.sub(costs, fill_value=0.0)
        is_load = net.index.get_level_values("component") == "Load"
        is_branch = net.index.isin(settlement.congestion_rent.index)
        surplus, rent = self._by_home(net[~is_load & ~is_branch]), self._by_ends(net[is_branch])
        parts = pd.concat([self._by_home(net[is_load]), surplus, rent])
        return {
            "consumer_payment": -self._by_home(paid.reindex(net.index[is_load], fill_value=0.0)),
            "producer_surplus": surplus,
            "congestion_rent": rent,
            "welfare": parts.groupby(level=0).sum(),
        }

    def energy(self) -> dict[str, pd.Series]:
        view, electric = self._last, self._ports[self._ports.is_electric]
        assets = electric.groupby(BRANCH_INDEX)
        # What an asset takes in at one end and gives out at another is exported. Both ends bear
        # its losses equally, so that the net exports add up to 0.
        exported = assets.energy.transform("mean") - electric.energy
        exported = exported.where(assets.group.transform("nunique") > 1, 0.0)
        lost = -electric[electric.is_grid].groupby(BRANCH_INDEX).energy.sum()
        return {
            "net_export": exported.groupby(electric.group).sum(),
            "curtailment": self._of("Generator", self._curtailment()),
            "shed": self._of("Load", self._mwh(view.shed())),
            "losses": self._by_ends(lost),
            "co2": self._by_home(self._emissions()),
        }

    def reserves(self) -> dict[str, pd.Series]:
        """Count reserve by the change that it makes to the electric injection."""
        view = self._views[0]
        held: dict[str, dict[str, pd.Series]] = {way: {} for way in DIRECTIONS}
        for component, tables in reserves_by_component(view.solved).items():
            rate = injection_per_mw(self._n, component, view.electric)[tables["up"].columns]
            for way, other in zip(DIRECTIONS, DIRECTIONS[::-1], strict=True):
                electric = (rate * tables[way]).where(rate > 0, -rate * tables[other])
                held[way][component] = mean_over_snapshots(self._n, electric)
        return {f"reserve_{way}": self._by_home(pd.concat(held[way])) for way in DIRECTIONS}

    def load_and_its_value(self) -> tuple[pd.Series, pd.Series]:
        """Return the MWh of forecast electric load, and their value at day-ahead prices."""
        view, loads = self._views[0], active(self._n, "Load")
        loads = loads[loads.bus.isin(view.electric)]
        load = (view.given("Load", "p_set")[loads.index] * -loads.sign).clip(lower=0)
        value = load * view.tables.prices[loads.bus].to_numpy()
        return self._of("Load", view.expected(load)), self._of("Load", view.expected(value))

    def _curtailment(self) -> pd.Series:
        view = self._last
        names = curtailable(self._n, view.case.uncertainty.names(AVAILABILITY))
        available = view.unless_tripped("Generator", view.absolute(*AVAILABILITY)[names])
        unused = (available - view.power("Generator")[names]).clip(lower=0)
        return self._mwh(
            unused.where(np.isfinite(unused), 0.0) * self._n.generators.sign[names].abs()
        )

    def _emissions(self) -> pd.Series:
        """Count as PyPSA's cap does. What plants put into an atmosphere's Store counts for them."""
        view, n = self._last, self._n
        per_mwh = view.given("Carrier", "co2_emissions").fillna(0.0)

        def rate(units: pd.DataFrame) -> np.ndarray:
            return per_mwh.reindex(columns=units.carrier, fill_value=0.0).to_numpy()

        burnt = view.power("Generator") / view.given("Generator", "efficiency")
        emitted = (burnt * rate(n.generators)).where(rate(n.generators) != 0, 0.0)
        parts = {"Generator": self._mwh(emitted)}
        atmosphere: dict[str, float] = {}
        for component in LEVEL:
            units = active(n, component).loc[lambda table, c=component: ~table[CYCLIC[c]]]
            if (units := units[rate(units).any(axis=0)]).empty:
                continue
            rates = view.cube(pd.DataFrame(rate(units)))[:, 0]
            used = view.run_down(component, units.index)
            parts[component] = pd.Series(view.probabilities @ (rates * used), units.index)
            is_sink = (rates < 0).all(axis=0) & ~units.bus.isin(view.electric).to_numpy()
            atmosphere |= dict(zip(units.bus[is_sink], -rates[0, is_sink], strict=True))
        # The Store's own injection is among these, and cancels what its level counts above.
        feeding = self._ports[self._ports.bus.isin(list(atmosphere))].set_index(BRANCH_INDEX)
        return pd.concat([pd.concat(parts), feeding.energy * feeding.bus.map(atmosphere)])

    def _mwh(self, table: pd.DataFrame) -> pd.Series:
        """Return expected energies, by the weighting that PyPSA's statistics use."""
        return hours_of(self._n, "generators") @ self._last.mean(table)

    def _of(self, component: str, by_name: pd.Series) -> pd.Series:
        return self._by_home(pd.concat({component: by_name}))

    def _by_home(self, by_asset: pd.Series) -> pd.Series:
        # A cost that a user's own code puts on no asset counts for the first group.
        groups = self._home.reindex(by_asset.index).fillna(self._groups.min())
        return by_asset.groupby(groups.to_numpy()).sum()

    def _by_ends(self, by_branch: pd.Series) -> pd.Series:
        """Share each branch's amount equally among its ends."""
        ends = self._ports.set_index(BRANCH_INDEX).group
        ends = ends[ends.index.isin(by_branch.index)]
        shares = by_branch.reindex(ends.index) / ends.groupby(BRANCH_INDEX).transform("size")
        return shares.groupby(ends.to_numpy()).sum()
