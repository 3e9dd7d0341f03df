"""`Sequential`, `NTC` and `FlowBased`, as users give them."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import area_name, copy_zones
from pypsa_ocd.errors import InputError


@dataclass(frozen=True, eq=False)
class NTC:
    """Zones trade up to each border's net transfer capacity. No flow law holds in the auction.

    Parameters
    ----------
    share
        The share of its rating that each AC branch between zones offers. HVDC offers all of it.
    limits
        MW that replace a border's total in one direction: a dict or Series by (from, to), or a
        DataFrame by snapshot with such columns.

    Examples
    --------
    >>> Sequential(zones="country", coupling=NTC(0.7, limits={("FR", "ES"): 2800}))
    """

    share: float = 0.7
    limits: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "share", _check_share("share", self.share))
        object.__setattr__(self, "limits", _read_limits(self.limits))

    def __repr__(self) -> str:
        count = 0 if self.limits is None else len(self.limits)
        return f"NTC(share={self.share}" + f", limits=[{count} given]" * bool(count) + ")"


@dataclass(frozen=True)
class FlowBased:
    """Flow-based market coupling, as in the Core region with advanced hybrid coupling.

    In each direction, a critical branch offers RAM = max((1 − `frm`) · rating ∓ F0, `min_ram` ·
    rating), where F0 is its flow without trade between the zones.

    Parameters
    ----------
    frm
        The flow reliability margin, as a share of the rating.
    min_ram
        The least remaining available margin, as a share of the rating.
    threshold
        A branch inside a zone is critical if two zones' PTDFs on it differ by at least this.

    Examples
    --------
    >>> Sequential(zones="country", coupling=FlowBased(min_ram=0.2))
    """

    frm: float = 0.1
    min_ram: float = 0.7
    threshold: float = 0.05

    def __post_init__(self) -> None:
        for name in ("frm", "min_ram", "threshold"):
            object.__setattr__(self, name, _check_share(name, getattr(self, name)))


@dataclass(frozen=True, eq=False)
class Sequential:
    """Today's market: an auction on the forecast, then redispatch, then balancing.

    The auction buys energy and the reserves that `requirements` ask for. Redispatch makes its
    schedule feasible on the real grid. Balancing meets each scenario with those reserves.

    Parameters
    ----------
    zones
        The bidding zones: a column of `network.buses`, or a Series by bus. The default is the
        areas.
    coupling
        `NTC` or `FlowBased`. With None the auction is nodal, on the real grid.
    redispatch_cost
        What a unit is paid per electric MWh that it is moved, on top of its change of operating
        cost: a number, or the name of a column of the units.
    cross_zonal
        Whether redispatch may change the zones' net positions.

    Examples
    --------
    >>> design = Sequential(zones="country", coupling=FlowBased())
    >>> today = clear(network, scenarios, requirements=rule, design=design)
    >>> difference(clear(network, scenarios), today).indicators
    """

    zones: Any = None
    coupling: NTC | FlowBased | None = None
    redispatch_cost: float | str = 0.0
    cross_zonal: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "zones", copy_zones(self.zones))
        if not isinstance(self.coupling, NTC | FlowBased | None):
            raise InputError(f"coupling must be NTC(), FlowBased() or None, not {self.coupling!r}.")
        if not isinstance(cost := self.redispatch_cost, str):
            if not (_is_number(cost) and 0 <= cost < np.inf):
                raise InputError(
                    "redispatch_cost must be a finite number that is not negative, or the name of "
                    f"a column of the units, but is {cost!r}."
                )
            object.__setattr__(self, "redispatch_cost", float(cost))
        if not isinstance(self.cross_zonal, bool | np.bool_):
            raise InputError(f"cross_zonal must be True or False, not {self.cross_zonal!r}.")
        object.__setattr__(self, "cross_zonal", bool(self.cross_zonal))

    def __repr__(self) -> str:
        zones = repr(self.zones)
        if isinstance(self.zones, pd.Series):
            zones = f"[{self.zones[self.zones != ''].nunique()} zones]"
        return (
            f"Sequential(zones={zones}, coupling={self.coupling}, "
            f"redispatch_cost={self.redispatch_cost!r}, cross_zonal={self.cross_zonal})"
        )


def coupling_named(name: str) -> NTC | FlowBased | None:
    """Return the default coupling of a design's name in `compare` and on the command line."""
    couplings: dict[str, NTC | FlowBased | None] = {
        "ntc": NTC(),
        "flow_based": FlowBased(),
        "nodal_sequential": None,
    }
    return couplings[name]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_share(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 <= value <= 1):
        raise InputError(f"{name} is a share, and must lie between 0 and 1, but is {value!r}.")
    return float(value)


def _read_limits(given: Any) -> dict[tuple[str, str], float | pd.Series] | None:
    """Return each (from, to) with its MW: a number, or a Series by snapshot."""
    if given is None:
        return None
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"limits must be a dict of MW by (from, to), not {given!r}.")
    limits: dict[tuple[str, str], float | pd.Series] = {}
    for border, mw in given.items():
        if not (isinstance(border, tuple) and len(border) == 2):
            raise InputError(f"limits must name each border as (from, to), not as {border!r}.")
        mw = pd.Series(mw, copy=True) if isinstance(mw, Mapping | pd.Series) else mw
        for value in mw if isinstance(mw, pd.Series) else [mw]:
            if not (_is_number(value) and value >= 0):
                raise InputError(f"The limit for {border} must be at least 0 MW, but is {value!r}.")
        if (key := (area_name(border[0]), area_name(border[1]))) in limits:
            raise InputError(f"limits gives the border {key} twice.")
        limits[key] = mw.astype(float) if isinstance(mw, pd.Series) else float(mw)
    return limits
