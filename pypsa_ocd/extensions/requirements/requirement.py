"""`ReserveRequirement`, as users give it."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import copy_zones
from pypsa_ocd.data.periods import as_text
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.errors import InputError


@dataclass(frozen=True, eq=False)
class ReserveRequirement:
    """In each zone and snapshot, the units there hold at least `mw` of reserve in one direction.

    A unit counts by the change that its reserve makes to the injection at the zone's electric
    buses. So a consumer that can take less counts as up-reserve. Storage counts only as far as
    its level lasts for the snapshot, and uncertain generators do not count.

    Parameters
    ----------
    direction
        "up" or "down".
    mw
        A number for every zone, a Series by zone, or a DataFrame by snapshot and zone. A zone that
        these leave out needs no reserve.
    zones
        A column of `network.buses`, or a Series by bus. The default is the whole system, as the
        one zone "system". A zone may span areas.
    carriers
        The carriers of the units that count; all by default.
    name
        Its name in `result.reserves.prices`. The default is the direction, and then "up 2" and
        so on.

    Examples
    --------
    >>> result = clear(n, scenarios, requirements=[ReserveRequirement("up", 300, zones="country")])
    >>> result.reserves.prices["up"]
    """

    direction: str
    mw: Any
    _: KW_ONLY
    zones: Any = None
    carriers: Iterable[str] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.direction not in ("up", "down"):
            raise InputError(f"direction must be 'up' or 'down', not {self.direction!r}.")
        object.__setattr__(self, "mw", _read_megawatts(self.mw))
        object.__setattr__(self, "zones", copy_zones(self.zones))
        if self.carriers is not None:
            object.__setattr__(self, "carriers", tuple(sorted(map(str, as_list(self.carriers)))))
        if not isinstance(self.name, str | None):
            raise InputError(f"The name of a requirement must be text, not {self.name!r}.")


def megawatts(requirement: ReserveRequirement, snapshots: pd.Index) -> pd.DataFrame:
    """Return what a validated requirement asks for, by snapshot and zone."""
    if requirement.mw.columns.empty:
        return pd.DataFrame(index=snapshots, columns=pd.Index([], dtype=str), dtype=float)
    return requirement.mw.loc[as_text(snapshots)].set_axis(snapshots)


def _read_megawatts(given: Any) -> float | pd.Series | pd.DataFrame:
    if isinstance(given, Mapping):
        is_table = all(isinstance(value, Mapping | pd.Series) for value in given.values())
        given = pd.DataFrame(given) if is_table else pd.Series(given)
    is_labelled = isinstance(given, pd.Series | pd.DataFrame)
    for value in given.to_numpy(object).ravel() if is_labelled else [given]:
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise InputError(
                "mw must be a number, a Series by zone or a DataFrame by snapshot and zone, of "
                f"finite MW that are not negative, but holds {value!r}."
            )
    return given.astype(float) if is_labelled else float(given)
