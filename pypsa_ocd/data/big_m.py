"""The big-M of units that are both committable and extendable, without a largest size.

PyPSA derives it from the whole network, and the linearised market depends on it. So the areas
must agree on the one that the whole would get.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import COMMITTABLE, active, home_bus, series

_MARGIN, _WITHOUT_SIZES = 10.0, 1e6  # as in PyPSA


@dataclass(frozen=True, eq=False)
class BigMInputs:
    """From an area: its total load by snapshot, and by component its largest size or limit."""

    load: np.ndarray
    largest: Mapping[str, float]


def needs_big_m(case: Case) -> bool:
    """Tell whether any unit's big-M is derived from the network."""
    for units in (active(case.network, component) for component in COMMITTABLE):
        if (
            len(units)
            and (units.committable & units.p_nom_extendable & ~_is_size(units.p_nom_max)).any()
        ):
            return True
    return False


def magnitudes(case: Case, area: str) -> BigMInputs:
    """Return an area's share of what the big-M is derived from."""
    n = case.network
    buses = n.buses.index[n.buses.area == area] if case.apart else n.buses.index
    load = series(n, "Load", "p_set").to_numpy()[:, home_bus(n, "Load").isin(buses)]
    largest = {}
    for component in COMMITTABLE:
        own = n.c[component].static[home_bus(n, component).isin(buses)]
        sizes = own[["p_nom", "p_nom_max"]].to_numpy(float)
        largest[component] = float(sizes[_is_size(sizes)].max(initial=0))
    return BigMInputs(np.nansum(load, axis=1), largest)


def agree_on_big_m(areas: Iterable[BigMInputs]) -> dict[str, float]:
    """Return each component's big-M."""
    areas = list(areas)
    peak = float(np.abs(np.sum([own.load for own in areas], axis=0)).max())
    return {
        component: _MARGIN * max(peak, *(own.largest[component] for own in areas)) or _WITHOUT_SIZES
        for component in COMMITTABLE
    }


def _is_size(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)
