"""An area's patch of the grid: its branches, its own ties whole, and what can be lost or moved."""

import networkx as nx
import numpy as np
import pandas as pd

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.bids import controllable_links
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import PASSIVE, active, home_bus, series
from pypsa_ocd.data.physics import BRANCH_INDEX, flow_laws, islands, phase_shifters, voltage_limits
from pypsa_ocd.extensions.security.messages import LimitKind
from pypsa_ocd.extensions.security.settings import named_outages, security_of
from pypsa_ocd.optim.scales import magnitude, typical


class AreaGrid:
    """`branches` holds the flow laws and then the Links; `buses` the terminals and then the rest.

    A *gauge* is something that has limits. It reads `unit` times less than its own quantity, which
    makes it about as large as a flow, and belongs to a `place` among the branches or the buses.
    """

    def __init__(self, case: Case, area: str) -> None:
        self.case, n = case, case.network
        self.own = own = n.buses.index[n.buses.area.isin([area] if case.apart else case.areas)]
        laws, links = flow_laws(n), n.links.loc[controllable_links(n), ["bus0", "bus1"]]
        every = pd.concat([laws, pd.concat({"Link": links}, names=BRANCH_INDEX)])
        self.branches = every[every.bus0.isin(own)]
        self.laws = self.branches[self.branches.impedance.notna()]
        ties = find_ties(n).loc[lambda t: t.bus0.isin(own) != t.bus1.isin(own)]
        self.ends = pd.Index(np.unique(ties[["bus0", "bus1"]].to_numpy(str)), dtype=object)
        buses = self.ends.append(pd.Index(np.r_[self.branches.bus0, self.branches.bus1])).unique()
        first = ~islands(buses, self.laws).duplicated().to_numpy()
        is_terminal = buses.isin(self.ends) | first
        self.terminals = buses[is_terminal]
        self.buses = self.terminals.append(buses[~is_terminal])
        self.gauges = self._list_gauges(laws)

    def groups(self) -> np.ndarray:
        """Tell which terminals hang together: by flow laws, and by those and the Links."""
        count = len(self.terminals)
        return np.array([islands(self.buses, own)[:count] for own in (self.laws, self.branches)])

    def volts(self) -> np.ndarray:
        """Return, by terminal, the unit of the voltage gauges in its grid, or 0."""
        island = islands(self.buses, self.laws).to_numpy()
        gauges, unit = self.gauges[self.gauges.kind == LimitKind.VOLTAGE], np.zeros(len(island))
        unit[island[gauges.place]] = gauges.unit
        return unit[island[: len(self.terminals)]]

    def classify(self, outer: np.ndarray) -> None:
        """Find `outages`, `controls` and what is `left_out`, given the other areas' `groups`."""
        n, security, branches = self.case.network, security_of(self.case.options), self.branches
        self.is_bridge = np.zeros(len(branches), bool)
        self.is_bridge[: len(self.laws)] = self._bridges(self.laws, outer[0])
        is_link, is_only_way = branches.impedance.isna(), self._bridges(branches, outer[1])
        two_way = (series(n, "Link", "p_min_pu") < 0).any() & (
            series(n, "Link", "p_max_pu") > 0
        ).any()
        one_way = is_link & ~branches.index.isin(
            [("Link", name) for name in n.links.index[two_way]]
        )
        reasons = {
            "its loss splits its grid": self.is_bridge,
            "it is the only way between its ends": is_link & is_only_way,
            "it carries power one way only": one_way,
            "converters hold their flow (corrective=False)": is_link & (not security.corrective),
        }
        reason = pd.Series(np.select(list(reasons.values()), list(reasons), ""), branches.index)
        self.left_out = reason[reason != ""]
        is_outage = reason == ""
        if (named := named_outages(security)) is not None:
            is_outage = branches.index.isin(named)
            own = [(c, name) for c, name in named if home_bus(n, c)[name] in self.own]
            idle = pd.MultiIndex.from_tuples(own, names=BRANCH_INDEX).difference(branches.index)
            self.left_out = pd.Series("it is out of service", idle)
        self.outages = np.flatnonzero(is_outage)
        gauges = self.gauges[self.gauges.kind.isin([LimitKind.TRANSFER, LimitKind.SHIFT])]
        # Whatever is the only way between two parts of the grid cannot move.
        can_move = ~np.where(is_link, is_only_way, self.is_bridge)[gauges.place]
        self.controls = gauges.index[can_move & security.corrective].to_numpy()

    def _bridges(self, branches: pd.DataFrame, outer: np.ndarray) -> np.ndarray:
        node = np.r_[-1 - outer, len(outer) : len(self.buses)]
        ends = [node[self.buses.get_indexer(branches[end])].tolist() for end in ("bus0", "bus1")]
        pairs = list(zip(*ends, strict=True))
        found = set(map(frozenset, nx.bridges(nx.MultiGraph(pairs))))
        return np.array([frozenset(pair) in found for pair in pairs], bool)

    def _list_gauges(self, every_law: pd.DataFrame) -> pd.DataFrame:
        """List each branch's flow, in their order, and then the other gauges."""
        n = self.case.network
        flows = self.branches.reset_index().assign(place=range(len(self.branches)))
        laws = flows[flows.impedance.notna()]
        flows = flows.assign(
            kind=np.where(flows.impedance.isna(), LimitKind.TRANSFER, LimitKind.RATING)
        )

        def among(component: str, names: pd.Index) -> pd.DataFrame:
            return laws[(laws.component == component) & laws["name"].isin(names)]

        shifts = among("Transformer", phase_shifters(n))
        limited = {c: active(n, c).loc[lambda t: np.isfinite(t.v_ang_max)] for c in PASSIVE}
        limited["Line"] = limited["Line"].query("carrier == 'AC'")
        angles = pd.concat([among(c, own.index) for c, own in limited.items()])
        angles = angles[angles.impedance != 0]
        has_limits = np.isfinite(voltage_limits(n).astype(float)).any(axis=1)
        on_a_law = self.buses.isin(np.r_[every_law.bus0, every_law.bus1])
        at = np.flatnonzero(has_limits[self.buses] & on_a_law & self.buses.isin(self.own))
        is_dc = every_law.bus0.isin(self.buses[at]) | every_law.bus1.isin(self.buses[at])
        voltages = pd.DataFrame({"component": "Bus", "name": self.buses[at], "place": at})
        parts = [
            flows.assign(unit=1.0),
            shifts.assign(
                kind=LimitKind.SHIFT, unit=shifts.impedance.abs().replace(0, rounded(laws))
            ),
            angles.assign(kind=LimitKind.ANGLE, unit=angles.impedance.abs()),
            voltages.assign(kind=LimitKind.VOLTAGE, unit=rounded(every_law[is_dc])),
        ]
        types = {"component": str, "name": str, "kind": int, "place": int, "unit": float}
        return pd.concat([own[list(types)] for own in parts], ignore_index=True).astype(types)


def rounded(laws: pd.DataFrame) -> float:
    """Return the order of magnitude of some branches' impedances."""
    return float(magnitude(typical(laws.impedance.to_numpy(float), 0.5))) or 1.0
