"""A rolling horizon: its windows, what each takes over from the last, and what cannot be rolled."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, CONTROLLABLE, OPERATIONAL_LIMITS, active
from pypsa_ocd.errors import listed


@dataclass(frozen=True)
class Span:
    """The positions of the snapshots that are `solved` at once, and how many of them are `kept`."""

    solved: range
    kept: int


@dataclass(frozen=True, eq=False)
class Window:
    """What a window's market holds beside its network.

    Its first `kept` snapshots count. `floors` holds, by component, the level below which each
    cyclic unit may not end. `past` holds the day-ahead "p" and "status" of the snapshots before,
    by (component, attribute).
    """

    kept: int
    floors: Mapping[str, pd.Series] = field(default_factory=dict)
    past: Mapping[tuple[str, str], pd.DataFrame] = field(default_factory=dict)


def spans(count: int, horizon: int, overlap: int = 0) -> list[Span]:
    """Cut so many snapshots into windows, as PyPSA's rolling horizon does."""
    step = horizon - overlap
    return [
        Span(range(first, min(first + horizon, count)), min(step, count - first))
        for first in range(0, count, step)
    ]


def obstacle(n: pypsa.Network) -> str | None:
    """Name what concerns all snapshots together, and so keeps a network from being rolled."""
    limits, units = n.global_constraints, active(n, "Generator")
    grown = [active(n, c).query(f"{size}_extendable") for c, size in CAPACITY.items()]
    delayed = [active(n, c).filter(regex=r"^delay\d*$").gt(0).any(axis=1) for c in CONTROLLABLE]
    has_sum = np.isfinite(units[["e_sum_min", "e_sum_max"]].to_numpy(float)).any(axis=1)
    found = {
        "extendable capacities": [name for own in grown for name in own.index],
        "a GlobalConstraint on the whole period": limits.index[
            limits.type.isin(OPERATIONAL_LIMITS)
        ],
        "e_sum_min or e_sum_max": units.index[has_sum],
        "a delay": [name for own in delayed for name in own.index[own]],
    }
    return next((f"{what} ({listed(names)})" for what, names in found.items() if len(names)), None)
