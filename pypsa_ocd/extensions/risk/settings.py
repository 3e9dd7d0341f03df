"""`CVaR`: how much the dearest scenarios weigh."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, active, series
from pypsa_ocd.errors import InputError, listed


@dataclass(frozen=True)
class CVaR:
    """Minimise (1 − ω) E[C] + ω CVaR(C) in place of the expected cost of operation E[C].

    Parameters
    ----------
    alpha
        CVaR is the mean cost of the dearest scenarios, which together have the probability 1 − α.
    omega
        Its weight, from 0 to 1.
    """

    alpha: float
    omega: float

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, Real) and 0 < float(self.alpha) < 1):
            raise InputError(f"alpha must lie strictly between 0 and 1, but is {self.alpha!r}.")
        if not (isinstance(self.omega, Real) and 0 <= float(self.omega) <= 1):
            raise InputError(f"omega must lie between 0 and 1, but is {self.omega!r}.")
        for name in ("alpha", "omega"):
            object.__setattr__(self, name, float(getattr(self, name)))


def premium(risk: CVaR | None, costs: pd.Series, probabilities: np.ndarray) -> float:
    """Return what risk adds to the expected cost: ω (CVaR − E[C])."""
    if risk is None:
        return 0.0
    order = np.argsort(-costs.to_numpy())
    tail = np.diff(np.cumsum(probabilities[order]).clip(max=1 - risk.alpha), prepend=0.0)
    return float(risk.omega * (tail / (1 - risk.alpha) - probabilities[order]) @ costs.iloc[order])


def own_preference(n: pypsa.Network, given: CVaR | None) -> CVaR | None:
    """Return the risk that was given, or else the network's `set_risk_preference`."""
    own = CVaR(**n.risk_preference) if n.has_risk_preference else None
    if own and given and own != given:
        raise InputError(f"The network has its own risk preference, {own}. Give only one.")
    return given or own


def check_risk(n: pypsa.Network, scenarios: int) -> None:
    """Refuse a market without scenarios, or with quadratic costs."""
    if not scenarios:
        raise InputError("risk weighs scenarios, and this market has none.")
    for component in CAPACITY:
        names = active(n, component).index
        if (curved := series(n, component, "marginal_cost_quadratic", 0.0)[names].any()).any():
            raise InputError(
                f"risk cannot be used with quadratic costs, which {component} "
                f"{listed(names[curved])} has. Set marginal_cost_quadratic to 0, or use "
                "piecewise costs."
            )
