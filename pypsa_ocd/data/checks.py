"""Checks of a network before any model is built. Each error names the asset at fault."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.bids import BID_ATTRS, BIDDERS
from pypsa_ocd.data.components import ASSETS, CAPACITY, active, ports, series
from pypsa_ocd.data.physics import dc_links, flow_laws
from pypsa_ocd.errors import InputError, listed

# PyPSA reads NaN in these as zero or as no limit, which would hide a fault in the data.
_NO_GAPS = (
    *("p_nom", "s_nom", "e_nom", "p_min_pu", "p_max_pu", "s_max_pu", "e_min_pu", "e_max_pu"),
    *("marginal_cost", "marginal_cost_quadratic", "efficiency", "inflow"),
)


def check_kind(n: pypsa.Network) -> None:
    """Refuse anything but a non-empty PyPSA network with a single investment period."""
    if not isinstance(n, pypsa.Network):
        raise InputError(
            f"The network must be a pypsa.Network, not a {type(n).__name__}. "
            "Read a file with read_network()."
        )
    if pypsa.options.api.new_components_api:
        raise InputError("PyPSA's option api.new_components_api is not supported. Switch it off.")
    if n.buses.empty:
        raise InputError("The network has no buses.")
    if isinstance(n.snapshots, pd.MultiIndex):
        raise InputError(
            "Multi-period investment is not supported: the network has investment_periods. "
            "Clear one period, with plain snapshots."
        )


def check_components(n: pypsa.Network) -> None:
    """Refuse unknown buses, missing values, invalid bids and unsupported integer decisions."""
    check_buses(n)
    for component in ASSETS:
        if not n.c[component].static.empty:
            _check_gaps(n, component)
            _check_integers(n, component)
    for component in BIDDERS:
        _check_bids(n, component)
    _check_numeric(n.links, "Link", "resistance")
    ohm = dc_links(n).resistance.astype(float)
    if (ohm < 0).any():
        raise InputError(f"Link '{ohm.idxmin()}' has a negative resistance of {ohm.min():g} Ohm.")


def check_impedances(n: pypsa.Network) -> None:
    """Refuse impedances that are not finite. Call `n.calculate_dependent_values()` first."""
    laws = flow_laws(n)
    for component, name in laws.index[~np.isfinite(laws.impedance)][:1]:
        raise InputError(
            f"{component} '{name}' has no finite impedance. Check its x and r, the v_nom of its "
            "buses and, on a transformer, s_nom, which is the base of x."
        )


def check_buses(n: pypsa.Network) -> None:
    """Refuse assets at buses that do not exist."""
    for component in ASSETS:
        static = n.c[component].static
        for number, port in enumerate(ports(n, component)):
            unused = (static[port].fillna("") == "") & (number > 1)
            unknown = static[port][~static[port].isin(n.buses.index) & ~unused]
            if not unknown.empty:
                raise InputError(
                    f"{component} {listed(unknown.index)} has {port} {listed(unknown.unique())}, "
                    "which is not a bus of the network. Add the bus, or correct the name."
                )


def _check_gaps(n: pypsa.Network, component: str) -> None:
    units = active(n, component)
    for attr in ("p_set",) if component == "Load" else _NO_GAPS:
        if attr not in units:
            continue
        gaps = series(n, component, attr)[units.index].isna()
        if attr == CAPACITY.get(component):
            gaps = gaps.loc[:, ~units[f"{attr}_extendable"]]
        if gaps.any(axis=None):
            name = gaps.any().idxmax()
            raise InputError(
                f"{component} '{name}' has a missing value (NaN) in {attr} at snapshot "
                f"'{gaps[name].idxmax()}'. Fill it in."
            )


def _check_integers(n: pypsa.Network, component: str) -> None:
    if component not in CAPACITY:
        return
    units, size = active(n, component), CAPACITY[component]
    counted = units[f"{size}_extendable"] | units.get("committable", False)
    needs_integers = {
        f"{size}_mod": (units[f"{size}_mod"] > 0) & counted,
        "maintainable": units.get("maintainable", pd.Series(False, units.index)),
    }
    for attr, used in needs_integers.items():
        if used.any():
            raise InputError(
                f"{component} {listed(units.index[used])} sets {attr}, which needs integer "
                "variables. They are not supported, because prices come from duals. Unset it."
            )


def _check_bids(n: pypsa.Network, component: str) -> None:
    static = n.c[component].static
    for attr in (attr for attr in BID_ATTRS if attr in static or attr in n.c[component].dynamic):
        _check_numeric(static, component, attr)
        values = series(n, component, attr)
        bad = values < 0 if attr.endswith("max") else np.isinf(values)
        if bad.any(axis=None):
            name = bad.any().idxmax()
            raise InputError(
                f"{component} '{name}' has {attr} = {values[name][bad[name]].iloc[0]:g}. A reserve "
                "maximum must not be negative, and a cost must be finite."
            )


def _check_numeric(static: pd.DataFrame, component: str, attr: str) -> None:
    if attr in static:
        is_text = static[attr].notna() & pd.to_numeric(static[attr], errors="coerce").isna()
        for name, text in static[attr][is_text].head(1).items():
            raise InputError(f"{component} '{name}' has {attr} = '{text}', which is no number.")
