"""Plants that trip: in its scenario, such a unit has no power and no duties."""

import re

import numpy as np

from pypsa_ocd.data.scenarios.uncertainty import CAN_TRIP, TRIPPED
from pypsa_ocd.model.conventions import PIECEWISE
from pypsa_ocd.model.model import MarketModel, Stage

# A reservoir still fills and drains, and a cost still follows from the power.
_STILL_HOLDS = re.compile(
    rf"\w+-energy_balance|StorageUnit-(fix|ext)-state_of_charge-\w+|{PIECEWISE.pattern}"
)


def define_trips(model: MarketModel) -> None:
    """p_s = 0, in place of the unit's schedule, reserves, ramps, minima, set points and level."""
    stage = Stage.REAL_TIME
    for component in CAN_TRIP:
        if (names := model.case.uncertainty.names((component, TRIPPED))).empty:
            continue
        gone = model.data(stage, component, TRIPPED, names)[0] == 1
        for attr in ("p", "p_dispatch", "p_store"):
            power = model.variables[stage, f"{component}-{attr}"][names]
            model.set_bounds(power, 0.0, 0.0, where=gone)
        for name, family in model.constraints.of(stage):
            if name.startswith(f"{component}-") and not _STILL_HOLDS.fullmatch(name):
                unit = names.get_indexer(family.names)
                rows = family.labels[:, unit >= 0]
                model.set_limits(rows, -np.inf, np.inf, where=gone[unit[unit >= 0]])
