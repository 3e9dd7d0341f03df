"""What an extension may do, in the order of a clearing. It overrides only the hooks it needs."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.areas.terms import Facts
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.spans import Span
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.solution import MarketSolution, Records
from pypsa_ocd.extensions.settings import Settings
from pypsa_ocd.model.model import MarketModel
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.results.settlement import Settlement
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import ResultContext, ResultData
from pypsa_ocd.results.verification.violations import Checks
from pypsa_ocd.viz.report.tables import ReportPart


class Extension(Settings):
    """`validate` and `advise` are always called, and the other hooks only if it is on."""

    can_extend_model: ClassVar[bool] = True  # so that `StochasticMarket` takes it
    needs_reserves: ClassVar[bool] = False  # even in a market without scenarios
    takes_strata: ClassVar[bool] = True  # or else the command line draws equally likely scenarios
    cost_kinds: ClassVar[tuple[str, ...]] = ()  # of its charges, as columns of `result.costs`
    schedule_tolerance: ClassVar[float] = 0.0  # the MW by which a schedule may miss its rows

    def validate(self, case: Case, given: pypsa.Network) -> Self:
        """Refuse by name what cannot work, and return the settings as they apply to the case."""
        return self

    def advise(self, case: Case) -> str | None:
        """Return a warning about input that clears, but likely not as its author meant."""
        return None

    def agreements(self, case: Case) -> Iterable[tuple[str, str, Facts]]:
        """List (area, subject, facts). Areas that name the same subject must state the same."""
        return ()

    def for_window(self, case: Case, span: Span, earlier: Sequence[MarketSolution]) -> Case:
        """Return the case to build for a span, given the solutions of the spans before it."""
        return case

    def for_evaluation(self, context: ResultContext) -> Self:
        """Return the settings for balancing other scenarios under a result's decisions."""
        return self

    def before_build(self, n: pypsa.Network, keywords: dict[str, Any]) -> None:
        """Change the network, or the keywords, with which PyPSA builds its model."""

    def formulate(self, model: MarketModel) -> None:
        """Add variables, rows and costs to the market."""

    def wrap(self, inner: Loop) -> Loop:
        """Put an outer loop around the solving of each block."""
        return inner

    def read(self, model: MarketModel, solution: Solution, kept: int) -> Records:
        """Return records of a solution's first `kept` snapshots, to be stored with the result."""
        return {}

    def join_stages(self, planned: Records, balanced: Records) -> Records:
        """Return its records where a `planned` schedule has been `balanced` in other scenarios."""
        return {}

    def warnings(self, case: Case, records: Records) -> list[str]:
        """Return warnings about a solution. Those of one area must not name its inner assets."""
        return []

    def premium(self, costs: pd.Series, probabilities: np.ndarray) -> float:
        """Return what it adds to the expected cost to make the objective, given each scenario's."""
        return 0.0

    def complete(self, result: ResultData) -> ResultData:
        """Fill in its own fields of a result."""
        return result

    def settle(self, settlement: Settlement, views: Sequence[StageView]) -> Settlement:
        """Add its payments. Inner extensions have added theirs."""
        return settlement

    def contingencies(self, result: ResultData) -> pd.DataFrame | None:
        """Return the limits that bind after outages, for maps.

        A row has a `snapshot`, an `outage` and a `branch`, each with its `_component`, and the
        expected `value` of one more MW, per hour.
        """
        return None

    def tables(self, result: ResultData) -> dict[str, pd.DataFrame]:
        """Return further tables for spreadsheets."""
        return {}

    def report(self, result: ResultData, settlement: Settlement) -> ReportPart:
        """Return its part of the report."""
        return ReportPart({})

    def checks(self) -> Checks:
        """Return its checks for `verify()`, which share no code with `formulate`."""
        return {}
