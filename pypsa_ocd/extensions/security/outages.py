"""`Security`: which outages the grid must survive, and what may act after one."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import Asset, read_assets
from pypsa_ocd.data.options import Options, check_positive
from pypsa_ocd.errors import InputError

_ONE_CIRCUIT = 1 + 1e-6  # a `num_parallel` up to this is 1, but for a file's rounding


@dataclass(frozen=True)
class Security:
    """N-1 security: all limits hold after the loss of any one branch, without any redispatch.

    Parameters
    ----------
    outages
        Names of lines, or (component, name) pairs of lines, transformers and grid Links. The
        default is each branch with a flow law whose loss leaves its grid in one piece; with
        `corrective`, also each two-way converter or HVDC link whose ends stay connected. A
        default outage takes one circuit of a Line with `num_parallel` above 1, and a named one all.
    corrective
        Whether converters, HVDC links and optimised phase shifts may be re-set after an outage.
    overload
        Multiplies the ratings of branches with a flow law, after an outage.
    penalty
        Lets those branches exceed that, at this cost per MW and hour for each outage.

    Examples
    --------
    >>> clear(network, scenarios, security=Security(penalty=1000)).security.binding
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


def share_lost(case: Case, branches: pd.MultiIndex) -> np.ndarray:
    """Return the share of each branch's susceptance and rating that its outage takes."""
    if case.has_legacy_rules or security_of(case.options).outages is not None:
        return np.ones(len(branches))
    circuits = pd.concat({"Line": case.network.lines.num_parallel}).reindex(branches).astype(float)
    return 1 / circuits.where(circuits.between(_ONE_CIRCUIT, np.inf, "neither"), 1.0).to_numpy()


def security_of(options: Options) -> Security:
    """Return the `Security` of a market that has one."""
    security = options.keywords()["security"]
    assert security is not None
    return security
