"""Losses that lie above their curve. The approximation allows that where prices are negative."""

import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import series
from pypsa_ocd.engine.solution import LOSSES, Records
from pypsa_ocd.errors import listed, warn
from pypsa_ocd.optim.scales import typical

_LEAST = 1e-3  # of a large load; less is a solver's noise


def burnt(case: Case, records: Records) -> pd.Series:
    """Return the most MW by which each such branch loses more than it should."""
    if LOSSES not in records:
        return pd.Series([], dtype=float)
    most = records[LOSSES].groupby("name").burnt.max()
    load = typical(series(case.network, "Load", "p_set").to_numpy(), 0.75) or 1.0
    return most[most > _LEAST * load]


def warn_about_burning(most: pd.Series, noun: str) -> None:
    """Warn if any MW are burnt, given by branch or by area."""
    if len(most := most[most > 0].sort_values(ascending=False)):
        warn(
            f"Losses lie above their curve {noun} {listed(most.index)}, by up to "
            f"{most.iloc[0]:.3g} MW. The approximation can burn power where prices are negative, "
            "so the cost is too low."
        )
