"""A case: a private, checked copy of everything that defines one market."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd
import pypsa

from pypsa_ocd.data.checks import check_components, check_impedances, check_kind
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.investment import warn_about_cut
from pypsa_ocd.data.options import Options, check_voll
from pypsa_ocd.data.physics import unify_carriers
from pypsa_ocd.data.plain_types import as_list
from pypsa_ocd.data.scenarios.native import split_native
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty, align
from pypsa_ocd.data.snapshots import SnapshotSelection, carry_history, select_snapshots
from pypsa_ocd.errors import InputError, listed, quiet

ExtraFunctionality = Callable[[pypsa.Network, pd.Index], None]
WHOLE_SYSTEM = "system"  # the name of the only area, where the user names none
DEFAULT_VOLL = 1000.0
_HOW_TO_NAME_AREAS = " Name one (areas=, --areas), or cut the grid (partition(), --areas N)."
RULES_VERSION = 3  # raised with the result's format; docs/files.md lists what each version changed


@dataclass(frozen=True, eq=False)
class Variant:
    """How a study changes the market. The defaults change nothing.

    `frozen` names, by component, the branches that keep their day-ahead flow in real time. With
    `foresight`, each scenario is operated as if known in advance. `held` fixes day-ahead variables,
    by family, at the given values ± `leeway`.
    """

    frozen: Mapping[str, pd.Index] = field(default_factory=dict)
    foresight: bool = False
    held: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    leeway: float = 0.0


@dataclass(frozen=True, eq=False)
class Case:
    """The input of a market, for a whole grid or for some of its areas.

    `apart` lists the areas that are each modelled as a subproblem; if it is empty, the grid is one
    problem. `network` holds the day-ahead data, with each bus's area in `buses.area`. A network of
    some areas also holds their ties, and the neighbours' buses at the far ends, without assets.
    A stored result keeps the `rules_version` of the release that cleared it, and is verified,
    settled and evaluated by those rules.
    """

    network: pypsa.Network
    uncertainty: Uncertainty
    voll: float = DEFAULT_VOLL
    electric_carriers: tuple[str, ...] = ()
    apart: tuple[str, ...] = ()
    extra_functionality: ExtraFunctionality | None = None
    variant: Variant = field(default_factory=Variant)
    options: Options = field(default_factory=Options)
    rules_version: int = RULES_VERSION

    @property
    def has_legacy_rules(self) -> bool:
        """Whether the rules before version 3 apply. docs/files.md lists how they differ."""
        return self.rules_version < 3

    @property
    def areas(self) -> list[str]:
        """The areas whose buses this case clears."""
        return list(self.apart) or sorted(self.network.buses.area.unique())

    @property
    def area(self) -> str | None:
        """The area's name if this is the case of a single area, and else None."""
        return self.apart[0] if len(self.apart) == 1 else None

    def with_options(self, options: Options, given: pypsa.Network | None = None) -> Self:
        """Have each extension check the case. `given` is the user's network, if that differs."""
        case = replace(self, options=options)
        for extension in reversed(options.extensions):
            checked = extension.validate(case, self.network if given is None else given)
            case = replace(case, options=case.options.with_extension(checked))
        return case

    def during(self, snapshots: pd.Index) -> Self:
        """Keep some of the snapshots."""
        network = subset(self.network, snapshots=snapshots)
        return replace(self, network=network, uncertainty=self.uncertainty.within(network))


def prepare(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame | None = None,
    *,
    areas: str | pd.Series | None = None,
    snapshots: SnapshotSelection = None,
    voll: float = DEFAULT_VOLL,
    electric_carriers: Iterable[str] = (),
    options: Options | None = None,
) -> Case:
    """Check a user's inputs, and copy them into a case."""
    check_kind(network)
    check_voll(voll)
    chosen = select_snapshots(network, snapshots)
    warn_about_cut(network, chosen)
    with quiet():
        n, uncertainty = _day_ahead_and_uncertainty(network, scenarios, chosen)
        check_components(n)
        n.buses["area"] = bus_areas(n, areas)
        try:
            n.calculate_dependent_values()
        except ValueError as error:
            raise InputError(str(error)) from error
    unify_carriers(n)
    check_impedances(n)
    case = Case(n, uncertainty, float(voll), tuple(as_list(electric_carriers)))
    return case.with_options(options or Options(), network)


def bus_areas(n: pypsa.Network, areas: str | pd.Series | None) -> pd.Series:
    """Return each bus's area as text, like every other name in PyPSA."""
    if areas is None and "area" not in n.buses:
        return pd.Series(WHOLE_SYSTEM, n.buses.index)
    names = bus_labels(n, "area" if areas is None else areas, "areas", _HOW_TO_NAME_AREAS)
    if (names == "").any():
        raise InputError(f"Bus {listed(names.index[names == ''])} has no area. Give each bus one.")
    return names


def bus_labels(n: pypsa.Network, given: Any, keyword: str, advice: str = "") -> pd.Series:
    """Read the `keyword` that groups buses. One that it leaves out gets an empty label."""
    if isinstance(given, str):
        if given not in n.buses:
            columns = ", ".join(n.buses)
            raise InputError(
                f"'{given}' is no column of network.buses, which has {columns}.{advice}"
            )
        by_bus = n.buses[given]
    elif isinstance(given, pd.Series | dict):
        by_bus = pd.Series(given).rename(index=str)
        if len(twice := by_bus.index[by_bus.index.duplicated()]):
            raise InputError(f"{keyword} names bus {listed(twice)} more than once.")
        by_bus = by_bus.reindex(n.buses.index)
    else:
        raise InputError(
            f"{keyword} must be a column of network.buses or a Series by bus, not {given!r}."
            + advice
        )
    return by_bus.astype(object).map(area_name).astype(object)


def copy_zones(zones: Any) -> str | pd.Series | None:
    """Return a setting that gives zones, before any network is known. Refuse any other type."""
    if isinstance(zones, Mapping | pd.Series):
        return pd.Series(zones, dtype=object, copy=True)
    if not isinstance(zones, str | None):
        raise InputError(
            f"zones must be a column of network.buses or a Series by bus, not {zones!r}."
        )
    return zones


def area_name(label: Any) -> str:
    """Return an area's label as text. 1.0, as found in a column with NaN, becomes "1"."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return "" if pd.isna(label) else str(label).strip()


def _day_ahead_and_uncertainty(
    network: pypsa.Network, scenarios: Scenarios | pd.DataFrame | None, snapshots: pd.Index
) -> tuple[pypsa.Network, Uncertainty]:
    if not network.has_scenarios:
        n = subset(network, snapshots=snapshots, with_shapes=True)
        carry_history(network, n)
        return n, align(n, scenarios)
    if scenarios is not None:
        raise InputError(
            "The network has its own set_scenarios data, and scenarios were given as well. "
            "Give no scenarios, or a network without them."
        )
    return split_native(network, snapshots)
