"""The checks of a whole commitment."""

import numpy as np
import pandas as pd

from pypsa_ocd.data.big_m import COMMITTABLE
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.verification.violations import Violation, Violations


def commitment(view: StageView) -> Violations:
    """Check that statuses are whole, that starts and stops follow them, and the minimum times."""
    details = view.tables.details
    for component in () if view.is_real_time else COMMITTABLE:
        if (status := details.get(f"{component}-status")) is None:
            continue
        units = view.n.c[component].static.loc[status.columns]
        yield Violation(f"Status of {component}", (status - status.round().clip(0, 1)).abs())
        is_on = (units.up_time_before > 0) & (units.down_time_before == 0)
        change = np.diff(status, axis=0, prepend=is_on.to_numpy(float)[None])
        for attr, sign in (("start_up", 1), ("shut_down", -1)):
            missed = (sign * change).clip(0) - details[f"{component}-{attr}"][status.columns]
            yield Violation(f"{attr} of {component}", missed)
        lasted = np.where(is_on, units.up_time_before, units.down_time_before.replace(0, np.inf))
        early = np.zeros(status.shape)
        for t, switches in enumerate(np.abs(change) > 0.5):
            least = np.where(change[t] < 0, units.min_up_time, units.min_down_time)
            early[t] = np.where(switches, least - lasted, 0).clip(0)
            lasted = np.where(switches, 1, lasted + 1)
        yield Violation(
            f"Minimum time of {component}", pd.DataFrame(early, status.index, status.columns)
        )
