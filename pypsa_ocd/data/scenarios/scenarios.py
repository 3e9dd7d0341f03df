"""The public class `Scenarios`, with its methods to draw scenarios and to reduce them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import Asset, match_names
from pypsa_ocd.data.options import check_count
from pypsa_ocd.data.scenarios import checking
from pypsa_ocd.data.scenarios.checking import PROBABILITY, SUM_TOLERANCE, check_availability
from pypsa_ocd.data.scenarios.drawing import draw_around_forecast
from pypsa_ocd.data.scenarios.sampling import add_past_errors, pick_representatives
from pypsa_ocd.data.scenarios.strata import stratify
from pypsa_ocd.errors import InputError

S = TypeVar("S", bound="Scenarios")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenarios:
    """The possible real-time availabilities, loads and outages, with their probabilities.

    Parameters
    ----------
    generators
        Availability per unit of `p_nom`, with one column per uncertain generator. The index is
        the scenario (the same in every snapshot) or (scenario, snapshot). With investment periods
        it is (scenario, period, timestep), or (scenario, timestep) for the same in every period.
    loads
        `p_set` in MW, with one column per uncertain load, indexed like `generators`.
    probabilities
        By scenario. The default is a `probability` column of either table, or else equal ones.
    outages
        By scenario, the plants that are out in all its snapshots: (component, name) pairs of
        generators, storage units, stores and Links without a flow law, or names of generators.

    Examples
    --------
    >>> wind = pd.DataFrame({"wind": [0.2, 0.8]}, index=["calm", "windy"])
    >>> Scenarios(wind, probabilities=[0.3, 0.7], outages={"calm": ["gas"]})
    Scenarios(2 scenarios of 1 generators and 0 loads)
    """

    generators: pd.DataFrame | None
    loads: pd.DataFrame | None
    probabilities: pd.Series
    outages: Mapping[Any, tuple[Asset, ...]]
    _unmarked: ClassVar[frozenset[str]] = frozenset()  # see `with_unmarked`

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
        tables = {kind: checking.as_table(kind, t) for kind, t in given.items() if t is not None}
        names = checking.scenario_names(tables, probabilities, outages or {})
        stated = [checking.probability_column(t) for t in tables.values() if PROBABILITY in t]
        stated += [] if probabilities is None else [probabilities]
        for kind in given:
            table = tables.get(kind)
            table = None if table is None else table.drop(columns=PROBABILITY, errors="ignore")
            object.__setattr__(self, kind, table)
        object.__setattr__(self, "probabilities", checking.as_probabilities(names, stated))
        object.__setattr__(self, "outages", checking.as_outages(names, outages or {}))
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
        """Draw `n` scenarios as `forecast` + (`past_actuals` − `past_forecasts`), clipped to 0..1.

        Each takes the past errors of all sites over one period as long as the forecast, so they
        keep their correlation.

        Parameters
        ----------
        forecast
            Availability per unit, by snapshot and generator. A Series by generator gives scenarios
            that hold in every snapshot.
        past_forecasts, past_actuals
            Availability per unit, by time and generator, with the forecast's time step.
        n
            The number of scenarios.
        seed
            The same seed gives the same scenarios, and None new ones each time.

        Examples
        --------
        >>> Scenarios.from_errors(network.generators_t.p_max_pu, forecasts, actuals, n=20)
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
        progress: Callable[[int], None] | None = None,
    ) -> Self:
        """Draw `n` scenarios around the network's `p_max_pu`, without data on past errors.

        The errors are correlated over hours and, by the buses' coordinates, over distance.

        Parameters
        ----------
        network
            The grid, with the forecasts in `p_max_pu`.
        n
            The number of scenarios.
        generators
            Names or carriers; by default those with "wind" in their carrier, or else their name.
        error
            The standard deviation per unit at half output. It is less toward 0 and 1.
        seed
            The same seed gives the same scenarios, and None new ones each time.
        progress
            Called now and then during a long draw, with the number of scenarios that are done.

        Examples
        --------
        >>> Scenarios.from_forecast(network, 20, generators=["onwind", "solar"])
        """
        return cls(draw_around_forecast(network, n, generators, error, seed, progress))

    def reduce(self, k: int, keep_extreme: bool = True) -> Self:
        """Keep representative scenarios, each with the probability of those nearest to it.

        Distances take availabilities per unit, and loads relative to their mean. Each set of
        outages keeps its probability, and so at least one scenario.

        Parameters
        ----------
        k
            The number of scenarios to keep.
        keep_extreme
            Whether the scenario with the deepest shortfall stays. It sets the up-reserve.

        Examples
        --------
        >>> Scenarios.from_forecast(network, 200).reduce(10)
        """
        check_count("k", k)
        names = self.probabilities.index
        if k >= len(names):
            return self
        demand = None if self.loads is None else -self.loads / self.loads.abs().mean().replace(0, 1)
        surplus = [table for table in (self.generators, demand) if table is not None]
        wide = [t.unstack(t.index.names[1:]) if t.index.nlevels > 1 else t for t in surplus]
        points = np.hstack([np.zeros((len(names), 1)), *(table.loc[names] for table in wide)])
        if np.isnan(points).any():
            raise InputError("The scenarios have missing values: not all cover the same snapshots.")
        extreme = [int(points.sum(axis=1).argmin())] if keep_extreme and k > 1 else []
        sets = pd.factorize(pd.Series([frozenset(self.outages.get(name, ())) for name in names]))[0]
        kept = pick_representatives(points, self.probabilities, k, extreme, sets)
        tables = {kind: table.loc[kept.index] for kind, table in self._tables().items()}
        outages = {name: self.outages[name] for name in kept.index if name in self.outages}
        fewer = type(self)(**tables, probabilities=kept, outages=outages)
        return with_unmarked(fewer, self._unmarked)

    def stratify(self, k: int, weights: pd.Series | Mapping[str, float] | None = None) -> Self:
        """Make `k` scenarios that resolve rare shortfalls, out of many equally likely ones.

        In each snapshot the given ones are ranked by Σ weight · availability − Σ load, and cut into
        strata that get finer toward the deepest shortfall. Scenario j takes the median of stratum
        j, and has the stratum's probability. So the worst hours all fall into scenario 0. With
        k = 10 out of 100, the probabilities are 1, 2, 2, 3, 5, 8, 11, 17, 25 and 26 %. Values then
        move within their stratum's range, so that each generator and load keeps its mean.

        Parameters
        ----------
        k
            The number of scenarios to make.
        weights
            The generators' sizes in MW, such as `network.generators.p_nom`; by default 1 each.

        Examples
        --------
        >>> Scenarios.from_forecast(network, 100).stratify(10, network.generators.p_nom)
        """
        check_count("k", k)
        names = self.probabilities.index
        if self.outages or np.ptp(self.probabilities) > SUM_TOLERANCE / len(names):
            found = "outages" if self.outages else "unequal probabilities"
            raise InputError(f"stratify() cannot take scenarios with {found}. Use reduce().")
        if k >= len(names):
            return self
        tables, probabilities = stratify(self._tables(), names, k, weights)
        return with_unmarked(type(self)(**tables, probabilities=probabilities), self._unmarked)

    def _tables(self) -> dict[str, pd.DataFrame]:
        given = {"generators": self.generators, "loads": self.loads}
        return {kind: table for kind, table in given.items() if table is not None}

    def __len__(self) -> int:
        return len(self.probabilities)

    def __repr__(self) -> str:
        generators, loads = (0 if t is None else t.shape[1] for t in (self.generators, self.loads))
        return f"Scenarios({len(self)} scenarios of {generators} generators and {loads} loads)"


def as_scenarios(given: Scenarios | pd.DataFrame) -> Scenarios:
    """Check scenarios again, in case they were edited, or make them from availabilities."""
    if isinstance(given, Scenarios):
        checked = Scenarios(given.generators, given.loads, given.probabilities, given.outages)
        return with_unmarked(checked, given._unmarked)
    if isinstance(given, pd.DataFrame):
        return Scenarios(given)
    raise InputError(
        f"The scenarios must be a Scenarios or a DataFrame, not a {type(given).__name__}. "
        "Read a file with read_scenarios()."
    )


def with_unmarked(scenarios: S, names: Iterable[str]) -> S:
    """Note the columns of which a file did not say whether they are generators or loads."""
    object.__setattr__(scenarios, "_unmarked", frozenset(names))
    return scenarios


def resolve_unmarked(scenarios: Scenarios, n: pypsa.Network) -> Scenarios:
    """Make each unmarked column a load if only a load has its name, and else a generator."""
    names = pd.Index(sorted(scenarios._unmarked), dtype=object)
    is_generator = match_names(names, n.generators.index).isin(n.generators.index)
    is_load = match_names(names, n.loads.index).isin(n.loads.index) & ~is_generator
    generators, loads = scenarios.generators, scenarios.loads
    if loads is not None:
        # With a marked load of the same name, the unmarked column is among the generators.
        strays = loads.columns.intersection(names[is_generator])
        check_availability(loads[strays.difference([] if generators is None else list(generators))])
    if generators is None or (moved := generators.columns.intersection(names[is_load])).empty:
        return scenarios
    loads = pd.concat([loads, generators[moved]], axis=1)
    generators = generators.drop(columns=moved)
    return Scenarios(generators, loads, scenarios.probabilities, scenarios.outages)
