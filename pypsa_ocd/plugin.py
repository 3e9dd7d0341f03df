"""The market as an `extra_functionality` for a user's own `n.optimize()`."""

from collections.abc import Iterable
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from scipy import sparse

from pypsa_ocd.data.case import DEFAULT_VOLL, WHOLE_SYSTEM, prepare
from pypsa_ocd.data.components import LOSSY
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.designs import read_options_without_design
from pypsa_ocd.engine.agent import AreaAgent
from pypsa_ocd.engine.blocks import MarketBlock, whole_block
from pypsa_ocd.engine.builder import BuildPlan, ModelBuilder
from pypsa_ocd.engine.clearing import Clearing
from pypsa_ocd.engine.progress import Progress
from pypsa_ocd.errors import InputError, quiet, warn
from pypsa_ocd.extensions.losses.caps import lift_loss_caps
from pypsa_ocd.model.conventions import BALANCE, RESERVE, check_model
from pypsa_ocd.model.formulation import Market, formulate
from pypsa_ocd.model.model import Family, Stage
from pypsa_ocd.model.template import read_template
from pypsa_ocd.optim.backends import objective_expression, row_expression, row_senses
from pypsa_ocd.runtime.executor import LocalExecutor


class StochasticMarket:
    """Add reserves, real-time dispatch, spill, shedding and the DC voltage law to PyPSA's model.

    After the solve, the network holds the schedule, the day-ahead prices in
    `buses_t.marginal_price` and the reserves in `generators_t.reserve_up` and `reserve_down`.
    Real-time variables are in `n.model`, under names such as "RealTime-Generator-p".

    The parameters are those of `clear`. Of its options it takes `risk`, and `security`, for which
    it adds the rows of all outages at once.

    Examples
    --------
    >>> network.optimize(extra_functionality=StochasticMarket(scenarios))
    """

    def __init__(
        self,
        scenarios: Scenarios | pd.DataFrame | None,
        voll: float = DEFAULT_VOLL,
        *,
        electric_carriers: Iterable[str] = (),
        **options: Any,
    ) -> None:
        self._options = read_options_without_design(options, "StochasticMarket")
        for extension in (e for e in self._options if not e.can_extend_model):
            raise InputError(
                "StochasticMarket extends one finished model, so it cannot take "
                f"{next(iter(extension.keywords()))}. Use clear()."
            )
        self.scenarios = scenarios
        self.voll = voll
        self.electric_carriers = electric_carriers

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        """Extend `n.model`."""
        if n.has_scenarios:
            raise InputError(
                "StochasticMarket cannot extend the model of a network with set_scenarios data, "
                "which has no day-ahead stage. Use clear(network)."
            )
        if n.has_periods:
            raise InputError("StochasticMarket takes no investment periods. Use optimize().")
        case = prepare(
            n,
            self.scenarios,
            areas=pd.Series(WHOLE_SYSTEM, n.buses.index),
            snapshots=snapshots,
            voll=self.voll,
            electric_carriers=self.electric_carriers,
            options=self._options,
        )
        if len(case.uncertainty) and any(f"{c}-loss" in n.model.variables for c in LOSSY):
            warn(
                "With scenarios, PyPSA's losses let the day-ahead stage invent losses to save "
                "reserve, so the cost may be too low. Use clear(transmission_losses=...)."
            )
        with quiet():
            check_model(n.model, case.network, customised=True)
            lift_loss_caps(n)
            template = read_template(n.model, case.network.snapshots, np.zeros(0))
            market = formulate(case, template)
            _amend(market)
            _Installer(market, n.model).install()


class _GivenMarket(ModelBuilder):
    """Hands out a market that is built already, as a single block."""

    def __init__(self, market: Market) -> None:
        super().__init__(market.model.case)
        self._market = market

    def next_block(self, area: str, plan: BuildPlan) -> MarketBlock:
        return whole_block(self._market)


def _amend(market: Market) -> None:
    """Install the extensions as `clear` does, and have them add all their rows at once."""
    model, agent = market.model, AreaAgent(WHOLE_SYSTEM, _GivenMarket(market))
    clearing = Clearing(LocalExecutor({WHOLE_SYSTEM: agent}), model.case.options, Progress())
    loop = clearing.install()
    loop.open(clearing.spans[0])
    loop.enforce_all()
    draft = agent.draft_amendments(clearing.typical)
    model.programme = draft.programme
    model.variables.update(draft.variables)
    model.constraints.update(draft.constraints)


class _Installer:
    """Writes what the market added to PyPSA's programme into PyPSA's linopy model."""

    def __init__(self, market: Market, target: linopy.Model) -> None:
        self.model, self.template, self.target = market.model, market.template, target
        programme = self.model.programme
        self.flat = programme.flat()
        self.columns = programme.columns.positions(programme.scenarios)
        self.rows = programme.rows.positions(programme.scenarios)
        self.labels = np.full(len(self.flat.cost), -1)
        self.labels[self.columns[: len(self.template.labels), 0]] = self.template.labels

    def install(self) -> None:
        flat, target = self.flat, self.target
        for (stage, name), family in self.model.variables.items():
            coords, at = self._layout(stage, family, self.columns, len(self.template.labels))
            if (at >= 0).any():
                limits = (xr.DataArray(limit[at], coords) for limit in (flat.lower, flat.upper))
                added = target.add_variables(
                    *limits, name=_name(stage, name), mask=xr.DataArray(at >= 0, coords)
                )
                self.labels[at[at >= 0]] = added.labels.to_numpy()[at >= 0]
        matrix, lower, upper = self._as_deviations()
        sense, limit = row_senses(lower, upper)
        for (stage, name), family in self.model.constraints.items():
            coords, at = self._layout(stage, family, self.rows, len(self.template.programme.rows))
            rhs = np.where(at >= 0, limit[at], np.nan)
            if not np.isnan(rhs).all():
                target.add_constraints(
                    row_expression(target, matrix[at.ravel()], self.labels, coords),
                    xr.DataArray(sense[at], coords),
                    xr.DataArray(rhs, coords),
                    name=_name(stage, name),
                )
        target.add_objective(objective_expression(target, flat, self.labels), overwrite=True)

    def _as_deviations(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Subtract the day-ahead balance from each scenario's, as the paper does.

        The day-ahead row's dual, which PyPSA reports, is then the day-ahead price itself.
        """
        flat = self.flat
        actual = self.model.constraints[Stage.REAL_TIME, BALANCE]
        scheduled = self.model.constraints[Stage.DAY_AHEAD, BALANCE][actual.names]
        present = actual.labels >= 0
        pairs = self.rows[actual.labels[present]].ravel(), self.rows[scheduled[present]].ravel()
        day_ahead = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(flat.row_lower),) * 2)
        matrix = flat.matrix - day_ahead @ flat.matrix
        matrix.eliminate_zeros()
        demand = day_ahead @ flat.row_lower
        return matrix, flat.row_lower - demand, flat.row_upper - demand

    def _layout(
        self, stage: Stage, family: Family, positions: np.ndarray, inherited: int
    ) -> tuple[dict[str, pd.Index], np.ndarray]:
        """Return a family's coordinates, and the flat position of each member that is new."""
        at = np.where(family.labels[..., None] >= inherited, positions[family.labels], -1)
        named = family.names.is_unique
        coords = {
            "scenario": self.model.case.uncertainty.probabilities.index,
            "snapshot": self.model.n.snapshots,
            "name" if named else "member": family.names if named else pd.RangeIndex(at.shape[1]),
        }
        at = at.transpose(2, 0, 1)
        if not family.timed:
            at = at[:, 0]
            del coords["snapshot"]
        if stage == Stage.DAY_AHEAD:
            at = at[0]
            del coords["scenario"]
        return {dim: index.rename(dim) for dim, index in coords.items()}, at


def _name(stage: Stage, name: str) -> str:
    """PyPSA copies what starts with a component's name into the network; only reserves should."""
    if stage == Stage.REAL_TIME:
        return f"RealTime-{name}"
    return name if RESERVE.fullmatch(name) else f"DayAhead-{name}"
