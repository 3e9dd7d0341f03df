"""`CVaR`, and the keyword `risk`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class CVaR:
    """Minimise (1 − ω) E[C] + ω CVaR(C) in place of the expected cost of operation E[C].

    Parameters
    ----------
    alpha
        CVaR is the mean cost of the costliest scenarios, which together have the probability 1 − α.
    omega
        Its weight, from 0 to 1.

    Examples
    --------
    >>> clear(network, scenarios, risk=CVaR(alpha=0.9, omega=0.5))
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


@dataclass(frozen=True)
class RiskSettings(Settings):
    """Risk aversion."""

    risk: CVaR | None = None

    weighs_whole_period = True
    flags: ClassVar = {
        "--risk": {
            "type": float,
            "nargs": 2,
            "metavar": ("ALPHA", "OMEGA"),
            "help": "weigh the costliest 1 - ALPHA of the scenarios by OMEGA (CVaR)",
        }
    }

    def __post_init__(self) -> None:
        if not isinstance(self.risk, CVaR | None):
            raise InputError(f"risk must be a CVaR(alpha, omega), or None, not {self.risk!r}.")

    @classmethod
    def from_flags(cls, given: dict[str, Any], market: Mapping[str, Any]) -> dict[str, Any]:
        return {name: CVaR(*values) for name, values in given.items()}

    def restored(self, stored: Mapping[str, Any]) -> Self:
        return replace(self, risk=CVaR(**stored["risk"])) if stored.get("risk") else self
