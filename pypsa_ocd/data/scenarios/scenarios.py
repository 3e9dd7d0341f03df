"""The scenarios as users give them, and the ways to make more or fewer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import Asset, match_names
from pypsa_ocd.data.options import check_count
from pypsa_ocd.data.scenarios.checking import (
    PROBABILITY,
    SUM_TOLERANCE,
    check_availability,
    checked_outages,
    checked_probabilities,
    checked_table,
    scenario_names,
    stated_probabilities,
)
from pypsa_ocd.data.scenarios.drawing import draw_around_forecast
from pypsa_ocd.data.scenarios.sampling import add_past_errors, pick_representatives
from pypsa_ocd.data.scenarios.strata import as_cube, sizes_of, stratify
from pypsa_ocd.errors import InputError

S = TypeVar("S", bound="Scenarios")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenarios:
    """What tomorrow may bring.

    Parameters
    ----------
    generators
        Availability per unit of `p_nom`, with one column per uncertain generator. The index is
        the scenario (the same in every snapshot) or (scenario, snapshot).
    loads
        `p_set` in MW, with one column per uncertain load, laid out alike.
    probabilities
        By scenario. The default is a `probability` column of either table, or else equal ones.
    outages
        By scenario, the plants that are out in all its snapshots: (component, name) pairs of
        generators, storage units, stores and Links without a flow law, or names of generators.
    """

    generators: pd.DataFrame | None
    loads: pd.DataFrame | None
    probabilities: pd.Series
    outages: Mapping[Any, tuple[Asset, ...]]
    _unmarked: ClassVar[frozenset[str]] = frozenset()

    def __init__(
        self,
        generators: pd.DataFrame | None = None,
        loads: pd.DataFrame | None = None,
        probabilities: pd.Series | Mapping[Any, float] | Sequence[float] | None = None,
        outages: Mapping[Any, Iterable[str | Asset]] | None = None,
    ) -> None:
        if not isinstance(outages, Mapping | None):
            raise InputError("outages must map scenarios to lists such as [('Generator', 'A8')].")
        given = {"generators": generators, "loads": loads}
        tables = {
            kind: checked_table(kind, table) for kind, table in given.items() if table is not None
        }
        names = scenario_names(tables, probabilities, outages or {})
        stated = [stated_probabilities(table) for table in tables.values() if PROBABILITY in table]
        stated += [] if probabilities is None else [probabilities]
        for kind in given:
            table = tables.get(kind)
            table = None if table is None else table.drop(columns=PROBABILITY, errors="ignore")
            object.__setattr__(self, kind, table)
        object.__setattr__(self, "probabilities", checked_probabilities(names, stated))
        object.__setattr__(self, "outages", checked_outages(names, outages or {}))
        if self.generators is not None:
            check_availability(self.generators)

    @classmethod
    def from_errors(
        cls,
        forecast: pd.DataFrame | pd.Series,
        past_forecasts: pd.DataFrame,
        past_actuals: pd.DataFrame,
        n: int = 100,
        seed: int | None = 0,
    ) -> Self:
        """Draw `n` scenarios: the forecast plus whole stretches of past errors, cut to 0..1.

        A stretch covers all sites and as many steps as the forecast, so the errors keep their
        correlation. All tables are per unit, by time and generator. A `forecast` that is a
        Series by generator gives scenarios that hold in every snapshot.
        """
        if isinstance(forecast, pd.Series):
            drawn = add_past_errors(forecast.to_frame().T, past_forecasts, past_actuals, n, seed)
            return cls(drawn.droplevel("snapshot"))
        return cls(add_past_errors(forecast, past_forecasts, past_actuals, n, seed))

    @classmethod
    def from_forecast(
        cls,
        network: pypsa.Network,
        n: int = 10,
        *,
        generators: Iterable[str] | None = None,
        error: float = 0.1,
        seed: int | None = 0,
    ) -> Self:
        """Draw `n` scenarios around `p_max_pu`, for a user without any history.

        The errors are correlated over hours and, by the buses' coordinates, over distance.

        Parameters
        ----------
        generators
            The uncertain ones; by default those with "wind" in their carrier, or else their name.
        error
            The standard deviation per unit at half output. It is less toward 0 and 1.
        """
        return cls(draw_around_forecast(network, n, generators, error, seed))

    def reduce(self, k: int, keep_extreme: bool = True) -> Self:
        """Keep `k` representative scenarios, each with the probability of those nearest to it.

        With `keep_extreme`, the scenario with the deepest shortfall stays, because it sets the
        up-reserve. Generators count alike, and loads relative to their mean. Each set of outages
        keeps its probability, and so at least one scenario.
        """
        check_count("k", k)
        names = self.probabilities.index
        if k >= len(names):
            return self
        demand = None if self.loads is None else -self.loads / self.loads.abs().mean().replace(0, 1)
        surplus = [table for table in (self.generators, demand) if table is not None]
        wide = [t.unstack("snapshot") if t.index.nlevels > 1 else t for t in surplus]
        points = np.hstack([np.zeros((len(names), 1)), *(table.loc[names] for table in wide)])
        if np.isnan(points).any():
            raise InputError("The scenarios have missing values: not all cover the same snapshots.")
        extreme = [int(points.sum(axis=1).argmin())] if keep_extreme and k > 1 else []
        sets = pd.factorize(pd.Series([frozenset(self.outages.get(own, ())) for own in names]))[0]
        kept, weights = pick_representatives(
            points, self.probabilities.to_numpy(), k, extreme, sets
        )
        generators, loads = (
            None if table is None else table.loc[names[kept]]
            for table in (self.generators, self.loads)
        )
        outages = {own: self.outages[own] for own in names[kept] if own in self.outages}
        fewer = type(self)(generators, loads, pd.Series(weights, names[kept]), outages)
        return with_unmarked(fewer, self._unmarked)

    def stratify(self, k: int, weights: pd.Series | Mapping[str, float] | None = None) -> Self:
        """Make `k` scenarios that resolve rare shortfalls, out of many equally likely ones.

        In each snapshot the given ones are ranked by their surplus, and cut into strata that get
        finer toward the deepest shortfall. Scenario j takes the middle member of stratum j, and has
        its probability. So all bad hours fall into one scenario.

        Parameters
        ----------
        weights
            The generators' sizes in MW, such as `network.generators.p_nom`; by default 1 each.
        """
        check_count("k", k)
        names = self.probabilities.index
        if self.outages or np.ptp(self.probabilities) > SUM_TOLERANCE / len(names):
            found = "outages" if self.outages else "unequal probabilities"
            raise InputError(f"stratify() cannot take scenarios with {found}. Use reduce().")
        if k >= len(names):
            return self
        given = {"generators": self.generators, "loads": self.loads}
        tables = {kind: table for kind, table in given.items() if table is not None}
        timed = [t.index.unique("snapshot") for t in tables.values() if t.index.nlevels > 1]
        snapshots = timed[0].append(timed[1:]).unique() if timed else None
        cubes = {kind: as_cube(table, names, snapshots) for kind, table in tables.items()}
        surplus = np.zeros((len(names), 1))
        for kind, cube in cubes.items():
            each = sizes_of(weights, tables[kind].columns) if kind == "generators" else -1.0
            surplus = surplus + (cube * each).sum(axis=2)
        members, chances = stratify(surplus, k)
        index = (
            pd.RangeIndex(k)
            if snapshots is None
            else pd.MultiIndex.from_product([range(k), snapshots])
        )
        chosen = {
            kind: pd.DataFrame(
                np.vstack(cube[members, np.arange(members.shape[1])]), index, tables[kind].columns
            )
            for kind, cube in cubes.items()
        }
        fewer = type(self)(chosen.get("generators"), chosen.get("loads"), pd.Series(chances))
        return with_unmarked(fewer, self._unmarked)

    def __len__(self) -> int:
        return len(self.probabilities)

    def __repr__(self) -> str:
        generators, loads = (0 if t is None else t.shape[1] for t in (self.generators, self.loads))
        return f"Scenarios({len(self)} scenarios of {generators} generators and {loads} loads)"


def as_scenarios(scenarios: Scenarios | pd.DataFrame) -> Scenarios:
    """Accept a table of availabilities wherever scenarios are expected."""
    if isinstance(scenarios, Scenarios):
        checked = Scenarios(
            scenarios.generators, scenarios.loads, scenarios.probabilities, scenarios.outages
        )
        return with_unmarked(checked, scenarios._unmarked)
    if isinstance(scenarios, pd.DataFrame):
        return Scenarios(scenarios)
    raise InputError(
        f"The scenarios must be a Scenarios or a DataFrame, not a {type(scenarios).__name__}. "
        "Read a file with read_scenarios()."
    )


def with_unmarked(scenarios: S, names: Iterable[str]) -> S:
    """Note the columns of which a file did not say whether they are generators or loads."""
    object.__setattr__(scenarios, "_unmarked", frozenset(names))
    return scenarios


def sorted_for(scenarios: Scenarios, n: pypsa.Network) -> Scenarios:
    """Make each unmarked column a load if only a load has its name, and else a generator."""
    names = pd.Index(sorted(scenarios._unmarked), dtype=object)
    generator, load = (
        match_names(names, own).isin(own) for own in (n.generators.index, n.loads.index)
    )
    is_load, given = names[load & ~generator], (scenarios.generators, scenarios.loads)
    if given[1] is not None:
        # With a marked load of the same name, the unmarked column is among the generators.
        strays = given[1].columns.intersection(names[generator])
        check_availability(
            given[1][strays.difference([] if given[0] is None else given[0].columns)]
        )
    if given[0] is None or (moved := given[0].columns.intersection(is_load)).empty:
        return scenarios
    loads = pd.concat([given[1], given[0][moved]], axis=1)
    return Scenarios(
        given[0].drop(columns=moved), loads, scenarios.probabilities, scenarios.outages
    )
