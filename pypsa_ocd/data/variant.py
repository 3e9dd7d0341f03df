"""Departures from the full market, with which studies measure what its parts are worth."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True, eq=False)
class Variant:
    """The default is the full market.

    `frozen` names, by component, the branches that keep their day-ahead flow in real time. With
    `foresight`, each scenario is operated as if known in advance. `held` gives the values of the
    day-ahead variables by family, from which they may stray by `leeway`.
    """

    frozen: Mapping[str, pd.Index] = field(default_factory=dict)
    foresight: bool = False
    held: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    leeway: float = 0.0
