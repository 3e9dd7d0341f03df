"""Using a network that was made for capacity expansion to clear a market."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.checks import check_kind
from pypsa_ocd.data.components import CAPACITY, OPERATIONAL_LIMITS, add_note
from pypsa_ocd.data.copying import full_copy
from pypsa_ocd.data.shadow_prices import price_limits
from pypsa_ocd.data.snapshots import energy_limited, extendable
from pypsa_ocd.errors import InputError, listed, quiet, warn

_FIXED = "Capacities are the solved network's, and its limits on the whole period are dropped."


def fix_capacities(network: pypsa.Network) -> pypsa.Network:
    """Return a copy of a solved expansion network, of which any snapshots can be cleared.

    Extendable assets get their `*_nom_opt` as a fixed size. Global constraints, `e_sum_min`,
    `e_sum_max` and the buses' limits on expansion are dropped. The shadow price of a dropped limit
    on emissions or energy goes into the marginal costs, so a CO2 cap becomes a CO2 price. The
    report states these prices.

    Parameters
    ----------
    network
        A network that `n.optimize()` has solved. It is not changed.

    Examples
    --------
    >>> day = clear(fix_capacities(year), snapshots=year.snapshots[:24])
    """
    check_kind(network)
    if network.has_periods:
        raise InputError("fix_capacities() takes a network without investment periods.")
    sizes = (network.c[component].static[f"{size}_opt"] for component, size in CAPACITY.items())
    if extendable(network) and not any(built.fillna(0).any() for built in sizes):
        raise InputError(
            "fix_capacities() and --fix-capacities need a solved network, but every *_nom_opt is "
            "0. Solve it first, with n.optimize()."
        )
    with quiet():
        n = full_copy(network)
    add_note(n, _FIXED)
    _fix_sizes(n)
    price_limits(n)
    n.generators[["e_sum_min", "e_sum_max"]] = -np.inf, np.inf
    n.c.global_constraints.static = n.global_constraints.iloc[:0]
    n.c.buses.static = n.buses.drop(columns=n.buses.filter(regex="^nom_m(in|ax)_").columns)
    return n


def _fix_sizes(n: pypsa.Network) -> None:
    for component, size in CAPACITY.items():
        static = n.c[component].static
        grown = static[f"{size}_extendable"].astype(bool)
        built = static[f"{size}_opt"].fillna(static[size]).clip(lower=0)
        if component == "Transformer":  # whose size is the base of its impedance
            static.loc[grown & (built == 0), "active"] = False
            grown &= built > 0
            ratio = (built / static[size])[grown]
            static.loc[grown, ["x", "r"]] = static.loc[grown, ["x", "r"]].mul(ratio, axis=0)
        static.loc[grown, size] = built[grown]
        static[f"{size}_extendable"] = False


def warn_about_cut(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Warn if only some snapshots are cleared, but investments or limits refer to all of them."""
    if len(snapshots) == len(n.snapshots):
        return
    constraints = n.global_constraints.index[n.global_constraints.type.isin(OPERATIONAL_LIMITS)]
    limits = [*constraints.unique("name"), *energy_limited(n).unique("name")]
    found = {
        "extendable assets ({}), whose investment they cannot repay": extendable(n),
        "limits on the whole period ({}), which now hold for them alone": limits,
    }
    if parts := [text.format(listed(names)) for text, names in found.items() if names]:
        warn(
            f"{len(snapshots):,} of {len(n.snapshots):,} snapshots are cleared, but the network "
            f"has {', and '.join(parts)}. Take a solved network's capacities, and drop such limits "
            "(fix_capacities(), --fix-capacities)."
        )
