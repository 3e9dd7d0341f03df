"""The options that shape a market. `clear`, `split` and `compare` take them as keywords."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import pypsa

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.security import Security, check_security, within


@dataclass(frozen=True)
class Rules:
    """Every area must follow the same ones, and files store them. `clear` describes each."""

    security: Security | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.security, Security | None):
            raise InputError(f"security must be a Security(), or None, not {self.security!r}.")

    @classmethod
    def of(cls, options: dict[str, Any]) -> Self:
        """Read a call's keywords."""
        for name in options.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"got an unexpected keyword argument '{name}'")
        return cls(**options)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Undo `plain`; what a file lacks has its default."""
        kinds = {"security": Security}
        return cls(**plain | {k: kind(**plain[k]) for k, kind in kinds.items() if plain.get(k)})

    def plain(self) -> dict[str, Any]:
        """Return the rules as JSON can hold them."""
        return asdict(self)

    def anonymous(self) -> Self:
        """Leave out the names of the outages; all areas must agree on the rest."""
        if self.security is None or self.security.outages is None:
            return self
        return replace(self, security=replace(self.security, outages=()))

    def check(self, n: pypsa.Network) -> None:
        """Refuse what cannot work on a network."""
        if self.security:
            check_security(n, self.security)

    def within(self, n: pypsa.Network) -> Self:
        """Keep what concerns a part of the network."""
        return replace(self, security=self.security and within(self.security, n))
