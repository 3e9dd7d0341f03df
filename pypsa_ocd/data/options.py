"""The options that shape a market. `clear`, `split` and `compare` take them as keywords."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import pypsa

from pypsa_ocd.data.settings import check_count
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.horizon.settings import obstacle
from pypsa_ocd.extensions.losses.settings import read_losses
from pypsa_ocd.extensions.risk.settings import CVaR, check_risk
from pypsa_ocd.extensions.security.settings import Security, check_security, within


@dataclass(frozen=True)
class Rules:
    """Every area must follow the same ones, and files store them. `clear` describes each."""

    security: Security | None = None
    risk: CVaR | None = None
    horizon: int | None = None
    overlap: int = 0
    commitment: str = "linear"
    transmission_losses: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.security, Security | None):
            raise InputError(f"security must be a Security(), or None, not {self.security!r}.")
        if not isinstance(self.risk, CVaR | None):
            raise InputError(f"risk must be a CVaR(alpha, omega), or None, not {self.risk!r}.")
        if self.commitment not in ("linear", "integer"):
            raise InputError(f"commitment must be 'linear' or 'integer', not {self.commitment!r}.")
        object.__setattr__(self, "transmission_losses", read_losses(self.transmission_losses))
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_count("horizon", self.horizon))
        object.__setattr__(self, "overlap", check_count("overlap", self.overlap or 0, least=0))
        if self.overlap >= (self.horizon or 1):
            raise InputError(f"overlap = {self.overlap} needs a horizon that is longer.")
        if self.risk and self.horizon:
            raise InputError(
                "risk cannot be used with a horizon: it weighs the whole period's cost."
            )

    @classmethod
    def of(cls, options: dict[str, Any]) -> Self:
        """Read a call's keywords."""
        for name in options.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"got an unexpected keyword argument '{name}'")
        return cls(**options)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Undo `plain`; what a file lacks has its default."""
        kinds = {"security": Security, "risk": CVaR}
        return cls(**plain | {k: kind(**plain[k]) for k, kind in kinds.items() if plain.get(k)})

    def plain(self) -> dict[str, Any]:
        """Return the rules as JSON can hold them."""
        return asdict(self)

    def anonymous(self) -> Self:
        """Leave out the names of the outages; all areas must agree on the rest."""
        if self.security is None or self.security.outages is None:
            return self
        return replace(self, security=replace(self.security, outages=()))

    def check(self, n: pypsa.Network, scenarios: int) -> None:
        """Refuse what cannot work on a network."""
        if self.security:
            check_security(n, self.security)
        if self.risk:
            check_risk(n, scenarios)
        if self.horizon and (what := obstacle(n)):
            raise InputError(
                f"A horizon cannot be used with {what}, which no single window can decide. Remove "
                "that first; --fix-capacities does so for a solved network's sizes and limits."
            )

    def within(self, n: pypsa.Network) -> Self:
        """Keep what concerns a part of the network."""
        return replace(self, security=self.security and within(self.security, n))
