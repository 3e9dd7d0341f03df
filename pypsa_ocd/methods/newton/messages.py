"""Everything that `newton` sends. Arrays are over an area's own border quantities or slots."""

from dataclasses import dataclass

import numpy as np

from pypsa_ocd.solvers.linear.layout import Responses


@dataclass(frozen=True)
class Start:
    """To an area: the orders of magnitude of a power, a price, and the mean cost per MW."""

    power: float
    price: float
    dear: float


@dataclass(frozen=True)
class Move:
    """To an area: how far to go along its last direction, and whether to keep where it is."""

    primal: float
    dual: float
    keep: bool


@dataclass(frozen=True, eq=False)
class Standing:
    """From an area: its border values, and scalars for the stopping rule and the barrier.

    `products` is the sum of its slacks times their duals, and `bounds` their weighted number.
    `leak` is what its primal and its dual residuals add to the duality gap, and what all would
    add if none cancelled.
    """

    values: np.ndarray
    cost: float
    primal_error: float
    dual_error: float
    products: float
    leak: tuple[float, float, float]
    bounds: float


@dataclass(frozen=True)
class Factorise:
    """To an area: how much to add to its matrix's diagonal, relative to the agreed scales."""

    primal: float
    dual: float


@dataclass(frozen=True, eq=False)
class Response(Responses):
    """From an area: how each piece's border values and links answer to their prices.

    `drift` is how they would move if prices stayed: B K⁻¹ r.
    """

    drift: np.ndarray


@dataclass(frozen=True)
class Target:
    """To an area: the barrier parameter to aim for, and the step that the last direction allows."""

    barrier: float
    primal: float
    dual: float


@dataclass(frozen=True)
class Blend:
    """To an area: the share of the last centrality correction to keep."""

    share: float


@dataclass(frozen=True, eq=False)
class Drift:
    """From an area: B K⁻¹ r for a new right-hand side."""

    drift: np.ndarray


@dataclass(frozen=True, eq=False)
class PriceStep:
    """To an area: the solution of the border system."""

    step: np.ndarray


@dataclass(frozen=True, eq=False)
class Direction:
    """From an area: how its border values will move, and scalars about its whole direction.

    `primal` and `dual` are the longest steps within its bounds; after a centrality correction,
    for growing shares of it. `products` are the coefficients
    of its sum of slacks times duals, in the primal step, the dual step and both. `error` is what
    the direction misses of its right-hand side, and `causes` splits that into primal
    regularisation, dual regularisation and rounding.
    """

    change: np.ndarray
    primal: tuple[float, ...]
    dual: tuple[float, ...]
    products: tuple[float, float, float]
    error: float
    causes: tuple[float, float, float]
