"""Risk: CVaR of the whole system's cost in real time, as Rockafellar and Uryasev write it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_ocd.errors import InputError
from pypsa_ocd.model.border import BorderVariable
from pypsa_ocd.model.model import MarketModel, Stage
from pypsa_ocd.optim.programme import Entries

# The expected cost keeps this weight even at ω = 1, and so breaks ties outside the tail.
_LEAST_WEIGHT = 1e-4
_ONE = pd.Index([""], dtype=object)


@dataclass(frozen=True, eq=False)
class CvarRow:
    """The `row` that holds an area's cost in each scenario, in units of so much `money`."""

    row: int
    money: float
    weight: float
    shared: list[BorderVariable]

    def chances(self, duals: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return the risk-adjusted probabilities: what each scenario weighs at the margin."""
        tail = (-duals[self.row] / self.money).clip(min=0)
        chances = self.weight * probabilities + tail
        if self.weight == _LEAST_WEIGHT:
            chances *= tail > _LEAST_WEIGHT * probabilities
        return chances / chances.sum()


def define_risk(
    model: MarketModel, price: float, area: str | None = None, leads: bool = True
) -> CvarRow:
    """Replace E[C] by (1 − ω) E[C] + ω (θ + E[e] / (1 − α)), with C_s − θ ≤ e_s and 0 ≤ e_s.

    What costs the same in every scenario needs no place in C. An `area` of several holds its own
    part of C to an allowance, and the one that `leads` also holds θ and e. The `price` is typical.
    """
    risk, own, stage = model.case.rules.risk, model.programme, Stage.REAL_TIME
    assert risk is not None
    if own.curvature.any():
        raise InputError("risk cannot be used with quadratic costs.")
    weight = max(1 - risk.omega, _LEAST_WEIGHT)
    money = price * (float(model.weights.mean()) or 1.0) * float(np.sqrt(len(model.weights)))
    paid = np.flatnonzero(own.columns.real_time & own.cost.any(axis=1))
    model.programme = replace(
        own, cost=np.where(own.columns.real_time[:, None], weight, 1) * own.cost
    )
    row = model.add_constraints(
        stage, "Risk-cost", _ONE, [], -np.inf if leads else 0, 0, timed=False
    )
    model.add_entries(Entries(np.full(len(paid), row.item()), paid, own.cost[paid] / money))
    if leads:
        cost = (1 - weight) * money
        level = model.add_variables(Stage.DAY_AHEAD, "Risk-level", _ONE, cost=cost, timed=False)
        cost /= 1 - risk.alpha
        excess = model.add_variables(stage, "Risk-excess", _ONE, 0, cost=cost, timed=False)
        model.add_terms(row, [(-1.0, level), (-1.0, excess)])
    if area is None:
        return CvarRow(row.item(), money, weight, [])
    idle, allowance = (
        model.add_variables(own, "Risk-allowance", _ONE, -reach, reach, timed=False)
        for own, reach in zip(Stage, (0.0, np.inf), strict=True)
    )
    model.add_terms(row, [(-1.0, allowance)])
    shared = BorderVariable(area, "limit", "Risk", "cost", "", np.c_[idle, allowance])
    return CvarRow(row.item(), money, weight, [shared])
