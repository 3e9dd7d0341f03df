"""How far each gauge is from its limits after an outage, before anything changes.

With G gauges, limit g is the upper one of gauge g, and limit G + g its lower one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CAPACITY
from pypsa_ocd.data.physics import nominal_potential, voltage_limits
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.extensions.security.grid import AreaGrid
from pypsa_ocd.extensions.security.messages import NO_LIMIT, LimitKind
from pypsa_ocd.extensions.security.settings import security_of
from pypsa_ocd.model.flows import POTENTIAL, Grid, flow, phase_shift
from pypsa_ocd.model.model import MarketModel, Stage, Term


@dataclass(frozen=True, eq=False)
class Margins:
    """One stage's margins: `constant` + Σ `weights` · variables, by (snapshot, limit).

    `labels` and `weights` have a first axis of two terms, and the first is the gauge's variable.
    """

    constant: np.ndarray
    labels: np.ndarray
    weights: np.ndarray

    def during(self, snapshots: range, local: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Keep some snapshots, and number the variables as a block does."""
        some = slice(snapshots.start, snapshots.stop)
        return type(self)(self.constant[some], local(self.labels[:, some]), self.weights[:, some])

    def terms(self, limits: np.ndarray) -> list[Term]:
        """Return the terms of some limits."""
        return list(zip(self.weights[:, :, limits], self.labels[:, :, limits], strict=True))

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return the margins of a solution, by (snapshot, limit, scenario)."""
        return self.constant + (self.weights * values[self.labels]).sum(axis=0)


def find_margins(model: MarketModel, grid: Grid, area_grid: AreaGrid, stage: Stage) -> Margins:
    """Write down the margins of a patch's gauges."""
    shape = 2, len(model.weights), len(area_grid.gauges)
    found = [
        (
            gauges.index,
            *_READERS[LimitKind(kind)](
                _MonitoredElements(model, grid, area_grid, stage, component, gauges)
            ),
        )
        for (kind, component), gauges in area_grid.gauges.groupby(["kind", "component"])
    ]
    arrays = [own for _, limits, _, second in found for own in (*limits, *second[0])]
    width = max((np.shape(own)[-1] for own in arrays if np.ndim(own) == 3), default=1)
    constant, weights = np.zeros((*shape, width)), np.zeros((2, *shape, width))
    labels = np.full((2, *shape), -1)
    for at, limits, (coefficient, variable), (factors, second) in found:
        for side, sign in enumerate((1.0, -1.0)):
            constant[side][:, at] = sign * limits[side]
            weights[0, side][:, at] = -sign * coefficient
            weights[1, side][:, at] = sign * factors[side]
            labels[0, side][:, at], labels[1, side][:, at] = variable, second
    weights[labels < 0] = 0.0
    return Margins(
        np.concatenate(constant.clip(max=NO_LIMIT), axis=1),
        np.concatenate(labels.swapaxes(0, 1), axis=2),
        np.concatenate(weights.swapaxes(0, 1), axis=2),
    )


Sides = tuple[np.ndarray | float, np.ndarray | float]  # upper and lower
# A gauge's limits; its own term; and a variable that adds to its limits, with the factor for each.
Reading = tuple[Sides, tuple[np.ndarray | float, np.ndarray], tuple[Sides, np.ndarray | int]]
_NOTHING = (0.0, 0.0), -1


@dataclass(frozen=True, eq=False)
class _MonitoredElements:
    """The gauges of one kind and component."""

    model: MarketModel
    grid: Grid
    area_grid: AreaGrid
    stage: Stage
    component: str
    table: pd.DataFrame

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.table["name"])

    @property
    def per_unit(self) -> np.ndarray:
        return 1 / self.table.unit.to_numpy()[:, None]

    def data(self, attr: str) -> np.ndarray:
        return self.model.data(self.stage, self.component, attr, self.names)

    def flows(self, factor: float = 1.0) -> Reading:
        """Limit a flow to a share of a size that is given, built, or switched on."""
        model, component, size = self.model, self.component, CAPACITY[self.component]
        if component == "Link":
            shares = [
                self.data(f"p_{end}_pu") * (self.data(TRIPPED) != 1) for end in ("max", "min")
            ]
        else:
            shares = [self.data("s_max_pu"), -self.data("s_max_pu")]
        built, status = (
            model.variables[self.stage, f"{component}-{attr}"][self.names]
            for attr in (size, "status")
        )
        variable = np.where(built >= 0, built, status)
        given = np.where(built[..., None] >= 0, 1.0, self.data(size).clip(max=NO_LIMIT))
        upper, lower = (factor * share * given for share in shares)
        is_fixed = variable[..., None] < 0
        own = 1.0, flow(model, self.stage, component, self.names)
        return (upper * is_fixed, lower * is_fixed), own, ((upper, lower), variable)

    def ratings(self) -> Reading:
        security = security_of(self.model.case.options)
        return self.flows(security.overload)

    def shifts(self) -> Reading:
        per_degree = np.radians(self.per_unit)
        upper, lower = (per_degree * self.data(f"phase_shift_{end}") for end in ("max", "min"))
        variable = self.model.variables[self.stage, "Transformer-phase_shift"][self.names]
        return (upper, lower), (per_degree, variable), _NOTHING

    def angles(self) -> Reading:
        """θ0 − θ1 = x T + shift."""
        model, per_unit = self.model, self.per_unit
        most = np.radians(self.data("v_ang_max")) * per_unit
        (factor, shifter), fixed = phase_shift(
            model, self.stage, self.component, self.names, per_unit[:, 0]
        )
        x = self.area_grid.branches.impedance.to_numpy()[self.table.place, None]
        own = x * per_unit, flow(model, self.stage, self.component, self.names)
        factor = np.asarray(factor)[:, None]
        return (most - fixed, -most - fixed), own, ((factor, factor), shifter)

    def voltages(self) -> Reading:
        n, names = self.model.n, self.names
        limits = voltage_limits(n).sub(nominal_potential(n), axis=0).loc[names]
        upper, lower = (
            limits[[side]].to_numpy(float) * self.per_unit for side in ("upper", "lower")
        )
        unit = self.grid.buses.unit[names].to_numpy(float)[:, None]
        variable = self.model.variables[self.stage, POTENTIAL][names]
        return (upper, lower), (unit * self.per_unit, variable), _NOTHING


_READERS: dict[LimitKind, Callable[[_MonitoredElements], Reading]] = {
    LimitKind.RATING: _MonitoredElements.ratings,
    LimitKind.TRANSFER: _MonitoredElements.flows,
    LimitKind.SHIFT: _MonitoredElements.shifts,
    LimitKind.ANGLE: _MonitoredElements.angles,
    LimitKind.VOLTAGE: _MonitoredElements.voltages,
}
