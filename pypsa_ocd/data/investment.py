"""Using a network that was made for capacity expansion to clear a market."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, OPERATIONAL_LIMITS
from pypsa_ocd.data.snapshots import energy_limited, extendable
from pypsa_ocd.errors import InputError, listed, warn


def fix_capacities(n: pypsa.Network) -> None:
    """Fix capacities at their `*_nom_opt`, and drop global, energy and expansion limits."""
    is_solved = any(n.c[c].static[f"{size}_opt"].fillna(0).any() for c, size in CAPACITY.items())
    if extendable(n) and not is_solved:
        raise InputError(
            "--fix-capacities needs a solved network, but every *_nom_opt is 0. Solve it first, "
            "with n.optimize()."
        )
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
    n.generators[["e_sum_min", "e_sum_max"]] = -np.inf, np.inf
    n.c.global_constraints.static = n.global_constraints.iloc[:0]
    n.c.buses.static = n.buses.drop(columns=n.buses.filter(regex="^nom_m(in|ax)_").columns)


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
            "(n.optimize.fix_optimal_capacities(), --fix-capacities)."
        )
