"""Margins: each monitored element's pre-contingency distance from its post-contingency limits.

With E elements, limit e is the upper one of element e, and limit E + e its lower one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import CAPACITY
from pypsa_ocd.data.physics import nominal_potential, voltage_limits
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.extensions.security.grid import AreaGrid
from pypsa_ocd.extensions.security.messages import NO_LIMIT, LimitKind
from pypsa_ocd.extensions.security.outages import security_of
from pypsa_ocd.model.flows import POTENTIAL, flow, phase_shift
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.model.model import Stage, Term

Sides = tuple[np.ndarray | float, np.ndarray | float]  # upper and lower


@dataclass(frozen=True, eq=False)
class Margins:
    """One stage's margins: `constant` + Σ `weights` · variables, by (snapshot, limit).

    `labels` and `weights` have a first axis of two terms: the element's value and a variable limit.
    """

    constant: np.ndarray
    labels: np.ndarray
    weights: np.ndarray

    def during(self, snapshots: range, local: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Keep a block's snapshots, and number the variables as the block does."""
        some = slice(snapshots.start, snapshots.stop)
        return type(self)(self.constant[some], local(self.labels[:, some]), self.weights[:, some])

    def terms(self, limits: np.ndarray) -> list[Term]:
        return list(zip(self.weights[:, :, limits], self.labels[:, :, limits], strict=True))

    def widths(self, elements: np.ndarray) -> np.ndarray:
        """Return the sum of each element's two margins, by state; NaN if a limit is a variable."""
        sides = np.array([elements, elements + self.constant.shape[1] // 2])
        is_variable = (self.labels[1][:, sides] >= 0).any(axis=1)[..., None]
        widths = np.where(is_variable, np.nan, self.constant[:, sides].sum(axis=1))
        return np.concatenate(widths.swapaxes(1, 2))

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return the margins of a solution, by (snapshot, limit, scenario)."""
        return self.constant + (self.weights * values[self.labels]).sum(axis=0)


class _ElementLimits(NamedTuple):
    """`coefficient` · `variable` lies within `constants` + `factors` · `limit_variable`."""

    constants: Sides
    coefficient: np.ndarray | float
    variable: np.ndarray
    factors: Sides = (0.0, 0.0)
    limit_variable: np.ndarray | int = -1


def find_margins(market: Market, grid: AreaGrid, stage: Stage) -> Margins:
    """Express the margins of an area's monitored elements in the market's variables."""
    groups = [
        (table.index, _ElementGroup(market, grid, stage, component, table).limits(LimitKind(kind)))
        for (kind, component), table in grid.elements.groupby(["kind", "component"])
    ]
    arrays = [array for _, limits in groups for array in (*limits.constants, *limits.factors)]
    width = max((np.shape(array)[-1] for array in arrays if np.ndim(array) == 3), default=1)
    shape = 2, len(market.model.weights), len(grid.elements)
    constant, weights = np.zeros((*shape, width)), np.zeros((2, *shape, width))
    labels = np.full((2, *shape), -1)
    for at, limits in groups:
        for side, sign in enumerate((1.0, -1.0)):
            constant[side][:, at] = sign * limits.constants[side]
            weights[0, side][:, at] = -sign * limits.coefficient
            weights[1, side][:, at] = sign * limits.factors[side]
            labels[0, side][:, at], labels[1, side][:, at] = limits.variable, limits.limit_variable
    weights[labels < 0] = 0.0
    labels, weights = (np.concatenate(array.swapaxes(0, 1), axis=2) for array in (labels, weights))
    return Margins(np.concatenate(constant.clip(max=NO_LIMIT), axis=1), labels, weights)


class _ElementGroup:
    """The monitored elements of one kind and component, in one stage."""

    def __init__(
        self, market: Market, grid: AreaGrid, stage: Stage, component: str, table: pd.DataFrame
    ) -> None:
        self.market, self.model, self.stage, self.component = market, market.model, stage, component
        self.names, self.per_unit = pd.Index(table["name"]), 1 / table.unit.to_numpy()[:, None]
        self.grid, self.position = grid, table.position

    def limits(self, kind: LimitKind) -> _ElementLimits:
        readers: dict[LimitKind, Callable[[], _ElementLimits]] = {
            LimitKind.RATING: lambda: self._flows(security_of(self.model.case.options).overload),
            LimitKind.TRANSFER: lambda: self._flows(1.0),
            LimitKind.SHIFT: self._shifts,
            LimitKind.ANGLE: self._angles,
            LimitKind.VOLTAGE: self._voltages,
        }
        return readers[kind]()

    def _data(self, attr: str) -> np.ndarray:
        return self.model.data(self.stage, self.component, attr, self.names)

    def _variable(self, attr: str) -> np.ndarray:
        return self.model.variables[self.stage, f"{self.component}-{attr}"][self.names]

    def _flows(self, overload: float) -> _ElementLimits:
        """Limit a flow to a share of a capacity that is fixed, extendable or committable."""
        if self.component == "Link":
            in_service = self._data(TRIPPED) != 1
            shares = self._data("p_max_pu") * in_service, self._data("p_min_pu") * in_service
        else:
            shares = self._data("s_max_pu"), -self._data("s_max_pu")
        capacity = CAPACITY[self.component]
        built = self._variable(capacity)
        variable = np.where(built >= 0, built, self._variable("status"))
        given = np.where(built[..., None] >= 0, 1.0, self._data(capacity).clip(max=NO_LIMIT))
        upper, lower = (overload * share * given for share in shares)
        is_fixed = variable[..., None] < 0
        flows = flow(self.model, self.stage, self.component, self.names)
        constants = upper * is_fixed, lower * is_fixed
        return _ElementLimits(constants, 1.0, flows, (upper, lower), variable)

    def _shifts(self) -> _ElementLimits:
        per_degree = np.radians(self.per_unit)
        upper, lower = (per_degree * self._data(f"phase_shift_{end}") for end in ("max", "min"))
        return _ElementLimits((upper, lower), per_degree, self._variable("phase_shift"))

    def _angles(self) -> _ElementLimits:
        """Limit θ0 − θ1 = x · flow + shift."""
        branches = self.model, self.stage, self.component, self.names
        most = np.radians(self._data("v_ang_max")) * self.per_unit
        (factor, shift), fixed = phase_shift(*branches, self.per_unit[:, 0])
        x = self.grid.branches.impedance.to_numpy()[self.position, None]
        constants, factor = (most - fixed, -most - fixed), np.asarray(factor)[:, None]
        coefficient = x * self.per_unit
        return _ElementLimits(constants, coefficient, flow(*branches), (factor, factor), shift)

    def _voltages(self) -> _ElementLimits:
        n, names, per_unit = self.model.n, self.names, self.per_unit
        limits = voltage_limits(n).sub(nominal_potential(n), axis=0).loc[names]
        upper, lower = (limits[[side]].to_numpy(float) * per_unit for side in ("upper", "lower"))
        unit = self.market.grid.buses.unit[names].to_numpy(float)[:, None]
        variable = self.model.variables[self.stage, POTENTIAL][names]
        return _ElementLimits((upper, lower), unit * per_unit, variable)
