"""Everything that `newton` sends: to and from an area, and between the caller and a station.

An area's arrays are over the unknowns of its own slots.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pypsa_ocd.optim.linalg.structure import SchurComplements
from pypsa_ocd.optim.problem import Coupling, WorkSplit


@dataclass(frozen=True, eq=False)
class RankSetup:
    """To a station: a typical power, and its areas' border quantities among all `count`."""

    power: float
    count: int
    positions: Mapping[str, np.ndarray]
    units: Mapping[str, np.ndarray]
    split: WorkSplit | None

    @classmethod
    def of(
        cls, names: list[str], coupling: Coupling, power: float, split: WorkSplit | None
    ) -> Self:
        """Return the setup of the rank that holds the named blocks."""
        rows = {name: coupling.rows[name] for name in names}
        units = {name: coupling.unit[at] for name, at in rows.items()}
        return cls(power, len(coupling.unit), rows, units, split)


@dataclass(frozen=True)
class FactorisationCost:
    """From a station: the operations of an iteration in all fronts, and the bytes of its own."""

    work: float
    memory: float


@dataclass(frozen=True)
class StartScales:
    """To an area: the orders of magnitude of a power, a price, and the mean cost per MW."""

    power: float
    price: float
    mean_cost: float


@dataclass(frozen=True)
class StepLengths:
    """To an area: how far to go along its last direction, and whether to keep where it is."""

    primal: float
    dual: float
    keep: bool


@dataclass(frozen=True, eq=False)
class ResidualNorms:
    """Scalars for the stopping rule and the barrier.

    `products` is the sum of the slacks times their duals, and `bounds` their weighted number.
    `leak` is what the primal and the dual residuals add to the duality gap, and what all would
    add if none cancelled.
    """

    cost: float
    primal_error: float
    dual_error: float
    products: float
    leak: tuple[float, ...]
    bounds: float

    @staticmethod
    def joined(parts: Sequence["ResidualNorms"]) -> "ResidualNorms":
        """Return the gauges of a whole."""
        return ResidualNorms(
            sum(own.cost for own in parts),
            float(np.max([own.primal_error for own in parts], initial=0)),
            float(np.max([own.dual_error for own in parts], initial=0)),
            sum(own.products for own in parts),
            tuple(np.sum([own.leak for own in parts], axis=0).tolist()),
            sum(own.bounds for own in parts),
        )


@dataclass(frozen=True, eq=False)
class Residuals(ResidualNorms):
    """From an area: its gauges, and its terms of the rows that it shares."""

    values: np.ndarray


@dataclass(frozen=True, eq=False)
class RankResiduals(ResidualNorms):
    """From a station: its gauges, and for the history the figures of some border `entries`."""

    entries: np.ndarray
    mismatch: np.ndarray
    multipliers: np.ndarray


@dataclass(frozen=True)
class Regularisation:
    """To an area: how much to add to its matrix's diagonal, relative to the agreed scales."""

    primal: float
    dual: float


@dataclass(frozen=True, eq=False)
class ReducedSystem(SchurComplements):
    """From an area: how each piece's border values and links answer to their prices.

    `drift` is how they would move if prices stayed: B K⁻¹ r.
    """

    drift: np.ndarray


@dataclass(frozen=True)
class BarrierTarget:
    """To an area: the barrier parameter to aim for, and the step that the last direction allows."""

    barrier: float
    primal: float
    dual: float


@dataclass(frozen=True)
class CorrectorWeight:
    """To an area: the share of the last centrality correction to keep."""

    share: float


@dataclass(frozen=True, eq=False)
class ReducedRhs:
    """From an area: B K⁻¹ r for a new right-hand side."""

    drift: np.ndarray


@dataclass(frozen=True, eq=False)
class DualStep:
    """To an area: the solution of the border system."""

    step: np.ndarray


@dataclass(frozen=True, eq=False)
class DirectionQuality:
    """From an area or a station: scalars about a direction.

    `primal` and `dual` are the longest steps within the bounds; after a centrality correction, for
    growing shares of it. `products` are the coefficients of the sum of slacks times duals, in the
    primal step, the dual step and both. `error` is what the direction misses of its right-hand
    side, and `causes` splits that into primal regularisation, dual regularisation and rounding.
    """

    primal: tuple[float, ...]
    dual: tuple[float, ...]
    products: tuple[float, ...]
    error: float
    causes: tuple[float, ...]

    @staticmethod
    def joined(parts: Sequence["DirectionQuality"]) -> "DirectionQuality":
        """Return the course of a whole. A part without bounds may give a single length."""

        def shortest(lengths: Iterable[tuple[float, ...]]) -> tuple[float, ...]:
            return tuple(np.min(np.broadcast_arrays(*lengths), axis=0).tolist())

        return DirectionQuality(
            shortest(own.primal for own in parts),
            shortest(own.dual for own in parts),
            tuple(np.sum([own.products for own in parts], axis=0).tolist()),
            float(np.max([own.error for own in parts])),
            tuple(np.max([own.causes for own in parts], axis=0).tolist()),
        )
