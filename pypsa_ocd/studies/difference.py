"""What a change is worth, and to whom: one market's indicators less another's."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_ocd.data.periods import cost_weights
from pypsa_ocd.errors import InputError, listed, warn
from pypsa_ocd.result import Result
from pypsa_ocd.results.indicators import TOTAL, indicators
from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.studies.evaluation import Evaluation
from pypsa_ocd.viz.difference import DifferencePlots, Sides
from pypsa_ocd.viz.report import difference as report


@dataclass(frozen=True, eq=False, repr=False)
class Difference:
    """A market against a reference.

    Attributes
    ----------
    indicators
        The market's indicators less the reference's. A positive `welfare` is a gain, and its
        total is the cost that the market saves.
    """

    indicators: pd.DataFrame
    _sides: Sides = field(repr=False)

    @property
    def plot(self) -> DifferencePlots:
        """The plots: `plot.grid()` maps an indicator, and `plot.welfare()` shows who gains."""
        return DifferencePlots(self.indicators, self._sides)

    def to_html(self, path: str | Path) -> None:
        """Write a report: one file that opens offline."""
        report.write_report(self.indicators, self._sides, path)

    def __repr__(self) -> str:
        saved = self.indicators.welfare[TOTAL]
        verdict = f"{'saves' if saved >= 0 else 'costs an extra'} {abs(saved):,.2f}"
        shown = self.indicators.round(2) + 0.0
        table = shown.loc[:, shown.fillna(0).any()].to_string(
            float_format="{:,.2f}".format, na_rep=""
        )
        head = f"Difference: the market {verdict} against the reference"
        return f"{head}\n{table}" if shown.fillna(0).any(axis=None) else head

    def _repr_html_(self) -> str:
        return report.notebook_summary(self.indicators)


def difference(
    result: Result | Evaluation, reference: Result | Evaluation, by: str | pd.Series | None = None
) -> Difference:
    """Set a market against a reference, such as a grid with and without a project.

    Parameters
    ----------
    result, reference
        What `clear`, `load` or `evaluate` returned. Their networks may differ, but their
        snapshots may not.
    by
        How to group the buses, as in `Result.indicators`. A group that only one side has counts
        as 0 on the other.

    Returns
    -------
    Difference
        With the table `indicators`, `plot` and `to_html`.

    Examples
    --------
    >>> difference(clear(n, scenarios), clear(without_cable, scenarios), by="country").indicators
    """
    ours, theirs = _settled(result, "result"), _settled(reference, "reference")
    _check_snapshots(ours, theirs)
    for role, side in (("result", ours), ("reference", theirs)):
        if not side.converged:
            warn(f"The {role} has not converged ({side.status}), so the difference may be far off.")
    new, old = indicators(ours, by), indicators(theirs, by)
    groups = new.index.union(old.index).drop(TOTAL).append(new.index[-1:]).rename(new.index.name)
    new, old = (
        table.reindex(groups, fill_value=0.0).assign(price=table.price) for table in (new, old)
    )
    return Difference(new - old, Sides(ours, theirs, by, new, old))


def _settled(given: Any, role: str) -> ResultData:
    if isinstance(given, Evaluation):
        return given._settled
    if not isinstance(given, Result):
        raise InputError(
            f"The {role} must be what clear(), load() or evaluate() returned, not a "
            f"{type(given).__name__}. After clear_areas(), pass its collect()."
        )
    return given


def _check_snapshots(result: ResultData, reference: ResultData) -> None:
    ours, theirs = (context_of(side).case.network for side in (result, reference))
    if odd := set(ours.snapshots) ^ set(theirs.snapshots):
        raise InputError(
            f"The result has {len(ours.snapshots):,} snapshots and the reference "
            f"{len(theirs.snapshots):,}, and only one has {listed(sorted(odd, key=str))}. Clear "
            "both on the same snapshots."
        )
    hours = cost_weights(ours)
    if (differs := hours != cost_weights(theirs)[hours.index]).any():
        raise InputError(
            f"The result and the reference weigh snapshot {listed(hours.index[differs])} "
            "differently. Give both the same snapshot_weightings."
        )
