"""The plots of a difference between two markets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes

from pypsa_ocd.errors import InputError
from pypsa_ocd.results.indicators import TOTAL, UNITS, bus_groups
from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.tables import ResultData
from pypsa_ocd.viz.grid_map import GridMap
from pypsa_ocd.viz.style import CHART_INCHES, axes, legend, literal, short_number

WELFARE_COLOURS = {
    "consumers": "#2a62b8",
    "producers and storage": "#f28a1e",
    "congestion rent": "#8fa62f",
}


@dataclass(frozen=True, eq=False)
class Sides:
    """A `result` and its `reference`, and the indicators of each, grouped `by` the same labels."""

    result: ResultData
    reference: ResultData
    by: Any
    of_result: pd.DataFrame
    of_reference: pd.DataFrame

    def grid(self) -> tuple[pypsa.Network, pd.Index, pd.Series]:
        """Return the network with more buses, its electric buses, and each bus's group."""
        views = stage_views(self.result)[0], stage_views(self.reference)[0]
        view = max(views, key=lambda view: len(view.n.buses))
        return view.n, view.electric, bus_groups(view, self.by)


def welfare_parts(table: pd.DataFrame) -> pd.DataFrame:
    """Split welfare by who has it. That of consumers counts the load that is shed."""
    others = table.producer_surplus, table.congestion_rent
    parts = table.welfare - others[0] - others[1], *others
    return pd.DataFrame(dict(zip(WELFARE_COLOURS, parts, strict=True)))


def indicator_title(name: str) -> str:
    """Return the heading of a change in an indicator, with its unit."""
    words = "CO2" if name == "co2" else name.replace("_", " ")
    return f"Change in {words}" + (f", {UNITS[name]}" if UNITS[name] else "")


class DifferencePlots:
    """The plots of a difference. Calling it draws `grid`.

    Each draws into the matplotlib axes `ax`, or into a new figure, and returns the axes.
    """

    def __init__(self, table: pd.DataFrame, sides: Sides) -> None:
        self._table, self._sides = table.drop(TOTAL), sides

    def grid(self, indicator: str = "welfare", *, ax: Axes | None = None) -> Axes:
        """Map the change in an indicator: blue where it rises, and red where it falls."""
        if not isinstance(indicator, str) or indicator not in UNITS:
            raise InputError(
                f"There is no indicator '{indicator}'. Choose one of {', '.join(UNITS)}."
            )
        n, electric, groups = self._sides.grid()
        values = self._table[indicator].rename(None)
        values = values[values.index.isin(groups)]
        return GridMap(n, electric).values(values, groups, indicator_title(indicator), True, ax)

    __call__ = grid

    def welfare(self, *, ax: Axes | None = None) -> Axes:
        """Plot each group's gain, split among consumers, producers and the grid's owners."""
        table = self._table.sort_values("welfare")
        size = CHART_INCHES[0] * 1.2, max(CHART_INCHES[1], 0.2 * len(table) + 1)
        ax, y = axes(ax, indicator_title("welfare"), size=size), np.arange(len(table))
        right, left = np.zeros((2, len(table)))
        for name, gain in welfare_parts(table).items():
            start = np.where(gain < 0, left, right)
            ax.barh(y, gain, 0.7, start, color=WELFARE_COLOURS[str(name)], label=name)
            right, left = right + gain.clip(lower=0), left + gain.clip(upper=0)
        ax.plot(table.welfare, y, "D", color="black", markersize=4, label="in all")
        ax.set_yticks(y, list(map(literal, table.index)))
        ax.xaxis.set_major_formatter(lambda x, _: short_number(x))
        ax.axvline(0, color="black", linewidth=0.8)
        legend(ax)
        return ax
