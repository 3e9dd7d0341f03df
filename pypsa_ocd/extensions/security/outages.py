"""`Security`: which outages the grid must survive, and what may act after one."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.data.components import Asset, read_assets
from pypsa_ocd.data.options import Options, check_positive
from pypsa_ocd.errors import InputError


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


def security_of(options: Options) -> Security:
    """Return the `Security` of a market that has one."""
    security = options.keywords()["security"]
    assert security is not None
    return security
