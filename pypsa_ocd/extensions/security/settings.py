"""`Security`: which outages the grid must survive, and what may act after one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.bids import bidders
from pypsa_ocd.data.components import ASSETS, PASSIVE, active, ports
from pypsa_ocd.data.physics import dc_links
from pypsa_ocd.data.settings import check_positive
from pypsa_ocd.errors import InputError, listed

Asset = tuple[str, str]


@dataclass(frozen=True)
class Security:
    """After any one outage, all flow laws and limits can hold while the plants stay as they are.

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


def within(security: Security, n: pypsa.Network) -> Security:
    """Keep the named outages that a part of the network holds."""
    if (named := named_outages(security)) is None:
        return security
    return replace(security, outages=[own for own in named if own[1] in n.c[own[0]].static.index])


def read_assets(given: Any, component: str) -> tuple[Asset, ...]:
    """Return (component, name) pairs, each once; a bare name is of the given `component`."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and given[0] in ASSETS
    found = []
    for item in [given] if is_pair or not pd.api.types.is_list_like(given) else given:
        pair = tuple(item) if pd.api.types.is_list_like(item) else (component, item)
        if len(pair) != 2:
            raise InputError(f"An outage is a name or a (component, name) pair, not {item!r}.")
        found.append((str(pair[0]), str(pair[1])))
    return tuple(dict.fromkeys(found))


def grid_links(n: pypsa.Network) -> pd.Index:
    """Return the Links that join just two buses, of carrier AC or DC, and have no bid."""
    links, grid = n.links, n.buses.index[n.buses.carrier.isin(["AC", "DC"])]
    has_more_ports = links[ports(n, "Link")[2:]].isin(list(n.buses.index)).any(axis=1)
    joins = links.bus0.isin(grid) & links.bus1.isin(grid) & ~has_more_ports
    return links.index[joins & ~links.index.isin(bidders(n, "Link"))]


def controllable_links(n: pypsa.Network) -> pd.Index:
    """Return the active grid Links without a flow law: converters and point-to-point HVDC."""
    names = active(n, "Link").index
    return names[names.isin(grid_links(n)) & ~names.isin(dc_links(n).index)]


def phase_shifters(n: pypsa.Network) -> pd.Index:
    """Return the active transformers whose phase shift is optimised."""
    own = active(n, "Transformer")
    return own.index[own.phase_shift_min < own.phase_shift_max]


def check_security(n: pypsa.Network, security: Security) -> None:
    """Refuse outages that name no branch of the grid."""
    known = {c: n.c[c].static.index for c in PASSIVE}
    known["Link"] = grid_links(n).union(dc_links(n).index)
    for component, name in named_outages(security) or ():
        if name in known.get(component, ()):
            continue
        if component not in known:
            hint = "Plants that trip are scenarios: Scenarios(outages=...)."
        elif component == "Link" and name in n.links.index:
            hint = "A grid Link joins just two buses, of carrier AC or DC, and has no bid."
        elif other := [c for c in known if name in known[c]]:
            hint = f"Write ('{other[0]}', '{name}'), or {other[0]}:{name} on the command line."
        else:
            hint = f"It has {listed(known[component]) or 'none'}."
        raise InputError(f"The outage {component} '{name}' is no branch of the grid. {hint}")
    links = n.links.loc[controllable_links(n)]
    if security.corrective and (odd := links.committable & links.p_nom_extendable).any():
        raise InputError(
            f"Link {listed(links.index[odd])} is both committable and extendable, which corrective "
            "security does not support. Fix its size, or pass corrective=False."
        )
