"""Checks of a network before any model is built. Each error names the asset at fault."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.bids import BIDDERS
from pypsa_ocd.data.components import (
    ACTIVATION_ATTRS,
    ASSETS,
    CAPACITY,
    OPTIONAL_ATTRS,
    active,
    ports,
    series,
)
from pypsa_ocd.data.gaps import resolve_gaps
from pypsa_ocd.data.periods import check_periods, in_service, spelled
from pypsa_ocd.data.physics import dc_links, flow_laws
from pypsa_ocd.errors import InputError, listed


def check_kind(n: pypsa.Network) -> None:
    """Refuse anything but a non-empty PyPSA network."""
    if not isinstance(n, pypsa.Network):
        raise InputError(
            f"The network must be a pypsa.Network, not a {type(n).__name__}. "
            "Read a file with read_network()."
        )
    if pypsa.options.api.new_components_api:
        raise InputError("PyPSA's option api.new_components_api is not supported. Switch it off.")
    if n.buses.empty:
        raise InputError("The network has no buses.")
    check_periods(n)


def check_components(n: pypsa.Network) -> None:
    """Refuse unknown buses, missing values, invalid bids and unsupported integer decisions.

    Missing values that the model does not read are filled in, so `n` must be a private copy.
    """
    check_buses(n)
    resolve_gaps(n)
    _check_carrier_attributes(n)
    for component in ASSETS:
        if not n.c[component].static.empty:
            if n.has_periods:  # an asset that serves in none of them takes no part
                n.c[component].static["active"] = in_service(n, component).any()
            _check_integers(n, component)
    for component in BIDDERS:
        _check_bids(n, component)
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


def _check_carrier_attributes(n: pypsa.Network) -> None:
    caps = n.global_constraints.carrier_attribute[n.global_constraints.type == "primary_energy"]
    for name, attr in caps[~caps.isin(n.carriers.columns)].head(1).items():
        raise InputError(
            f"GlobalConstraint '{name}' limits '{attr}', which is no column of network.carriers. "
            "Add the column, or correct the carrier_attribute."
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
    c = n.c[component]
    for attr in (attr for attr in OPTIONAL_ATTRS if attr in c.static or attr in c.dynamic):
        values = series(n, component, attr)
        if attr in ACTIVATION_ATTRS:
            bad = (values < 0) | np.isinf(values)
            rule = "An activation cost must be finite, and not negative."
        elif attr.endswith("max"):
            bad, rule = values < 0, "A reserve maximum must not be negative."
        else:
            bad, rule = np.isinf(values), "A reserve cost must be finite."
        if bad.any(axis=None):
            name = bad.any().idxmax()
            snapshot = bad[name].idxmax()
            where = "" if bad[name].all() else f" at snapshot '{spelled(snapshot)}'"
            raise InputError(
                f"{component} '{name}' has {attr} = {values[name][snapshot]:g}{where}. {rule}"
            )
