"""PyPSA's own `set_scenarios` data, split into a day-ahead network and its uncertainty."""

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_ocd.data.components import ASSETS, EXPANSION_LIMITS, OPTIONAL_ATTRS, series
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.gaps import OPTIONAL, inputs
from pypsa_ocd.data.plain_types import plain_values
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, Arrays, Uncertainty, by_snapshot
from pypsa_ocd.errors import InputError, listed

# These define the flow laws, for which PyPSA reads only the first scenario's values.
_SAME_IN_ALL = {
    "Bus": {"v_nom", "v_mag_pu_min", "v_mag_pu_max", "carrier"},
    "Line": {"x", "r", "type", "length", "num_parallel"},
    "Transformer": {"x", "r", "g", "b", "type", "num_parallel", "tap_ratio", "tap_position"},
    "Link": {"resistance"},
}


def split_native(n: pypsa.Network, snapshots: pd.Index) -> tuple[pypsa.Network, Uncertainty]:
    """Return the expectation of a stochastic network, and what differs between its scenarios."""
    probabilities = n.scenario_weightings.weight.rename("probability").astype(float)
    if (probabilities < 0).any():
        raise InputError(f"The probability of scenario '{probabilities.idxmin()}' is negative.")
    probabilities /= probabilities.sum()
    mean = subset(n, snapshots=snapshots, scenario=n.scenarios[0], with_shapes=True)
    data = {}
    for component in (*ASSETS, "Bus", "Carrier", "GlobalConstraint"):
        for attr in _inputs(n, component):
            if (values := _by_scenario(n, mean, component, attr)) is not None:
                data[component, attr] = values
    _check_capacity_limits(mean, data)
    sizes = data.pop(("Generator", "p_nom"), None)
    Uncertainty(probabilities, data).write(mean, probabilities.to_numpy())
    if sizes is not None:
        data |= _sizes_as_availability(mean, Uncertainty(probabilities, data), sizes)
    # A bid is made once, so its expectation is all that counts.
    data = {key: values for key, values in data.items() if key[1] not in OPTIONAL_ATTRS}
    return mean, Uncertainty(probabilities, data)


def join_native(n: pypsa.Network, uncertainty: Uncertainty) -> None:
    """Turn `n` into a stochastic network: the day-ahead data, followed by each scenario's.

    Availability and demand are left out, because the market applies them itself. The
    day-ahead stage has weight 1/2 and scenario s has p_s / 2, so that a first-stage cost, which
    PyPSA averages over all of them, equals its expectation.
    """
    weights = np.r_[1, uncertainty.probabilities.clip(lower=np.finfo(float).eps)] / 2
    stages = pd.Index(map(str, range(len(weights))), name="scenario")
    data = {
        key: (values, series(n, *key)[values.indexes["name"]].to_numpy())
        for key, values in uncertainty.native.items()
    }
    n.set_scenarios(pd.Series(weights, stages))
    for (component, attr), (values, day_ahead) in data.items():
        c = n.c[component]
        columns = pd.MultiIndex.from_product([stages, values.indexes["name"]])
        if "snapshot" in values.dims:
            stacked = np.dstack([day_ahead, values]).transpose(0, 2, 1)
            c.dynamic[attr].loc[:, columns] = stacked.reshape(len(stacked), -1)
        else:
            c.static.loc[columns, attr] = np.c_[day_ahead[0], values].T.ravel()


def _inputs(n: pypsa.Network, component: str) -> list[str]:
    c = n.c[component]
    if c.static.empty:
        return []
    if component == "Bus":
        return sorted(_SAME_IN_ALL["Bus"])
    if component == "Carrier":
        return list(c.static.select_dtypes("number"))
    wanted = sorted({*inputs(c), *OPTIONAL} - {"control", "weight"})
    return [attr for attr in wanted if attr in c.static or attr in c.dynamic]


def _by_scenario(
    n: pypsa.Network, first: pypsa.Network, component: str, attr: str
) -> xr.DataArray | None:
    """Return an attribute for the assets on which it differs between scenarios, if any."""
    c, names = n.c[component], first.c[component].static.index
    order = pd.MultiIndex.from_product([n.scenarios, names])
    timed = attr in c.dynamic and not c.dynamic[attr].empty
    table = series(n, component, attr).loc[first.snapshots, order] if timed else None
    flat = plain_values(c.static[[attr]].reindex(order)) if table is None else table
    values = flat.to_numpy().reshape(-1, len(n.scenarios), len(names)).transpose(0, 2, 1)
    same = (values == values[..., :1]) | (pd.isna(values) & pd.isna(values[..., :1]))
    differs = ~same.all(axis=(0, 2))
    if not differs.any():
        return None
    is_shared = attr in _SAME_IN_ALL.get(component, ()) or (n.has_periods and attr == "lifetime")
    if values.dtype.kind != "f" or is_shared:
        raise InputError(
            f"The {attr} of {component} {listed(names[differs])} differs between scenarios, "
            "which is not supported. Give it one value."
        )
    array = by_snapshot(values[:, differs], first.snapshots[: len(values)], names[differs])
    return array if timed else array.isel(snapshot=0, drop=True)


def _check_capacity_limits(n: pypsa.Network, data: Arrays) -> None:
    limits = n.global_constraints.index[n.global_constraints.type.isin(EXPANSION_LIMITS)]
    constants = data.get(("GlobalConstraint", "constant"))
    if constants is not None and (odd := limits.intersection(constants.indexes["name"])).size:
        raise InputError(
            f"The constant of GlobalConstraint {listed(odd)} differs between scenarios, but "
            "capacities are decided once. Give it the tightest value."
        )


def _sizes_as_availability(
    n: pypsa.Network, uncertainty: Uncertainty, sizes: xr.DataArray
) -> Arrays:
    """Set each fixed `p_nom` that differs by scenario to its mean, and return the availabilities.

    In scenario s, that is p_max_pu[s] · p_nom[s] / mean p_nom.
    """
    probabilities = uncertainty.probabilities
    fixed = sizes.isel(name=~n.generators.p_nom_extendable[sizes.indexes["name"]].to_numpy())
    resized = fixed.indexes["name"]
    Uncertainty(probabilities, {("Generator", "p_nom"): fixed}).write(n, probabilities.to_numpy())
    names = uncertainty.names(AVAILABILITY).union(resized, sort=False)
    if names.empty:
        return {}
    share = np.ones((len(names), len(probabilities)))
    share[names.get_indexer(resized)] = fixed / n.generators.p_nom[resized].to_numpy()[:, None]
    values = uncertainty.values(n, *AVAILABILITY, names) * share
    data = {AVAILABILITY: by_snapshot(values, n.snapshots, names)}
    Uncertainty(probabilities, data).write(n, probabilities.to_numpy())
    return data
