"""One area's part of the grid: its branches, monitored elements, outages and controls."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.bids import grid_branches
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import PASSIVE, active, home_bus, series
from pypsa_ocd.data.physics import (
    BRANCH_INDEX,
    islands,
    phase_shifters,
    planned_branches,
    voltage_limits,
)
from pypsa_ocd.extensions.security.messages import LimitKind
from pypsa_ocd.extensions.security.outages import named_outages, security_of, share_lost
from pypsa_ocd.optim.scales import magnitude, typical

_LEAST_IMPEDANCE = 1e-9  # of a typical one
_RESONANT = 1e4  # a response so many times larger costs four of the sensitivities' digits


@dataclass(frozen=True, eq=False)
class _CaseTables:
    """What all areas of a case read of it. On a large grid, it takes long to find."""

    laws: pd.DataFrame
    branches: pd.DataFrame  # the `laws`, and then the controllable Links
    ties: pd.DataFrame
    shifters: pd.Index
    limited_buses: pd.Index  # those with a flow law and a voltage limit

    @staticmethod
    def of(case: Case) -> "_CaseTables":
        if case not in _TABLES:
            n, branches = case.network, grid_branches(case.network)
            laws = branches[branches.impedance.notna()]
            limited = n.buses.index[np.isfinite(voltage_limits(n).astype(float)).any(axis=1)]
            limited = limited.intersection(np.r_[laws.bus0, laws.bus1])
            _TABLES[case] = _CaseTables(laws, branches, find_ties(n), phase_shifters(n), limited)
        return _TABLES[case]


_TABLES: WeakKeyDictionary[Case, _CaseTables] = WeakKeyDictionary()


class AreaGrid:
    """The `branches` whose bus0 lies in the area: those with a flow law (`laws`), then the Links.

    `buses` begins with the `terminals`: the `tie_ends`, and one bus of each island without a tie.
    Where series capacitors cancel the impedance between those, their ends are terminals too.
    `share_lost` is the share of each branch that its outage takes.

    `elements` lists what is monitored: each branch's flow, in their order, and then phase shifts,
    angle differences and DC voltages. Each has a `position` among the branches or the buses, and
    is divided by its `unit`, an impedance, to be comparable with a flow in MW.
    """

    def __init__(self, case: Case, area: str) -> None:
        self.case, n = case, case.network
        self.own_buses = n.buses.index[n.buses.area.isin([area] if case.apart else case.areas)]
        tables = _CaseTables.of(case)
        self.branches = tables.branches[tables.branches.bus0.isin(self.own_buses)]
        ties = tables.ties
        self.laws = self.branches[self.branches.impedance.notna()]
        ties = ties[ties.bus0.isin(self.own_buses) != ties.bus1.isin(self.own_buses)]
        self.tie_ends = pd.Index(np.unique(ties[["bus0", "bus1"]].to_numpy(str)), dtype=object)
        buses = self.tie_ends.append(pd.Index(np.r_[self.branches.bus0, self.branches.bus1]))
        buses = buses.unique()
        is_terminal = buses.isin(self.tie_ends) | ~islands(buses, self.laws).duplicated().to_numpy()
        if _is_resonant(self.laws, buses[~is_terminal]):
            capacitors = self.laws[self.laws.impedance < 0]
            is_terminal |= buses.isin(np.r_[capacitors.bus0, capacitors.bus1])
        self.terminals = buses[is_terminal]
        self.buses = self.terminals.append(buses[~is_terminal])
        self.elements = self._list_elements(tables)
        self.share_lost = share_lost(case, self.branches.index)

    def terminal_islands(self) -> np.ndarray:
        """Label each terminal with its island: first without the Links, and then with them."""
        count = len(self.terminals)
        return np.array([islands(self.buses, part)[:count] for part in (self.laws, self.branches)])

    def voltage_units(self) -> np.ndarray:
        """Return, by terminal, the `unit` of the monitored voltages in its island; 0 if none."""
        island = islands(self.buses, self.laws).to_numpy()
        unit = np.zeros(len(island))
        voltages = self.elements[self.elements.kind == LimitKind.VOLTAGE]
        unit[island[voltages.position]] = voltages.unit
        return unit[island[: len(self.terminals)]]

    def classify(self, outer: np.ndarray) -> None:
        """Find `outages`, `controls` and what is `left_out`, given `OuterConnectivity.groups`."""
        n, security, branches = self.case.network, security_of(self.case.options), self.branches
        self.is_bridge = np.zeros(len(branches), bool)
        self.is_bridge[: len(self.laws)] = self._bridges(self.laws, outer[0])
        self.is_bridge &= self.share_lost == 1
        is_link, is_only_way = branches.impedance.isna(), self._bridges(branches, outer[1])
        least, most = series(n, "Link", "p_min_pu"), series(n, "Link", "p_max_pu")
        two_way = [("Link", name) for name in n.links.index[(least < 0).any() & (most > 0).any()]]
        reasons = {
            "its loss splits its grid": self.is_bridge,
            "it is the only way between its ends": is_link & is_only_way,
            "it carries power one way only": is_link & ~branches.index.isin(two_way),
            "converters hold their flow (corrective=False)": is_link & (not security.corrective),
        }
        reason = pd.Series(np.select(list(reasons.values()), list(reasons), ""), branches.index)
        self.left_out, is_outage = reason[reason != ""], reason == ""
        for component, name in planned_branches(n):
            if home_bus(n, component)[name] in self.own_buses:
                self.left_out[component, name] = "it is planned, and has no impedance yet"
        if (named := named_outages(security)) is not None:
            is_outage = branches.index.isin(named)
            here = [(c, name) for c, name in named if home_bus(n, c)[name] in self.own_buses]
            idle = pd.MultiIndex.from_tuples(here, names=BRANCH_INDEX).difference(branches.index)
            self.left_out = pd.Series("it is out of service", idle)
        self.outages = np.flatnonzero(is_outage)
        controls = self.elements[self.elements.kind.isin([LimitKind.TRANSFER, LimitKind.SHIFT])]
        # The power balance fixes the flow of the only branch between two parts of the grid.
        can_move = ~np.where(is_link, is_only_way, self.is_bridge)[controls.position]
        self.controls = controls.index[can_move & security.corrective].to_numpy()

    def _bridges(self, branches: pd.DataFrame, outer: np.ndarray) -> np.ndarray:
        """Mark the branches whose loss splits the grid. Terminals joined outside are one node."""
        node = np.r_[-1 - outer, len(outer) : len(self.buses)]
        ends = [node[self.buses.get_indexer(branches[end])].tolist() for end in ("bus0", "bus1")]
        edges = list(zip(*ends, strict=True))
        bridges = set(map(frozenset, nx.bridges(nx.MultiGraph(edges))))
        return np.array([frozenset(edge) in bridges for edge in edges], bool)

    def _list_elements(self, tables: _CaseTables) -> pd.DataFrame:
        n, all_laws = self.case.network, tables.laws
        flows = self.branches.reset_index().assign(position=range(len(self.branches)))
        has_law = flows.impedance.notna()
        laws = flows[has_law]

        def among(component: str, names: pd.Index) -> pd.DataFrame:
            return laws[(laws.component == component) & laws["name"].isin(names)]

        shifts = among("Transformer", tables.shifters)
        shift_unit = shifts.impedance.abs().replace(0, typical_impedance(laws))
        limited = {c: active(n, c).loc[lambda t: np.isfinite(t.v_ang_max)] for c in PASSIVE}
        limited["Line"] = limited["Line"].query("carrier == 'AC'")
        angles = pd.concat([among(c, table.index) for c, table in limited.items()])
        angles = angles[angles.impedance != 0]
        at = np.flatnonzero(self.buses.isin(tables.limited_buses.intersection(self.own_buses)))
        is_dc = all_laws.bus0.isin(self.buses[at]) | all_laws.bus1.isin(self.buses[at])
        voltages = pd.DataFrame({"component": "Bus", "name": self.buses[at], "position": at})
        parts = [
            flows.assign(kind=np.where(has_law, LimitKind.RATING, LimitKind.TRANSFER), unit=1.0),
            shifts.assign(kind=LimitKind.SHIFT, unit=shift_unit),
            angles.assign(kind=LimitKind.ANGLE, unit=angles.impedance.abs()),
            voltages.assign(kind=LimitKind.VOLTAGE, unit=typical_impedance(all_laws[is_dc])),
        ]
        types = {"component": str, "name": str, "kind": int, "position": int, "unit": float}
        return pd.concat([part[list(types)] for part in parts], ignore_index=True).astype(types)


def _is_resonant(laws: pd.DataFrame, inner: pd.Index) -> bool:
    """Tell whether negative impedances make the `inner` buses' susceptance matrix near singular."""
    if inner.empty or not (laws.impedance < 0).any():
        return False
    x, at_inner = nonzero_impedances(laws), incidence(laws, inner)
    signed, positive = (
        sparse.csc_array(at_inner.T @ sparse.diags_array(1 / each) @ at_inner)
        for each in (x, np.abs(x))
    )
    injections = np.linspace(1, 2, len(inner))  # unequal, so that no symmetry hides a resonance
    try:
        response = np.abs(splu(signed).solve(injections))
    except RuntimeError:  # exactly singular
        return True
    return not (response <= _RESONANT * splu(positive).solve(injections)).all()


def incidence(branches: pd.DataFrame, buses: pd.Index) -> sparse.csr_array:
    """Return +1 at each branch's bus0 and −1 at its bus1, where those are among the buses."""
    count, ends = len(branches), buses.get_indexer(np.r_[branches.bus0, branches.bus1])
    signs, rows, known = np.repeat([1.0, -1.0], count), np.tile(np.arange(count), 2), ends >= 0
    return sparse.csr_array((signs[known], (rows[known], ends[known])), (count, len(buses)))


def nonzero_impedances(laws: pd.DataFrame) -> np.ndarray:
    """Return the branches' impedances, with a very small one in place of zero."""
    x = laws.impedance.to_numpy(float)
    return np.where(x == 0, _LEAST_IMPEDANCE * typical_impedance(laws), x)


def typical_impedance(laws: pd.DataFrame) -> float:
    """Return the branches' median impedance, rounded to a power of ten."""
    return float(magnitude(typical(laws.impedance.to_numpy(float), 0.5))) or 1.0
