"""The result of a clearing, and all that can be done with it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_ocd.designs import read_all_options
from pypsa_ocd.designs.plots import DesignPlots
from pypsa_ocd.designs.tables import Auction, Redispatch, auction_tables, redispatch_tables
from pypsa_ocd.extensions.security.tables import SecurityTables, security_tables
from pypsa_ocd.results import networks, spreadsheets, storage, verification
from pypsa_ocd.results.expected import Expected, expected_tables
from pypsa_ocd.results.indicators import indicators
from pypsa_ocd.results.settlement import Settlement, settle
from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.viz import report


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultData):
    """A cleared market.

    Attributes
    ----------
    total_cost, costs
        The expected cost, and the same by area and kind.
    objective, scenario_costs
        What was minimised, which differs with `risk`; and each scenario's cost of operation.
    bound, gap
        With integer commitment: a lower bound on the objective, and the MIP gap, as a share of
        the objective. With a horizon they are by window.
    method, status, converged, iterations
        What ran, and how it ended.
    day_ahead, real_time, reserves
        The tables of the two stages, and the reserves between them.
    capacities
        The size of each asset by (component, name), as built where it is extendable.
    ties
        Per tie: its areas, mean day-ahead flow and price spread, and its mismatches in MW.
    history, tie_prices
        Cost, errors, time and traffic by iteration, and the ties' prices by iteration and stage.
    """

    @property
    def plot(self) -> DesignPlots:
        """The plots, such as `result.plot.grid()`."""
        return DesignPlots(self)

    @property
    def security(self) -> SecurityTables | None:
        """The limits that are `binding` after outages, the `actions`, and what was `left_out`."""
        return security_tables(self)

    @property
    def auction(self) -> Auction | None:
        """With a design: its `dispatch`, `prices`, `net_positions`, `cost` and `domain`."""
        return auction_tables(self)

    @property
    def redispatch(self) -> Redispatch | None:
        """With a design: the `moves`, `volume`, `shed` and `cost` of redispatch."""
        return redispatch_tables(self)

    @property
    def expected(self) -> Expected:
        """The tables of `real_time` by snapshot, weighted by probability, or the schedule's."""
        return expected_tables(self)

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each scenario."""
        return context_of(self, whole=False).case.uncertainty.probabilities.rename("probability")

    @property
    def network(self) -> pypsa.Network:
        """A copy of the network that was cleared, without results."""
        return networks.cleared_network(self)

    def indicators(self, by: str | pd.Series | None = None) -> pd.DataFrame:
        """Return expected prices, welfare, energy and CO2 for each group of buses.

        Parameters
        ----------
        by
            A column of the network's buses, or a Series by bus. The default is the areas.

        Returns
        -------
        pandas.DataFrame
            A row per group, and a last row "total". `price` is the day-ahead price of electricity,
            weighted by load. `welfare` is `producer_surplus` plus `congestion_rent`, less
            `consumer_payment` and the value of shed load; its total is minus `total_cost`.
            `net_export`, `curtailment`, `shed` and `losses` are in MWh, `co2` in the unit of the
            carriers' `co2_emissions`, and `reserve_up` and `reserve_down` in mean electric MW.

        Examples
        --------
        >>> clear(network, scenarios).indicators(by="country").welfare
        """
        return indicators(self, by)

    def to_network(self, scenario: Any = None, *, expected: bool = False) -> pypsa.Network:
        """Return a solved network, with shadow prices, for PyPSA's statistics and plots.

        Parameters
        ----------
        scenario
            The scenario whose real-time operation it holds. The default is the day-ahead schedule.
        expected
            Whether it holds the expected operation and availability instead.

        Examples
        --------
        >>> clear(network, scenarios).to_network(expected=True).statistics.curtailment()
        """
        return networks.to_network(self, scenario, expected)

    def settlement(self) -> Settlement:
        """Return expected payments, costs, profits, congestion rent and shared reserve."""
        return settle(self)

    def verify(self, tolerance: float | None = None) -> pd.DataFrame:
        """Recompute the market's rules from the tables, and return the worst violation by kind.

        The default `tolerance` is 0.001 MW, plus, at a tie of a converged `ocd` run, the mismatch
        that it left there, up to 0.1 MW. The column `allowed` shows it.
        """
        return verification.verify(self, tolerance)

    def save(self, path: str | Path) -> None:
        """Write a netCDF file that `load` reads back."""
        storage.write_result(self, path)

    def to_csv(self, folder: str | Path) -> None:
        """Write each table into a folder."""
        spreadsheets.write_csv(self, folder)

    def to_excel(self, path: str | Path) -> None:
        """Write each table as a sheet."""
        spreadsheets.write_excel(self, path)

    def to_html(self, path: str | Path) -> None:
        """Write a report: one file that opens offline."""
        report.write_report(self, path)

    def _repr_html_(self) -> str:
        return report.notebook_summary(self)


def load(path: str | Path) -> Result:
    """Read a result that `Result.save` wrote."""
    return Result(**vars(storage.read_result(path, read_all_options({}))))
