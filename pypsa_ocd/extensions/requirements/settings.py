"""`ReserveRequirement`, and the keyword `requirements`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.settings import Settings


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
        if isinstance(self.zones, Mapping | pd.Series):
            object.__setattr__(self, "zones", pd.Series(self.zones, dtype=object, copy=True))
        elif not isinstance(self.zones, str | None):
            raise InputError(
                f"zones must be a column of network.buses or a Series by bus, not {self.zones!r}."
            )
        if self.carriers is not None:
            carriers = (
                self.carriers if pd.api.types.is_list_like(self.carriers) else [self.carriers]
            )
            object.__setattr__(self, "carriers", tuple(sorted(map(str, carriers))))
        if not isinstance(self.name, str | None):
            raise InputError(f"The name of a requirement must be text, not {self.name!r}.")


@dataclass(frozen=True)
class RequirementsSettings(Settings):
    """Reserve requirements."""

    requirements: tuple[ReserveRequirement, ...] = ()

    flags: ClassVar = {
        f"--reserve-{way}": {
            "metavar": "MW|FILE",
            "help": f"the least {way}-reserve in each area: a number, or a table by area or by "
            "snapshot and area",
        }
        for way in ("up", "down")
    }

    def __post_init__(self) -> None:
        given: Any = () if self.requirements is None else self.requirements
        items = tuple(given) if pd.api.types.is_list_like(given) else (given,)
        for item in (item for item in items if not isinstance(item, ReserveRequirement)):
            raise InputError(f"requirements must be a list of ReserveRequirement, not of {item!r}.")
        taken = [item.name for item in items if item.name]
        if twice := {name for name in taken if taken.count(name) > 1}:
            raise InputError(f"Two requirements are named {listed(twice)}. Give each its own name.")
        named = []
        for item in items:
            defaults = (item.direction, *(f"{item.direction} {i + 2}" for i in range(len(items))))
            taken.append(item.name or next(name for name in defaults if name not in taken))
            named.append(item if item.name else replace(item, name=taken[-1]))
        object.__setattr__(self, "requirements", tuple(named))

    def stored(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return value.to_dict() if isinstance(value, pd.Series | pd.DataFrame) else value

        return {
            "requirements": [{k: plain(v) for k, v in vars(r).items()} for r in self.requirements]
        }

    def restored(self, stored: Mapping[str, Any]) -> Self:
        found = tuple(ReserveRequirement(**fields) for fields in stored.get("requirements", ()))
        return replace(self, requirements=found)

    def public(self) -> Self:
        """Leave out the zones and their MW, of which each area knows only its own."""
        return self._changed(lambda item, _: {"mw": 0.0, "zones": None})

    def within(self, n: Any) -> Self:
        def part(item: ReserveRequirement, _: int) -> dict[str, Any]:
            zones = item.zones[n.buses.index]
            return {"zones": zones, "mw": item.mw.loc[:, item.mw.columns.isin(zones)]}

        return self._changed(part)

    def joined(self, parts: Sequence[Self]) -> Self:
        def whole(_: ReserveRequirement, position: int) -> dict[str, Any]:
            items = [part.requirements[position] for part in parts]
            zones, mw = (
                pd.concat([r.zones for r in items]),
                pd.concat([r.mw for r in items], axis=1),
            )
            return {"zones": zones.groupby(level=0).first(), "mw": mw.T.groupby(level=0).first().T}

        return self._changed(whole)

    def _changed(self, change: Callable[[ReserveRequirement, int], dict[str, Any]]) -> Self:
        changed = (replace(item, **change(item, i)) for i, item in enumerate(self.requirements))
        return replace(self, requirements=tuple(changed))


def megawatts(requirement: ReserveRequirement, snapshots: pd.Index) -> pd.DataFrame:
    """Return what a validated requirement asks for, by snapshot and zone."""
    if requirement.mw.columns.empty:
        return pd.DataFrame(index=snapshots, columns=pd.Index([], dtype=str), dtype=float)
    return requirement.mw.loc[snapshots.map(str)].set_axis(snapshots)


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
