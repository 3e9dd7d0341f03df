"""Checking a solver's answer in the programme's own units.

A solver's tolerances are relative to its largest numbers, so one limit of 1e9 loosens them all.
"""

import numpy as np

from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.scales import Scales

_REACH = 10.0


def relative_errors(flat: FlatProgramme, solution: Solution, scales: Scales) -> list[float]:
    """Return the worst violation of a row over its size, and the duality gap over the cost.

    The gap adds up each dual times the distance to the limit that it prices, and what violations
    are worth at their duals. A limit further off than `_REACH` times a value's size counts as that
    far.
    """
    x, y = solution.values.clip(flat.lower, flat.upper), solution.duals
    activity, size = flat.matrix @ x, abs(flat.matrix) @ (np.abs(x) + scales.power)
    broken = np.abs(activity - activity.clip(flat.row_lower, flat.row_upper))
    reduced = flat.cost + flat.curvature * x - y @ flat.matrix
    gap = (
        _slackness(reduced, x, flat.lower, flat.upper, np.abs(x) + scales.power)
        + _slackness(y, activity, flat.row_lower, flat.row_upper, size)
        + np.abs(y) @ broken
    )
    violation = (broken / np.where(size > 0, size, scales.power)).max(initial=0)
    return np.nan_to_num([violation, gap / scales.size_of(flat.objective(x))], nan=np.inf).tolist()


def _slackness(
    dual: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: np.ndarray
) -> float:
    distance = np.where(dual > 0, value - lower, upper - value)
    return float(np.abs(dual) @ distance.clip(0, _REACH * size))
