"""The check on which "optimal" rests. It takes no solver's word, and uses none of its scaling.

A solver's tolerances are relative to its largest numbers, so one limit of 1e9 loosens them all.
The check is therefore made in the programme's own units.
"""

from dataclasses import replace

import numpy as np

from pypsa_ocd.optim.problem import Block
from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.scales import Scales

TOLERANCE = 5e-7  # half of the 1e-6 that "optimal" promises, as the check is only an estimate
_MAX_DISTANCE = 10.0  # times a value's size; a limit further off counts as this far in the gap


def block_error(block: Block, solution: Solution, scales: Scales) -> float:
    """Return the larger of the `relative_errors`, for a problem's only block.

    The coupling rows of such a problem hold the coupled columns at 0.
    """
    programme, flat = block.programme, block.flat()
    is_coupled = np.isin(np.arange(len(flat.cost)), block.flat_positions(block.coupled))
    lower, upper = (np.where(is_coupled, 0.0, bound) for bound in (flat.lower, flat.upper))
    values = programme.columns.flatten(solution.values, programme.scenarios)
    duals = programme.rows.flatten(solution.duals, programme.scenarios)
    held = replace(flat, lower=lower, upper=upper)
    return max(relative_errors(held, Solution(values, duals), scales))


def relative_errors(flat: FlatProgramme, solution: Solution, scales: Scales) -> list[float]:
    """Return the worst violation of a row over its size, and the duality gap over the cost.

    The gap is Σ |dual| · (distance to its limit) over rows and bounds, plus Σ |dual| · violation.
    """
    x, y = solution.values.clip(flat.lower, flat.upper), solution.duals
    activity, size = flat.matrix @ x, abs(flat.matrix) @ (np.abs(x) + scales.primal)
    excess = np.abs(activity - activity.clip(flat.row_lower, flat.row_upper))
    reduced = flat.cost + flat.curvature * x - y @ flat.matrix
    gap = (
        _slackness(reduced, x, flat.lower, flat.upper, np.abs(x) + scales.primal)
        + _slackness(y, activity, flat.row_lower, flat.row_upper, size)
        + np.abs(y) @ excess
    )
    violation = (excess / np.where(size > 0, size, scales.primal)).max(initial=0)
    return np.nan_to_num([violation, gap / scales.size_of(flat.objective(x))], nan=np.inf).tolist()


def _slackness(
    dual: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: np.ndarray
) -> float:
    distance = np.where(dual > 0, value - lower, upper - value)
    return float(np.abs(dual) @ distance.clip(0, _MAX_DISTANCE * size))
