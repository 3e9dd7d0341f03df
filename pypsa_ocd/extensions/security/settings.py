"""`Security`: which outages the grid must survive, and what may act after one."""

from argparse import BooleanOptionalAction
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pypsa_ocd.data.components import ASSETS, Asset, read_assets
from pypsa_ocd.data.options import Options, check_positive
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class Security:
    """N-1 security: all limits hold after the loss of any one branch, without any redispatch.

    Parameters
    ----------
    outages
        Names of lines, or (component, name) pairs of lines, transformers and grid Links. The
        default is each branch with a flow law whose loss leaves its grid in one piece; with
        `corrective`, also each two-way converter or HVDC link whose ends stay connected.
    corrective
        Whether converters, HVDC links and optimised phase shifts may be re-set after an outage.
    overload
        Multiplies the ratings of branches with a flow law, after an outage.
    penalty
        Lets those branches exceed that, at this cost per MW and hour for each outage.
    """

    outages: Iterable[str | Asset] | None = None
    corrective: bool = True
    overload: float = 1.0
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.corrective, bool | np.bool_):
            raise InputError(f"corrective must be True or False, not {self.corrective!r}.")
        object.__setattr__(self, "corrective", bool(self.corrective))
        object.__setattr__(self, "overload", check_positive("overload", self.overload))
        if self.penalty is not None:
            object.__setattr__(self, "penalty", check_positive("penalty", self.penalty))
        if self.outages is not None:
            object.__setattr__(self, "outages", read_assets(self.outages, "Line"))


def named_outages(security: Security | None) -> tuple[Asset, ...] | None:
    """Return the outages that the user named, or None for the default ones."""
    if security is None or security.outages is None:
        return None
    return read_assets(security.outages, "Line")


@dataclass(frozen=True)
class SecuritySettings(Settings):
    """Security; each of these flags switches it on."""

    security: Security | None = None

    flags: ClassVar = {
        "--security": {"action": "store_true", "help": "survive any one outage (N-1)"},
        "--outages": {
            "nargs": "+",
            "action": "extend",
            "metavar": "NAME",
            "help": "lines, or Transformer:NAME and Link:NAME (default: all that split no grid)",
        },
        "--corrective": {
            "action": BooleanOptionalAction,
            "help": "whether converters and phase shifters may act after one (default: yes)",
        },
        "--overload": {"type": float, "metavar": "FACTOR", "help": "on ratings (default: 1)"},
        "--penalty": {"type": float, "metavar": "COST", "help": "allow more, per MW and hour"},
    }

    def __post_init__(self) -> None:
        if not isinstance(self.security, Security | None):
            raise InputError(f"security must be a Security(), or None, not {self.security!r}.")

    @classmethod
    def from_flags(cls, given: dict[str, Any], market: Mapping[str, Any]) -> dict[str, Any]:
        def outage(text: str) -> str | Asset:
            component, _, name = text.partition(":")
            is_pair = component in ASSETS and text not in market["network"].lines.index
            return (component, name) if is_pair else text

        if "outages" in given:
            given["outages"] = list(map(outage, given["outages"]))
        return {"security": Security(**given)} if given.pop("security", False) or given else {}

    def restored(self, stored: Mapping[str, Any]) -> Self:
        keywords = stored.get("security")
        return replace(self, security=Security(**keywords)) if keywords else self

    def public(self) -> Self:
        return self._with_outages(())

    def within(self, n: Any) -> Self:
        named = named_outages(self.security) or ()
        return self._with_outages((c, name) for c, name in named if name in n.c[c].static.index)

    def joined(self, parts: Sequence[Self]) -> Self:
        return self._with_outages(a for part in parts for a in named_outages(part.security) or ())

    def _with_outages(self, outages: Iterable[Asset]) -> Self:
        """Replace the outages, if they are named ones."""
        if self.security is None or self.security.outages is None:
            return self
        return replace(self, security=replace(self.security, outages=tuple(outages)))


def security_of(options: Options) -> Security:
    """Return the `Security` of a market that has one."""
    security = options.get(SecuritySettings).security
    assert security is not None
    return security
