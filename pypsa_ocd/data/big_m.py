"""The big-M of units that are committable and extendable, and have no finite `p_nom_max`.

PyPSA derives it from the whole network, and the relaxed unit commitment depends on it. So the
areas compute it together: M = 10 · max(peak load, largest `p_nom` or `p_nom_max`).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import COMMITTABLE, active, home_bus, series

_MARGIN, _WITHOUT_SIZES = 10.0, 1e6  # as in PyPSA


@dataclass(frozen=True, eq=False)
class BigMInputs:
    """An area's total load by snapshot, and its largest `p_nom` or `p_nom_max` by component."""

    load: np.ndarray
    largest: Mapping[str, float]


def needs_big_m(case: Case) -> bool:
    """Tell whether any unit's big-M is derived from the network."""
    tables = (active(case.network, component) for component in COMMITTABLE)
    return any(
        (units.committable & units.p_nom_extendable & ~_is_size(units.p_nom_max)).any()
        for units in tables
        if len(units)
    )


def big_m_inputs(case: Case, area: str) -> BigMInputs:
    """Return an area's inputs to the big-M."""
    n = case.network
    buses = n.buses.index[n.buses.area == area] if case.apart else n.buses.index
    load = series(n, "Load", "p_set").to_numpy()[:, home_bus(n, "Load").isin(buses)]
    largest = {}
    for component in COMMITTABLE:
        units = n.c[component].static[home_bus(n, component).isin(buses)]
        sizes = units[["p_nom", "p_nom_max"]].to_numpy(float)
        largest[component] = float(sizes[_is_size(sizes)].max(initial=0))
    return BigMInputs(np.nansum(load, axis=1), largest)


def agree_on_big_m(areas: Iterable[BigMInputs]) -> dict[str, float]:
    """Return each component's big-M."""
    areas = list(areas)
    peak = float(np.abs(np.sum([area.load for area in areas], axis=0)).max())
    largest = {c: max(peak, *(area.largest[c] for area in areas)) for c in COMMITTABLE}
    return {component: _MARGIN * size or _WITHOUT_SIZES for component, size in largest.items()}


def _is_size(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)
