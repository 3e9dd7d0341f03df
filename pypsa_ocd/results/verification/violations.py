"""What a check yields."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.methods import method_class
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultData


@dataclass(frozen=True, eq=False)
class Violation:
    """A table that is positive where something is broken, with a column per asset.

    By default, an entry may be as large as `scale` times the tolerance, plus what the run's
    mismatch has `explained`.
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


def mismatch_allowed(solved: ResultData) -> float:
    """Return the MW by which two areas may disagree: what its method leaves by default."""
    return method_class(solved.method).tie_tolerance if solved.converged else 0.0
