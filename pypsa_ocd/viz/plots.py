"""The plots of a result."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pypsa_ocd.data.bids import reserve_columns
from pypsa_ocd.data.components import DIRECTIONS, home_bus, ports
from pypsa_ocd.data.periods import as_text, hours_of
from pypsa_ocd.data.physics import ELECTRICITY, electric_buses, storage_buses
from pypsa_ocd.data.plants import find_plants
from pypsa_ocd.data.snapshots import mean_over_snapshots, select_snapshots
from pypsa_ocd.errors import InputError
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.indicators import bus_groups
from pypsa_ocd.results.networks import scenario_position
from pypsa_ocd.results.stage_view import stage_views
from pypsa_ocd.results.summary import Summary
from pypsa_ocd.results.tables import ResultData, context_of, ties_by_carrier
from pypsa_ocd.viz.charts import Charts
from pypsa_ocd.viz.convergence import iteration_axes, iterations, mark_steps
from pypsa_ocd.viz.expansion import built, new_branches
from pypsa_ocd.viz.geography import Layout
from pypsa_ocd.viz.grid_map import GridMap
from pypsa_ocd.viz.style import area_colours, axes, carrier_colours, legend, literal

_MOST_LINES = 10  # matplotlib's colours repeat after that
_MOST_TICKS = 4
_LEAST_MISMATCH = 1e-12  # MW; a logarithmic axis cannot show zero


class Plots:
    """The plots of a result, as in `result.plot.grid()`.

    Each draws into the matplotlib axes `ax`, or into a new figure, and returns the axes.
    """

    def __init__(self, result: ResultData) -> None:
        self._result = result
        self._case = context_of(result, whole=False).case
        self._electric = electric_buses(self._case.network, self._case.electric_carriers)

    def cost(self, central: Summary | float | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the expected cost by iteration. A `central` result or cost adds a reference line.

        Vertical lines mark each further window, round, or step of the search for a commitment.
        """
        history = iterations(self._result)
        costs = history.total_cost
        ax = iteration_axes(ax, "Expected cost", "cost")
        ax.plot(costs, marker=".", label=self._result.method)
        if central is not None:
            reference = central.total_cost if isinstance(central, Summary) else central
            ax.axhline(reference, color="black", linestyle="--", linewidth=1, label="central")
        if costs.min() > 0 and costs.max() > 20 * costs.min():
            ax.set_yscale("log")
        else:
            ax.ticklabel_format(axis="y", useOffset=False)
        mark_steps(ax, history.step)
        legend(ax)
        return ax

    def mismatch(self, *, ax: Axes | None = None) -> Axes:
        """Plot the areas' largest disagreement on any tie and in any stage, by iteration."""
        ax = iteration_axes(ax, "Worst mismatch between areas", "MW")
        history = iterations(self._result)
        ax.semilogy(history.flow_mismatch.clip(lower=_LEAST_MISMATCH), marker=".")
        mark_steps(ax, history.step)
        if (history.step != "").any():
            legend(ax)
        return ax

    def tie_prices(
        self, scenario: Any = None, snapshot: Any = None, *, ax: Axes | None = None
    ) -> Axes:
        """Plot the ties' prices by iteration, in one scenario and snapshot: by default the first.

        Without scenarios, they are the day-ahead prices. If any tie is electric, only those count.
        """
        prices, scenarios = self._result.tie_prices, self._case.uncertainty.probabilities.index
        if prices.empty:
            raise InputError("This result has no tie prices: no areas exchanged any.")
        scenario = _only(scenario, "scenario", scenarios)
        stage, title = Stage.DAY_AHEAD.value, "Tie prices"
        if len(scenarios) or scenario is not None:
            position = 0 if scenario is None else scenario_position(self._result, scenario)
            stage = str(scenarios[position])
            title = f"Balancing prices on ties, scenario {stage}"
        when = self._snapshot(snapshot)
        key = (stage, *when) if self._case.network.has_periods else (stage, when)
        shown = prices.xs(key, level=prices.index.names[1:])
        ties = next(iter(ties_by_carrier(self._result).values()))
        shown = shown.loc[:, shown.columns.isin(ties.index)]
        if shown.shape[1] > _MOST_LINES:
            shown = shown[shown.iloc[-1].abs().nlargest(_MOST_LINES).index]
            title += f" (the {_MOST_LINES} highest)"
        ax = iteration_axes(ax, title, "price per MWh")
        lines = ax.plot(shown.index, shown.to_numpy(), marker=".")
        if np.abs(shown.to_numpy()).max() > 20 * max(shown.iloc[-1].abs().max(), 1):
            ax.set_yscale("symlog", linthresh=10)
        legend(ax, lines, shown.columns.get_level_values("name"))
        return ax

    def grid(
        self,
        snapshot: Any = None,
        *,
        values: pd.Series | None = None,
        by: str | pd.Series | None = None,
        diverging: bool | None = None,
        carrier: str = ELECTRICITY,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a map of day-ahead prices and congestion, or of your own values.

        Parameters
        ----------
        snapshot
            The snapshot whose prices are shown; by default the first.
        values
            A Series by bus or by area, to show in place of the prices. Its name is the title.
        by
            The column of the buses, or the Series, whose groups `values` has in place of areas.
        diverging
            Whether the scale is centred on 0, as for a difference. By default it is if `values`
            has both signs.
        carrier
            Whose buses and branches are shown.

        Examples
        --------
        >>> result.plot.grid(values=result.indicators().net_export)
        """
        if isinstance(snapshot, pd.Series) and values is None:
            raise InputError("To show your own values, name the keyword: plot.grid(values=...).")
        view = stage_views(self._result)[0]
        grid = GridMap(view.n, view.electric, carrier)
        if values is None:
            return grid.prices(view, self._snapshot(snapshot), ax)
        title = str(getattr(values, "name", None) or "")
        return grid.values(values, bus_groups(view, by), title, diverging, ax)

    def expansion(self, *, ax: Axes | None = None) -> Axes:
        """Draw a map of the MW that are added to the extendable branches."""
        view = stage_views(self._result)[0]
        added = new_branches(built(view), Layout.of(view.n, view.electric))
        if added.empty:
            raise InputError("No branch is extended, so there is no expansion to draw.")
        return GridMap(view.n, view.electric).expansion(added, ax)

    def over_time(
        self,
        kind: str = "dispatch",
        area: Any = None,
        *,
        carrier: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot an area's "prices", "dispatch", "wind", "reserves", "storage" or "exchanges".

        They are shown by snapshot. A list of areas is shown together, and without an `area` the
        whole system. Only electric buses count, or else those of a `carrier` such as "gas".
        """
        charts, snapshots = Charts(self._result), self._case.network.snapshots
        areas = charts.areas(area)
        chart = charts.chart(kind, areas, carrier)
        named = f", area{'s' * (len(areas) > 1)} {', '.join(areas)}"
        ax = axes(ax, chart.title + ("" if area is None else named), ylabel=chart.unit)
        x = np.arange(len(snapshots))
        handles: dict[Hashable, Any] = {}
        above, below = np.zeros((2, len(x)))
        for name, data in chart.stacked.items():
            colour = chart.colours[str(name)]
            handles[name] = ax.bar(x, data, 0.95, np.where(data < 0, below, above), color=colour)
            above, below = above + data.clip(lower=0), below + data.clip(upper=0)
        if not chart.band.empty:
            handles["range of scenarios"] = ax.fill_between(x, *chart.band.to_numpy().T, alpha=0.25)
        for (name, data), colour in zip(chart.lines.items(), ("black", "C3", "C0"), strict=False):
            (handles[name],) = ax.plot(x, data, marker=".", color=colour)
        ticks = x[:: -(-len(x) // _MOST_TICKS)]
        ax.set_xticks(
            ticks, [literal(text).replace(" ", "\n") for text in as_text(snapshots[ticks])]
        )
        if handles:
            legend(ax, list(handles.values()), handles)
        return ax

    def dispatch(self, *, ax: Axes | None = None) -> Axes:
        """Plot the mean day-ahead generation of electricity, by area and carrier."""
        n, units = self._case.network, self._generation()
        power, carrier = units.power, units.carrier.replace("", "other")
        largest = power.abs().groupby(carrier).sum().nlargest(_MOST_LINES - 1).index
        groups = [units.bus.map(n.buses.area), carrier.where(carrier.isin(largest), "other")]
        table = power.groupby(groups).sum().unstack(fill_value=0.0)
        return self._bars(table, "Day-ahead dispatch", ax, carrier_colours(n, table.columns))

    def reserves(self, *, ax: Axes | None = None) -> Axes:
        """Plot the mean reserves by area, up above the axis and down below it."""
        n = self._case.network
        area = pd.concat(
            home_bus(n, component)[labels.index].map(n.buses.area).set_axis(labels)
            for component, labels in reserve_columns(n).items()
        )
        held = {way: self._mean(getattr(self._result.reserves, way)) for way in DIRECTIONS}
        return self._bars(pd.DataFrame(held).groupby(area).sum() * [1, -1], "Reserves", ax)

    def balancing_prices(self, *, ax: Axes | None = None) -> Axes:
        """Plot the cumulative distribution of each area's balancing prices of electricity."""
        prices, n = self._result.real_time.prices.dropna(), self._case.network
        if len(
            electric := prices.columns.intersection(self._electric.difference(storage_buses(n)))
        ):
            prices = prices[electric]
        if prices.empty:
            raise InputError("This result has no balancing prices: it has no scenarios.")
        scenarios, snapshots = prices.index.get_level_values(0), prices.index.droplevel(0)
        probabilities = self._case.uncertainty.probabilities[scenarios].to_numpy()
        weights = probabilities * hours_of(n)[snapshots].to_numpy()
        labels = "Spread of balancing prices", "price per MWh", "share of buses and outcomes below"
        ax, lines = axes(ax, *labels), []
        areas = sorted(n.buses.area[prices.columns].unique())
        for i, area in enumerate(areas):
            colour = area_colours(self._case.areas)[area]
            values = prices.loc[:, n.buses.area[prices.columns] == area].to_numpy()
            shares = weights.repeat(values.shape[1])
            line = ax.ecdf(values.ravel(), shares, compress=True, color=colour)
            line.set(linewidth=2.5 if i == 0 else 1.5, linestyle=("-", "--", ":")[i % 3])
            lines.append(line)
        typical = max(np.median(np.abs(prices)), 1)
        if np.abs(prices.to_numpy()).max() > 10 * typical:
            linear = 10 ** np.ceil(np.log10(typical))
            ax.set_xscale("symlog", linthresh=linear, linscale=3)
            ticks = np.union1d(ax.get_xticks(), linear * np.arange(1, 5) / 5)
            ax.set(xticks=ticks, xlim=ax.get_xlim())
            ax.xaxis.set_major_formatter("{x:g}")
        ax.set_ylim(0, 1.02)
        legend(ax, lines, areas, title="area")
        return ax

    def _snapshot(self, snapshot: Any) -> Any:
        snapshot = _only(snapshot, "snapshot", self._case.network.snapshots)
        return select_snapshots(self._case.network, None if snapshot is None else [snapshot])[0]

    def _generation(self) -> pd.DataFrame:
        """Return the `bus`, `carrier` and mean electric `power` of generators and of plants."""
        n, day_ahead = self._case.network, self._result.day_ahead
        units = n.generators.assign(power=self._mean(day_ahead.dispatch) * n.generators.sign)
        tables, flows = [units[units.bus.isin(self._electric)]], self._mean(day_ahead.flows)
        for (component, name), plant in find_plants(n, self._electric).iterrows():
            unit = n.c[component].static.loc[[name]]
            buses = unit[ports(n, component)].iloc[0]
            power = abs(flows.get((component, name), np.nan)) * plant.output
            tables.append(unit.assign(bus=buses[buses.isin(self._electric)].iloc[0], power=power))
        return pd.concat(
            [t[["bus", "carrier", "power"]] for t in tables], ignore_index=True
        ).dropna()

    def _mean(self, table: pd.DataFrame) -> pd.Series:
        return mean_over_snapshots(self._case.network, table)

    def _bars(self, table: pd.DataFrame, title: str, ax: Axes | None, colours: Any = None) -> Axes:
        ax = axes(ax, title, "area", "mean MW")
        table = table.reindex(self._case.areas, fill_value=0.0).rename(index=literal)
        if table.shape[1]:
            style = {"stacked": True, "width": 0.6, "color": colours}
            table.plot.bar(ax=ax, rot=0, legend=False, xlabel="area", **style)
            legend(ax, ax.containers, table.columns)
        ax.axhline(0, color="black", linewidth=0.8)
        return ax


def _only(given: Any, noun: str, labels: pd.Index) -> Any:
    """Return the one label that a plot shows, which may be given as a list of one."""
    if not pd.api.types.is_list_like(given) or (isinstance(given, tuple) and given in labels):
        return given
    if len(chosen := list(given)) != 1:
        raise InputError(f"This plot shows one {noun}, but {len(chosen)} were given. Name one.")
    return chosen[0]
