"""The market as an `extra_functionality` for a user's own `n.optimize()`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from scipy import sparse

from pypsa_ocd.data.case import DEFAULT_VOLL, WHOLE_SYSTEM, prepare
from pypsa_ocd.data.components import quiet
from pypsa_ocd.data.options import Rules
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.errors import InputError, warn
from pypsa_ocd.extensions.losses.rows import LOSSY
from pypsa_ocd.extensions.risk.extension import define_risk
from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.coordinator import ContingencyCoordinator
from pypsa_ocd.methods.messenger import Reply
from pypsa_ocd.model.conventions import BALANCE, check_model
from pypsa_ocd.model.formulation import Market, formulate
from pypsa_ocd.model.model import Family, Stage
from pypsa_ocd.model.template import read_template
from pypsa_ocd.optim.expressions import objective_expression, row_expression, row_senses


class StochasticMarket:
    """Add reserves, real-time dispatch, spill, shedding and the DC voltage law to PyPSA's model.

    Use it as `n.optimize(extra_functionality=StochasticMarket(scenarios))`. Afterwards the
    network holds the schedule, the day-ahead prices in `buses_t.marginal_price` and the reserves
    in `generators_t.reserve_up` and `reserve_down`. Real-time variables are in `n.model`, under
    names such as "RealTime-Generator-p". The parameters are those of `clear`. Of its options it
    takes `risk`, and `security`, for which it adds the rows of all outages at once.
    """

    def __init__(
        self,
        scenarios: Scenarios | pd.DataFrame | None,
        voll: float = DEFAULT_VOLL,
        *,
        electric_carriers: Iterable[str] = (),
        **options: Any,
    ) -> None:
        self._rules = rules = Rules.of(options)
        for name in (name for name, own in vars(Rules()).items() if getattr(rules, name) != own):
            if name not in ("security", "risk"):
                raise InputError(
                    f"StochasticMarket extends one finished model, so it cannot take {name}. "
                    "Use clear()."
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
        case = prepare(
            n,
            self.scenarios,
            areas=pd.Series(WHOLE_SYSTEM, n.buses.index),
            snapshots=snapshots,
            voll=self.voll,
            electric_carriers=self.electric_carriers,
            **vars(self._rules),
        )
        if len(case.uncertainty) and any(f"{c}-loss" in n.model.variables for c in LOSSY):
            warn(
                "With scenarios, PyPSA's losses let the day-ahead stage invent losses to save "
                "reserve, so the cost may be too low. Use clear(transmission_losses=...)."
            )
        with quiet():
            check_model(n.model, case.network, customised=True)
            template = read_template(n.model, case.network.snapshots, np.zeros(0))
            market = formulate(case, template)
            if case.rules.security:
                _secure(market)
            if case.rules.risk:
                define_risk(market.model, price=1.0)
            _Installer(market, n.model).install()


def _secure(market: Market) -> None:
    """Add the rows of every outage and limit."""
    model, sentry = market.model, AreaSecurity(market.model.case, WHOLE_SYSTEM)
    desk = ContingencyCoordinator(_Direct(sentry))
    sentry.watch(market, range(len(model.snapshots)), lambda labels: labels)
    desk.begin(np.inf)
    desk.hold_all()
    sentry.enforce(model, desk.duties()[WHOLE_SYSTEM], friction=0.0)


class _Direct:
    """The post to the one side of the whole grid."""

    def __init__(self, side: object) -> None:
        self._side = side

    def ask(
        self, step: Callable[[Any, Any], Reply], messages: Mapping[str, Any]
    ) -> dict[str, Reply]:
        return {area: step(self._side, message) for area, message in messages.items()}

    def ask_all(self, step: Callable[[Any, Any], Reply], message: Any) -> dict[str, Reply]:
        return self.ask(step, {WHOLE_SYSTEM: message})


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
    return name if name.endswith(("-reserve_up", "-reserve_down")) else f"DayAhead-{name}"
