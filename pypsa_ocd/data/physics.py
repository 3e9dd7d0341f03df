"""The grid's physics as tables: flow laws, islands, voltage limits and electric buses."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_ocd.data.components import PASSIVE, Asset, active

ELECTRIC_CARRIERS = ("AC", "DC", "electricity", "low voltage", "battery")
ELECTRICITY = "electricity"  # what all electric buses carry, in charts and tables
BRANCH_INDEX = ["component", "name"]


def dc_links(n: pypsa.Network) -> pd.DataFrame:
    """Return the active Links that are lines of a DC grid."""
    links = active(n, "Link")
    if "resistance" not in links:
        return links.iloc[:0].assign(resistance=np.nan)
    dc = n.buses.index[n.buses.carrier == "DC"]
    return links[links.resistance.notna() & links.bus0.isin(dc) & links.bus1.isin(dc)]


def flow_laws(n: pypsa.Network) -> pd.DataFrame:
    """Return `bus0`, `bus1` and `impedance` of each branch that obeys a flow law.

    The law is flow = (potential at `bus0` − potential at `bus1`) / impedance, per unit on 1 MVA.
    As in PyPSA, the impedance is the reactance between buses of carrier "AC" and the resistance
    between any others. Call `n.calculate_dependent_values()` first.
    """
    parts = []
    for component in PASSIVE:
        branches, impedance, is_open = _passive(n, component)
        parts.append((component, branches[~is_open], impedance[~is_open]))
    links = dc_links(n)
    v_nom = n.buses.v_nom.to_numpy()[n.buses.index.get_indexer(links.bus0)]
    parts.append(("Link", links, links.resistance.to_numpy(float) / v_nom**2))
    components, tables, impedances = zip(*parts, strict=True)
    names = np.concatenate([table.index for table in tables])
    levels = [np.repeat(components, list(map(len, tables))), names]
    columns = {end: np.concatenate([table[end] for table in tables]) for end in ("bus0", "bus1")}
    columns["impedance"] = np.concatenate(impedances)
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays(levels, names=BRANCH_INDEX))


def open_branches(n: pypsa.Network, with_planned: bool = False) -> dict[str, pd.Index]:
    """Return, by component that has any, the branches that infinite impedance keeps without flow.

    In PyPSA, that includes a standard type with `num_parallel` = 0. Planned branches count
    only `with_planned`.
    """
    found = {}
    for component in PASSIVE:
        table, _, is_open = _passive(n, component)
        if not with_planned:
            is_open = is_open & ~table.s_nom_extendable.to_numpy(bool)
        if is_open.any():
            found[component] = table.index[is_open]
    return found


def planned_branches(n: pypsa.Network) -> list[Asset]:
    """Return the extendable branches with infinite impedance, such as lines without circuits.

    As in PyPSA they obey no flow law, and so carry any flow up to the capacity that is built.
    """
    found = ((component, *_passive(n, component)) for component in PASSIVE)
    return [
        (component, name)
        for component, table, _, is_infinite in found
        for name in table.index[is_infinite & table.s_nom_extendable.to_numpy(bool)]
    ]


def _passive(n: pypsa.Network, component: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the active branches, their impedances, and which of those are infinite."""
    table = active(n, component)
    is_ac = n.buses.carrier.to_numpy()[n.buses.index.get_indexer(table.bus0)] == "AC"
    impedance = np.where(is_ac, table.x_pu_eff.to_numpy(float), table.r_pu_eff.to_numpy(float))
    no_circuits = (table.num_parallel.to_numpy() == 0) & (table.type.to_numpy() != "")
    stated = np.where(is_ac, table.x.to_numpy(float), table.r.to_numpy(float))
    return table, impedance, no_circuits | np.isposinf(stated)


def adjacency(buses: pd.Index, branches: pd.DataFrame) -> sparse.csr_array:
    """Count the branches between each pair of buses."""
    ends = buses.get_indexer(branches.bus0), buses.get_indexer(branches.bus1)
    graph = sparse.csr_array((np.ones(len(branches)), ends), shape=(len(buses), len(buses)))
    return graph + graph.T


def islands(buses: pd.Index, branches: pd.DataFrame) -> pd.Series:
    """Return, by bus, the number of the connected component that the branches put it in."""
    return pd.Series(connected_components(adjacency(buses, branches))[1], buses)


def voltage_limits(n: pypsa.Network) -> pd.DataFrame:
    """Return each bus's `lower` and `upper` limit on its potential; only DC buses have any."""
    buses, is_dc = n.buses, n.buses.carrier == "DC"
    lower = buses.v_mag_pu_min.where(is_dc & (buses.v_mag_pu_min > 0), -np.inf)
    upper = buses.v_mag_pu_max.where(is_dc & buses.v_mag_pu_max.notna(), np.inf)
    return pd.DataFrame({"lower": lower, "upper": upper})


def nominal_potential(n: pypsa.Network) -> pd.Series:
    """Return each bus's potential at no load: 1 per unit at a DC bus, else an angle of 0."""
    return (n.buses.carrier == "DC").astype(float)


def electric_buses(n: pypsa.Network, carriers: Iterable[str] = ()) -> pd.Index:
    """Return the buses that have a line attached or an electric carrier."""
    ends = [n.c[c].static[end].to_numpy() for c in PASSIVE for end in ("bus0", "bus1")]
    by_carrier = n.buses.carrier.isin([*ELECTRIC_CARRIERS, *carriers])
    return n.buses.index[by_carrier | n.buses.index.isin(np.concatenate(ends))]


def storage_buses(n: pypsa.Network) -> pd.Index:
    """Return the buses that only hold storage, such as a battery's behind its charger."""
    in_use = [n.c[c].static[end] for c in PASSIVE for end in ("bus0", "bus1")]
    in_use += [n.loads.bus, n.generators.bus]
    buses = n.buses.index[~n.buses.carrier.isin(["AC", "DC"])]
    is_stored = buses.isin(n.stores.bus) | buses.isin(n.storage_units.bus)
    return buses[is_stored & ~buses.isin(np.concatenate(in_use))]


def energy_carriers(n: pypsa.Network, electric: pd.Index) -> pd.Series:
    """Return what each bus carries: "electricity", or else its own carrier."""
    return n.buses.carrier.replace("", "other").mask(n.buses.index.isin(electric), ELECTRICITY)


def unify_carriers(n: pypsa.Network) -> None:
    """Give buses joined by lines the first one's carrier, by which PyPSA picks the flow law.

    An area sees only part of such a group, so the choice is made once, on the whole grid.
    """
    lines = pd.concat([active(n, component)[["bus0", "bus1"]] for component in PASSIVE])
    n.buses["carrier"] = n.buses.carrier.groupby(islands(n.buses.index, lines)).transform("first")


def phase_shifters(n: pypsa.Network) -> pd.Index:
    """Return the active transformers whose phase shift is optimised."""
    transformers = active(n, "Transformer")
    return transformers.index[transformers.phase_shift_min < transformers.phase_shift_max]
