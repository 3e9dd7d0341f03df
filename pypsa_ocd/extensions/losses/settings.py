"""`transmission_losses`: PyPSA's values for it, and the branches that lose power."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, PASSIVE
from pypsa_ocd.data.physics import flow_laws
from pypsa_ocd.data.settings import check_count, check_positive
from pypsa_ocd.errors import InputError, listed

_DEFAULTS: dict[str, dict[str, Any]] = {
    "secants": {"atol": 1.0, "rtol": 0.1, "max_segments": 20},
    "tangents": {"segments": None},
}


def read_losses(given: Any) -> dict[str, Any] | None:
    """Return the mode with all its settings, or None for no losses."""
    if not isinstance(given, Mapping | Integral | np.bool_ | None):
        raise InputError(
            "transmission_losses must be True, a number of tangents, or a dict such as "
            f"{{'mode': 'tangents', 'segments': 3}}, not {given!r}."
        )
    if not given:
        return None
    if not isinstance(given, Mapping):
        given = (
            {} if isinstance(given, bool | np.bool_) else {"mode": "tangents", "segments": given}
        )
    if (mode := given.get("mode", "secants")) not in _DEFAULTS:
        raise InputError(f"The mode of transmission_losses is {listed(_DEFAULTS)}, not {mode!r}.")
    if odd := given.keys() - {"mode", *_DEFAULTS[mode]}:
        raise InputError(f"Losses by {mode} take {listed(_DEFAULTS[mode])}, not {listed(odd)}.")
    own = _DEFAULTS[mode] | dict(given)
    if mode == "tangents":
        return {"mode": mode, "segments": check_count("segments", own["segments"])}
    if not (isinstance(own["rtol"], Real) and 0 <= float(own["rtol"]) < np.inf):
        raise InputError(f"rtol must not be negative, but is {own['rtol']!r}.")
    return {
        "mode": mode,
        "atol": check_positive("atol", own["atol"]),
        "rtol": float(own["rtol"]),
        "max_segments": check_count("max_segments", own["max_segments"]),
    }


def resistances(n: pypsa.Network) -> dict[str, pd.Series]:
    """Return, by component, the resistance per unit on 1 MVA of each branch that loses power."""
    laws, found = flow_laws(n), {}
    for component in laws.index.unique("component"):
        own = laws.impedance[component]
        own = n.c[component].static.r_pu_eff[own.index] if component in PASSIVE else own
        if (own > 0).any():
            found[component] = own[own > 0].astype(float)
    return found


def largest_size(n: pypsa.Network, component: str) -> pd.Series:
    """Return the size up to which a branch's losses are approximated."""
    static, size = n.c[component].static, CAPACITY[component]
    return static[f"{size}_max"].where(static[f"{size}_extendable"], static[size]).astype(float)
