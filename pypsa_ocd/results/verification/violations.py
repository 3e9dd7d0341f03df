"""The types and helpers that all checks share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.methods import method_class
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData


@dataclass(frozen=True, eq=False)
class Violation:
    """A table that is positive where a constraint is violated, with a column per asset.

    By default an entry passes up to `scale` · tolerance + `explained`, where `explained` is the
    error that the remaining mismatch between areas accounts for.
    """

    what: str
    table: pd.DataFrame
    explained: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0


Violations = Iterator[Violation]
Checks = dict[str, tuple[Callable[[StageView], Violations], str]]  # by kind, with their units


def outside(value: pd.DataFrame, lower: object, upper: object) -> pd.DataFrame:
    """Return by how much values lie beyond their limits."""
    return np.maximum(lower - value, value - upper)


def mismatch_allowed(result: ResultData) -> float:
    """Return the MW by which areas may disagree: the method's default, or 0 if not converged."""
    return method_class(result.method).tie_tolerance if result.converged else 0.0
