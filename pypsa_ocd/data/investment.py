"""Networks that were made to plan investment, and now serve for a day's market."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, OPERATIONAL_LIMITS, active
from pypsa_ocd.errors import InputError, listed, warn


def fix_capacities(n: pypsa.Network) -> None:
    """Take what a solved network built, and drop its limits on the whole period and on growth."""
    tables = {c: n.c[c].static for c in CAPACITY}
    if _extendable(n) and not any(
        tables[c][f"{size}_opt"].fillna(0).any() for c, size in CAPACITY.items()
    ):
        raise InputError(
            "--fix-capacities needs a solved network, but every *_nom_opt is 0. Solve it first, "
            "with n.optimize()."
        )
    for component, size in CAPACITY.items():
        static = tables[component]
        grown = static[f"{size}_extendable"].astype(bool)
        built = static[f"{size}_opt"].fillna(static[size]).clip(lower=0)
        if component == "Transformer":  # whose size is the base of its impedance
            static.loc[grown & (built == 0), "active"] = False
            grown &= built > 0
            static.loc[grown, ["x", "r"]] = static.loc[grown, ["x", "r"]].mul(
                (built / static[size])[grown], axis=0
            )
        static.loc[grown, size] = built[grown]
        static[f"{size}_extendable"] = False
    n.generators[["e_sum_min", "e_sum_max"]] = -np.inf, np.inf
    n.c.global_constraints.static = n.global_constraints.iloc[:0]
    n.c.buses.static = n.buses.drop(columns=n.buses.filter(regex="^nom_m(in|ax)_").columns)


def warn_about_cut(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Warn if only some snapshots are cleared, of a network whose sums were meant for all."""
    if len(snapshots) == len(n.snapshots):
        return
    units = active(n, "Generator")
    limited = units.index[
        np.isfinite(units[["e_sum_min", "e_sum_max"]].to_numpy(float)).any(axis=1)
    ]
    limits = n.global_constraints.index[n.global_constraints.type.isin(OPERATIONAL_LIMITS)]
    found = {
        "extendable assets ({}), whose investment they cannot repay": _extendable(n),
        "limits on the whole period ({}), which now hold for them alone": [
            *limits.unique("name"),
            *limited.unique("name"),
        ],
    }
    if parts := [text.format(listed(names)) for text, names in found.items() if names]:
        warn(
            f"{len(snapshots):,} of {len(n.snapshots):,} snapshots are cleared, but the network "
            "has "
            f"{', and '.join(parts)}. Take a solved network's capacities, and drop such limits "
            "(n.optimize.fix_optimal_capacities(), --fix-capacities)."
        )


def _extendable(n: pypsa.Network) -> list[str]:
    tables = ((active(n, component), f"{size}_extendable") for component, size in CAPACITY.items())
    return [
        name
        for units, flag in tables
        for name in units.index[units[flag].astype(bool)].unique("name")
    ]
