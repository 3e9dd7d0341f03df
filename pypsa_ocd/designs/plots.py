"""The plots of a sequential market: its flow-based domain, and a map of its redispatch."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from pypsa_ocd.data.case import area_name
from pypsa_ocd.data.components import ports
from pypsa_ocd.data.physics import flow_laws, islands
from pypsa_ocd.designs.tables import auction_tables, redispatch_tables, zonal_grid
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.viz.grid_map import GridMap
from pypsa_ocd.viz.plots import Plots
from pypsa_ocd.viz.style import axes, legend, literal

_MOST_NAMED = 8  # of the constraints that bound the domain
_LEEWAY = 1e-6  # of the largest margin, so that a domain without width can still be drawn


class DesignPlots(Plots):
    """The plots of a result, as in `result.plot.grid()`.

    Each draws into the matplotlib axes `ax`, or into a new figure, and returns the axes.
    """

    def redispatch(self, *, ax: Axes | None = None) -> Axes:
        """Map the MWh by which redispatch raises or lowers the injection at each bus."""
        if (found := redispatch_tables(self._result)) is None:
            raise InputError("This result has no redispatch. Clear it with design=Sequential(...).")
        view = StageView(self._result, Stage.DAY_AHEAD)
        n, grid = view.n, GridMap(view.n, view.electric)
        energy = view.expected(found.moves)
        by_port = (n.c[c].static.loc[name, ports(n, c)] for c, name in energy.index)
        buses = [next(bus for bus in own if bus in grid.buses) for own in by_port]
        by_bus = energy.groupby(buses).sum().reindex(grid.buses, fill_value=0.0)
        return grid.by_bus(by_bus, "Redispatch in MWh: up is blue, down is red", True, ax)

    def domain(
        self, zone: Any, other: Any, snapshot: Any = None, *, ax: Axes | None = None
    ) -> Axes:
        """Draw the net positions that flow-based coupling allows two zones, and the cleared point.

        The other zones of their AC grid balance any change in equal parts, and Links keep their
        flows. If there are no others, the domain is a piece of the line on which the two balance.

        Parameters
        ----------
        zone, other
            The zones on the two axes.
        snapshot
            By default the first.
        """
        auction = auction_tables(self._result)
        if auction is None or auction.domain is None:
            raise InputError("This result has no domain. Clear it with coupling=FlowBased().")
        pair, zones = [area_name(zone), area_name(other)], auction.net_positions.columns
        if pair[0] == pair[1] or not set(pair) <= set(zones):
            raise InputError(f"Name two of the zones {listed(zones)}, not {listed(pair)}.")
        snapshot = self._snapshot(snapshot)
        rows = auction.domain[auction.domain.index.get_level_values("snapshot") == snapshot]
        rows = rows[np.isfinite(rows.ram)]
        cleared = auction.net_positions.loc[snapshot, pair].to_numpy()
        slopes, is_line = self._slopes(rows, pair, zones)
        room = (rows.ram - rows.used).clip(lower=0).to_numpy() + _LEEWAY * rows.ram.abs().max()
        reach = 2 * max(
            np.abs(auction.net_positions.loc[snapshot]).max(),
            np.median(rows.ram.abs()) if len(rows) else 0,
            1.0,
        )
        region, bounding = _clip(slopes, room, reach, is_line)
        when = f" at {snapshot}" if len(auction.net_positions) > 1 else ""
        x, y = (f"net position of {literal(name)}, MW" for name in pair)
        ax = axes(ax, f"Flow-based domain{when}", x, y)
        corners = shapely.get_coordinates(region) + cleared
        handles: dict[str, Artist] = {
            "domain": ax.fill(
                *corners.T, color="#8fb3dd", linewidth=4 * is_line, alpha=0.6, gid="domain"
            )[0]
        }
        ax.update_datalim([cleared])
        ax.margins(0.25)
        ax.autoscale_view()
        ax.set_autoscale_on(False)
        for i, row in enumerate(bounding[:_MOST_NAMED]):
            foot = cleared + slopes[row] * room[row] / (slopes[row] @ slopes[row])
            _, component, name, outage, direction = rows.index[row]
            label = f"{component} {name}, {direction}" + f", after {outage}" * bool(outage)
            handles[label] = ax.axline(
                foot, foot + reach * slopes[row][::-1] * [1, -1], color=f"C{i + 1}", linewidth=1
            )
        (handles["cleared"],) = ax.plot(*cleared, "o", color="black", gid="cleared")
        legend(ax, list(handles.values()), handles)
        return ax

    def _slopes(
        self, rows: pd.DataFrame, pair: list[str], zones: pd.Index
    ) -> tuple[np.ndarray, bool]:
        """Return each row's change per MW of both zones, and whether only they can balance it."""
        grid = zonal_grid(self._result)
        island = islands(grid.buses.index, flow_laws(grid.n))
        is_ac = grid.n.buses.carrier[grid.buses.index] != "DC"
        home = island[is_ac].groupby(grid.buses).agg(lambda own: own.mode().iloc[0]).reindex(zones)
        slopes = np.zeros((len(rows), 2))
        for i, zone in enumerate(pair):
            others = zones[(home == home[zone]) & ~zones.isin(pair)]
            slack = rows["ptdf " + others].mean(axis=1) if len(others) else 0.0
            slopes[:, i] = rows[f"ptdf {zone}"] - slack
        return slopes, bool(home[pair[0]] == home[pair[1]] and not len(others))


def _clip(
    slopes: np.ndarray, room: np.ndarray, reach: float, is_line: bool
) -> tuple[shapely.Geometry, list[int]]:
    """Return the changes with slope · change ≤ room in each row, and the rows that bound them."""
    region = shapely.box(-reach, -reach, reach, reach)
    region = shapely.LineString([(-reach, reach), (reach, -reach)]) if is_line else region
    length = np.hypot(*slopes.T)
    distance = np.divide(room, length, out=np.full(len(room), np.inf), where=length > 1e-9)
    near = [row for row in np.argsort(distance).tolist() if distance[row] < 2 * reach]
    for row in near:
        normal = slopes[row] / length[row]
        foot = normal * distance[row]
        along = 4 * reach * normal[::-1] * [1, -1]
        back = -8 * reach * normal
        region = region & shapely.Polygon(
            [foot + along, foot - along, foot - along + back, foot + along + back]
        )
    corners = shapely.get_coordinates(region)
    return region, [row for row in near if (corners @ slopes[row]).max() > room[row] - 1e-7 * reach]
