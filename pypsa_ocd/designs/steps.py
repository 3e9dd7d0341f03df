"""What all steps of a design share: their case, their extension, and the running of one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import BID_ATTRS, assign
from pypsa_ocd.data.copying import subset
from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY, Uncertainty
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.errors import InfeasibleError, InputError, quiet
from pypsa_ocd.extensions.base import Extension
from pypsa_ocd.extensions.schedule.extension import ScheduleExtension
from pypsa_ocd.model.model import Family, MarketModel, Stage
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.results.tables import ResultData, context_of

_VALUES = "step_values"  # the subject of the records


class ClearCase(Protocol):
    """Clears a case by the user's method, or with `as_one` as one central model."""

    def __call__(self, case: Case, as_one: bool = False) -> ResultData: ...


@dataclass(frozen=True, eq=False)
class Step(Extension):
    """The innermost extension of a step's case. It keeps the values that the next step needs.

    A result has only the snapshots that its window keeps, but these cover all its `snapshots`.
    """

    snapshots: pd.Index = field(compare=False)

    @property
    def is_on(self) -> bool:
        return True

    def keywords(self) -> dict[str, Any]:
        return {}

    def stored(self) -> dict[str, Any]:
        return {}

    def restored(self, stored: Mapping[str, Any]) -> Self:
        return self

    def describe(self) -> str:
        return ""

    def positions(self, model: MarketModel) -> np.ndarray:
        """Return where a model's snapshots are among the step's."""
        return self.snapshots.get_indexer(model.snapshots)

    def read(self, model: MarketModel, solution: Solution, kept: int) -> Records:
        found = [
            self._nonzero(model, name, family, solution.values)
            for name, family in model.variables.of(Stage.DAY_AHEAD)
            if family.timed and not name.startswith(("Grid-", "Border-"))
        ]
        for name in model.priced & self.dual_families():
            family = model.constraints[Stage.DAY_AHEAD, name]
            found.append(self._nonzero(model, f"dual {name}", family, solution.duals))
        return {_VALUES: pd.concat(found, ignore_index=True)}

    def dual_families(self) -> set[str]:
        """Name the rows whose duals are kept too, each as "dual" and its name."""
        return set()

    def _nonzero(
        self, model: MarketModel, name: str, family: Family, values: np.ndarray
    ) -> pd.DataFrame:
        table = values[family.labels, 0]
        snapshot, member = np.nonzero(table)
        columns = {"position": self.positions(model)[snapshot], "name": family.names[member]}
        return pd.DataFrame(columns).assign(family=name, value=table[snapshot, member])


class StepValues:
    """The day-ahead values of a step's result, in all snapshots of its window."""

    def __init__(self, result: ResultData, count: int) -> None:
        self._count = count
        self._families = dict(list(context_of(result).records[_VALUES].groupby("family")))

    def of(self, family: str, names: pd.Index) -> np.ndarray:
        """Return a family's values by (snapshot, name). What it lacks is 0."""
        values = np.zeros((self._count, len(names) + 1))
        if (table := self._families.get(family)) is not None:
            values[table.position, names.get_indexer(table["name"])] = table.value
        return values[:, :-1]

    def net_power(self, component: str, names: pd.Index) -> np.ndarray:
        """Return PyPSA's `p`; for a storage unit, what it dispatches less what it stores."""
        if component != "StorageUnit":
            return self.of(f"{component}-p", names)
        return self.of("StorageUnit-p_dispatch", names) - self.of("StorageUnit-p_store", names)


def without_step_values(records: Records) -> Records:
    """Drop what only the next step needs."""
    return {subject: table for subject, table in records.items() if subject != _VALUES}


def on_forecast(case: Case) -> Case:
    """Return the market that knows no scenario. Uncertain generators then hold no reserve."""
    with quiet():
        n = subset(case.network)
    if len(uncertain := case.uncertainty.names(AVAILABILITY)):
        for attr in BID_ATTRS:
            assign(n, "Generator", attr, pd.Series(np.nan, uncertain))
    return replace(case, network=n, uncertainty=Uncertainty())


def with_curtailment(case: Case, uncertain: pd.Index) -> Case:
    """Let uncertain generators fall to 0, and let load be shed if it has a finite value."""
    with quiet():
        n = subset(case.network)
    for attr, value in {"p_min_pu": 0.0, "p_set": np.nan, "e_sum_min": -np.inf}.items():
        assign(n, "Generator", attr, pd.Series(value, uncertain))
    options = case.options.with_keywords({"day_ahead_shedding": case.voll < np.inf})
    return replace(case, network=n, options=options)


def as_step(case: Case, step: Step, goals: tuple[Any, ...] = (), **keywords: Any) -> Case:
    """Add a step's extension to a case, and change some options. The `goals` break ties."""
    options = case.options.with_keywords(keywords).with_extension(ScheduleExtension(goals))
    return replace(case, options=replace(options, extensions=(*options.extensions, step)))


@contextmanager
def naming(step: str) -> Iterator[None]:
    """Put the step's name in front of an error."""
    try:
        yield
    except (InputError, RuntimeError) as error:
        if type(error) in (InfeasibleError, InputError, RuntimeError):
            error.args = (f"In {step}: {error}",)
            error.result = None  # type: ignore[union-attr]
        raise
