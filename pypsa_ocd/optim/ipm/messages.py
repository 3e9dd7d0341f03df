"""The messages between the caller and a rank, and between a rank and its blocks.

A block's arrays are over its unknowns in the Schur system. s and z are the bounds' slacks and
duals. Names here are written into message logs, so a renamed one needs an alias there.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from pypsa_ocd.optim.linalg.structure import SchurComplements
from pypsa_ocd.optim.problem import Coupling, WorkSplit


@dataclass(frozen=True, eq=False)
class RankSetup:
    """To a rank: its blocks' coupling `rows`, among `row_count` in all, and their `units`."""

    primal_scale: float
    row_count: int
    rows: Mapping[str, np.ndarray]
    units: Mapping[str, np.ndarray]
    split: WorkSplit | None

    @classmethod
    def of(
        cls, names: list[str], coupling: Coupling, primal_scale: float, split: WorkSplit | None
    ) -> Self:
        """Return the setup of the rank that holds the named blocks."""
        rows = {name: coupling.rows[name] for name in names}
        units = {name: coupling.unit[rows[name]] for name in names}
        return cls(primal_scale, len(coupling.unit), rows, units, split)


@dataclass(frozen=True)
class FactorisationCost:
    """From a rank: the operations of all ranks in one iteration, and the bytes that it needs."""

    work: float
    memory: float


@dataclass(frozen=True)
class StartScales:
    """To a block: the typical size of a variable and of a dual, and the mean cost coefficient."""

    primal: float
    dual: float
    mean_cost: float


@dataclass(frozen=True)
class StartMargin:
    """From and to a block: the `factor` by which a cold start must lie further from its bounds."""

    factor: float


@dataclass(frozen=True)
class StepLengths:
    """To a block: the step lengths, and whether to `keep` the current iterate as the best."""

    primal: float
    dual: float
    keep: bool


@dataclass(frozen=True, eq=False)
class ResidualNorms:
    """Scalars for the stopping rule and the barrier parameter μ = `complementarity` / `degree`.

    Those two are Σ s z and the weighted number of bounds. `residual_gap` is what the primal and the
    dual residuals add to the duality gap, and then what all would add if no terms cancelled.
    """

    cost: float
    primal_error: float
    dual_error: float
    complementarity: float
    residual_gap: tuple[float, ...]
    degree: float

    @staticmethod
    def joined(parts: Collection["ResidualNorms"]) -> "ResidualNorms":
        """Combine the norms of several blocks or ranks."""
        return ResidualNorms(
            sum(part.cost for part in parts),
            float(np.max([part.primal_error for part in parts], initial=0)),
            float(np.max([part.dual_error for part in parts], initial=0)),
            sum(part.complementarity for part in parts),
            tuple(np.sum([part.residual_gap for part in parts], axis=0).tolist()),
            sum(part.degree for part in parts),
        )


@dataclass(frozen=True, eq=False)
class Residuals(ResidualNorms):
    """From a block: its norms, and the `values` of its terms in the shared rows, B x − b."""

    values: np.ndarray


@dataclass(frozen=True, eq=False)
class RankResiduals(ResidualNorms):
    """From a rank: its norms, and some coupling rows by their flat indices, the `entries`."""

    entries: np.ndarray
    residuals: np.ndarray
    multipliers: np.ndarray


@dataclass(frozen=True)
class Regularisation:
    """To a block: how much to add to the diagonal of its KKT matrix, relative to the scales."""

    primal: float
    dual: float


@dataclass(frozen=True, eq=False)
class ReducedSystem(SchurComplements):
    """From a block: its pieces' Schur complements B K⁻¹ Bᵀ, and the reduced `rhs` B K⁻¹ r."""

    rhs: np.ndarray


@dataclass(frozen=True)
class BarrierTarget:
    """To a block: the target μ."""

    barrier: float


@dataclass(frozen=True)
class CorrectorWeight:
    """To a block: the share of the last centrality correction to keep."""

    share: float


@dataclass(frozen=True, eq=False)
class ReducedRhs:
    """From a block: B K⁻¹ r for a new right-hand side r."""

    rhs: np.ndarray


@dataclass(frozen=True, eq=False)
class DualStep:
    """To a block: dλ, the solution of the Schur system."""

    step: np.ndarray


@dataclass(frozen=True, eq=False)
class DirectionQuality:
    """From a block or a rank: how far a direction leads, and how accurate it is.

    `primal` and `dual` are the longest steps within the bounds; after a centrality correction, for
    growing shares of it. Steps α and β change Σ s z by `complementarity` · (α, β, α β). `error` is
    the Newton system's relative residual, and `causes` splits that into primal regularisation, dual
    regularisation and rounding.
    """

    primal: tuple[float, ...]
    dual: tuple[float, ...]
    complementarity: tuple[float, ...]
    error: float
    causes: tuple[float, ...]

    @staticmethod
    def joined(parts: Collection["DirectionQuality"]) -> "DirectionQuality":
        """Combine several blocks or ranks. A part without bounds may give a single length."""
        return DirectionQuality(
            tuple(np.min(np.broadcast_arrays(*(part.primal for part in parts)), axis=0).tolist()),
            tuple(np.min(np.broadcast_arrays(*(part.dual for part in parts)), axis=0).tolist()),
            tuple(np.sum([part.complementarity for part in parts], axis=0).tolist()),
            float(np.max([part.error for part in parts])),
            tuple(np.max([part.causes for part in parts], axis=0).tolist()),
        )
