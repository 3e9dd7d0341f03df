"""The scenarios as users give them, checked on their own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.checks.settings import check_count
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.networks.components import match_names
from pypsa_ocd.options.security import Asset, read_assets
from pypsa_ocd.scenarios.drawing import draw_around_forecast
from pypsa_ocd.scenarios.sampling import add_past_errors, pick_representatives
from pypsa_ocd.scenarios.strata import stratify

PROBABILITY = "probability"
S = TypeVar("S", bound="Scenarios")
_SUM_TOLERANCE = 1e-5  # as in PyPSA's `set_scenarios`
_ROUNDING = 1e-9  # what arithmetic may add to an availability of exactly 0 or 1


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
        tables = {kind: _table(kind, table) for kind, table in given.items() if table is not None}
        names = _names(tables, probabilities, outages or {})
        stated = [_column(table) for table in tables.values() if PROBABILITY in table]
        stated += [] if probabilities is None else [probabilities]
        for kind in given:
            table = tables.get(kind)
            table = None if table is None else table.drop(columns=PROBABILITY, errors="ignore")
            object.__setattr__(self, kind, table)
        object.__setattr__(self, "probabilities", _probabilities(names, stated))
        object.__setattr__(self, "outages", _outages(names, outages or {}))
        if self.generators is not None:
            _check_availability(self.generators)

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
        if self.outages or np.ptp(self.probabilities) > _SUM_TOLERANCE / len(names):
            found = "outages" if self.outages else "unequal probabilities"
            raise InputError(f"stratify() cannot take scenarios with {found}. Use reduce().")
        if k >= len(names):
            return self
        given = {"generators": self.generators, "loads": self.loads}
        tables = {kind: table for kind, table in given.items() if table is not None}
        timed = [t.index.unique("snapshot") for t in tables.values() if t.index.nlevels > 1]
        snapshots = timed[0].append(timed[1:]).unique() if timed else None
        cubes = {kind: _cube(table, names, snapshots) for kind, table in tables.items()}
        surplus = np.zeros((len(names), 1))
        for kind, cube in cubes.items():
            each = _sizes(weights, tables[kind].columns) if kind == "generators" else -1.0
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
        _check_availability(
            given[1][strays.difference([] if given[0] is None else given[0].columns)]
        )
    if given[0] is None or (moved := given[0].columns.intersection(is_load)).empty:
        return scenarios
    loads = pd.concat([given[1], given[0][moved]], axis=1)
    return Scenarios(
        given[0].drop(columns=moved), loads, scenarios.probabilities, scenarios.outages
    )


def _cube(table: pd.DataFrame, names: pd.Index, snapshots: pd.Index | None) -> np.ndarray:
    """Lay a table out by (scenario, snapshot, column)."""
    length = 1 if snapshots is None else len(snapshots)
    if snapshots is None or table.index.nlevels == 1:
        return table.loc[names].to_numpy()[:, None].repeat(length, axis=1)
    values = table.reindex(pd.MultiIndex.from_product([names, snapshots])).to_numpy()
    if np.isnan(values).any():
        raise InputError("The scenarios have missing values: not all cover the same snapshots.")
    return values.reshape(len(names), length, table.shape[1])


def _sizes(weights: pd.Series | Mapping[str, float] | None, names: pd.Index) -> np.ndarray:
    if weights is None:
        return np.ones(len(names))
    if not isinstance(weights, pd.Series | Mapping):
        raise InputError("weights must give a size by generator, as network.generators.p_nom does.")
    sizes = pd.to_numeric(pd.Series(weights), errors="coerce").rename(index=str).astype(float)
    sizes = sizes.reindex(match_names(names, sizes.index))
    if not np.isfinite(sizes).all():
        raise InputError(f"weights has no finite size for {listed(names[~np.isfinite(sizes)])}.")
    return sizes.to_numpy()


def _table(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The scenarios' {kind} must be a DataFrame, not {type(table).__name__}.")
    if table.index.nlevels > 2:
        raise InputError("Index the scenarios by scenario, or by (scenario, snapshot).")
    if table.index.names == ["snapshot", "scenario"]:
        table = table.swaplevel()
    table = table.set_axis(pd.Index(table.columns.map(str), name="name"), axis=1)
    table = table.rename_axis(["scenario", "snapshot"][: table.index.nlevels])
    for what, labels in (("column", table.columns), ("row", table.index)):
        if labels.has_duplicates:
            twice = labels[labels.duplicated()].unique()
            raise InputError(f"The scenarios hold the {what} {listed(twice)} more than once.")
    if table.index.to_frame().isna().any(axis=None):
        raise InputError("A row of the scenarios has a missing scenario name or snapshot.")
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy()))[:1]:
        value = table.iat[row, column]
        found = "a missing value" if pd.isna(value) else f"'{value}', which is no finite number,"
        raise InputError(
            f"The scenarios have {found} for '{table.columns[column]}' in {_row(table, row)}. "
            "Fill it in, or drop that scenario."
        )
    return numbers


def _row(table: pd.DataFrame, position: int) -> str:
    label = table.index[position]
    if table.index.nlevels == 1:
        return f"scenario '{label}'"
    return f"scenario '{label[0]}' at snapshot '{label[1]}'"


def _names(tables: Mapping[str, pd.DataFrame], probabilities: Any, outages: Mapping) -> pd.Index:
    found = [table.index.unique("scenario") for table in tables.values()]
    is_named = isinstance(probabilities, pd.Series | Mapping)
    if not (found or is_named) and (probabilities is None or len(probabilities) == len(outages)):
        found = [pd.Index(list(outages), name="scenario")]
    if not found and probabilities is not None:
        found = [pd.Series(probabilities).index.rename("scenario")]
    if not found or found[0].empty:
        raise InputError("The scenarios are empty. For a deterministic market, pass None.")
    if odd := set(found[0]) ^ set(found[-1]):
        raise InputError(f"Scenario {listed(odd)} is given for only one of generators and loads.")
    return found[0]


def _outages(names: pd.Index, given: Mapping[Any, Any]) -> dict[Any, tuple[Asset, ...]]:
    spelled = dict(zip(map(str, names), names, strict=True))
    if unknown := [own for own in given if str(own) not in spelled]:
        raise InputError(f"outages names scenario {listed(unknown)}; there are {listed(names)}.")
    found = {spelled[str(own)]: read_assets(units, "Generator") for own, units in given.items()}
    return {scenario: units for scenario, units in found.items() if units}


def _column(table: pd.DataFrame) -> pd.Series:
    by_scenario = table[PROBABILITY].groupby(level="scenario", sort=False)
    spread = by_scenario.max() - by_scenario.min()
    if (spread > _ROUNDING).any():
        raise InputError(
            f"The probability of scenario '{spread.idxmax()}' differs between its snapshots. "
            "Repeat the same value in each."
        )
    return by_scenario.first()


def _probabilities(names: pd.Index, stated: Sequence[Any]) -> pd.Series:
    versions = [_by_scenario(names, version) for version in stated]
    if not versions:
        return pd.Series(1 / len(names), names, name=PROBABILITY)
    first = versions[0]
    if not (first >= 0).all():
        worst = first.index[~(first >= 0)][0]
        raise InputError(
            f"The probability of scenario '{worst}' is {first[worst]:g}; "
            "probabilities must not be negative or missing."
        )
    if abs(first.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"The probabilities sum to {first.sum():.6g}, not to 1. Divide them by their sum."
        )
    if not all(np.allclose(version, first) for version in versions):
        raise InputError("The probabilities are given more than once, and differ. Give them once.")
    return first.rename(PROBABILITY)


def _by_scenario(names: pd.Index, probabilities: Any) -> pd.Series:
    values = pd.to_numeric(pd.Series(probabilities), errors="coerce").astype(float)
    if len(values) != len(names):
        raise InputError(f"There are {len(names)} scenarios but {len(values)} probabilities.")
    if not isinstance(probabilities, pd.Series | Mapping):
        return values.set_axis(names)
    if not (missing := names[~names.isin(values.index)]).empty:
        raise InputError(f"Scenario {listed(missing)} has no probability.")
    return values.reindex(names)


def _check_availability(table: pd.DataFrame) -> None:
    values = table.to_numpy()
    for row, column in np.argwhere((values < -_ROUNDING) | (values > 1 + _ROUNDING))[:1]:
        raise InputError(
            f"The availability of '{table.columns[column]}' in {_row(table, row)} is "
            f"{values[row, column]:g}, outside 0..1. If it is in MW, divide it by p_nom."
        )
