"""Clarabel and linopy's solvers behind one interface."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any, Protocol

import clarabel
import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pypsa_ocd.errors import InputError
from pypsa_ocd.solvers.expressions import objective_expression, row_expression, row_senses
from pypsa_ocd.solvers.programme import Flat, Solution
from pypsa_ocd.solvers.standard_form import typical

# A price is the sum of a hundred duals, so Clarabel's default of 1e-8 is not quite enough. Its
# "almost solved" is narrowed to what the package promises.
_CLARABEL_DEFAULTS = {
    "verbose": False,
    "direct_solve_method": "qdldl",
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
    "reduced_tol_gap_abs": 1e-6,
    "reduced_tol_gap_rel": 1e-6,
    "reduced_tol_feas": 1e-6,
}
_SILENT: dict[str, dict[str, Any]] = {
    "highs": {"log_to_console": False},
    "gurobi": {"LogToConsole": 0},
}


class Ending(StrEnum):
    """How a solver ended."""

    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    LIMIT = auto()
    TIME_LIMIT = auto()
    FAILED = auto()


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's ending, in its own words too, and the point that it reached."""

    ending: Ending
    words: str
    solution: Solution


class Solver(Protocol):
    """A solver that holds one programme."""

    def solve(self) -> Answer: ...


def open_solver(flat: Flat, name: str | None, options: Mapping[str, Any] | None) -> Solver:
    """Hand a programme to Clarabel, or to the named solver through linopy."""
    if name is None or name.lower() == "clarabel":
        return Clarabel(flat, options)
    if name not in linopy.available_solvers:
        raise InputError(
            f"The solver '{name}' is not installed. Choose one of "
            f"{', '.join(['clarabel', *linopy.available_solvers])}."
        )
    return Linopy(flat, name, options or {})


class Clarabel:
    """Clarabel, whose costs can be changed in place between solves.

    It gets powers in a typical unit of the market: in MW it stalls where voll is high.
    """

    def __init__(self, flat: Flat, options: Mapping[str, Any] | None = None) -> None:
        self._free = flat.lower != flat.upper
        self._fixed = np.where(self._free, 0.0, flat.lower)
        self._rows = len(flat.row_lower)
        shift = flat.matrix @ self._fixed
        size = int(self._free.sum())
        matrix = sparse.vstack([flat.matrix[:, self._free], sparse.eye_array(size)], "csr")
        lower = np.r_[flat.row_lower - shift, flat.lower[self._free]]
        upper = np.r_[flat.row_upper - shift, flat.upper[self._free]]
        equal = lower == upper
        sides = equal, ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
        self._origin = np.concatenate([np.flatnonzero(side) for side in sides])
        self._sign = np.repeat([1.0, 1.0, -1.0], [side.sum() for side in sides])
        self._unit = unit = typical(np.abs(lower[equal]), typical(np.abs(upper), 1.0))
        self._curved = np.flatnonzero(flat.curvature[self._free])
        diagonal = (flat.curvature[self._free][self._curved] * unit, (self._curved, self._curved))
        equalities = int(equal.sum())
        self._solver = clarabel.DefaultSolver(
            sparse.csc_matrix(diagonal, shape=(size, size)),
            flat.cost[self._free],
            sparse.csc_matrix(sparse.diags_array(self._sign) @ matrix[self._origin]),
            np.where(self._sign > 0, upper[self._origin], -lower[self._origin]) / unit,
            [
                clarabel.ZeroConeT(equalities),
                clarabel.NonnegativeConeT(len(self._origin) - equalities),
            ],
            _clarabel_settings(options or {}),
        )

    def update(self, cost: np.ndarray, curvature: np.ndarray) -> None:
        """Change the costs. Curvature must be zero wherever it was at first."""
        self._solver.update(P=curvature[self._free][self._curved] * self._unit, q=cost[self._free])

    def solve(self) -> Answer:
        found = self._solver.solve()
        values = self._fixed.copy()
        values[self._free] = np.asarray(found.x) * self._unit
        duals = np.bincount(self._origin, -self._sign * np.asarray(found.z), self._rows)
        words = str(found.status)
        return Answer(_clarabel_ending(words), words, Solution(values, duals[: self._rows]))


def _clarabel_settings(options: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in {**_CLARABEL_DEFAULTS, **options}.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError) as error:
            raise InputError(f"Clarabel does not take the option {name}={value!r}.") from error
    return settings


def _clarabel_ending(words: str) -> Ending:
    endings = {
        "Solved": Ending.OPTIMAL,
        "PrimalInfeasible": Ending.INFEASIBLE,
        "DualInfeasible": Ending.UNBOUNDED,
        "MaxIterations": Ending.LIMIT,
        "MaxTime": Ending.TIME_LIMIT,
    }
    return endings.get(words.removeprefix("Almost"), Ending.FAILED)


class Linopy:
    """Any solver that linopy knows."""

    def __init__(self, flat: Flat, name: str, options: Mapping[str, Any]) -> None:
        self._name, self._options = name, options
        model = self._model = linopy.Model()
        columns = [pd.RangeIndex(len(flat.cost), name="column")]
        limits = (xr.DataArray(limit, columns) for limit in (flat.lower, flat.upper))
        labels = model.add_variables(*limits, name="x").labels.to_numpy()
        rows = {"row": pd.RangeIndex(len(flat.row_lower))}
        sense, limit = row_senses(flat.row_lower, flat.row_upper)
        # linopy drops a row without terms, so it cannot tell that such a row is violated.
        empty = np.diff(flat.matrix.indptr) == 0
        self._contradicts = ((flat.row_lower > 0) | (flat.row_upper < 0))[empty].any()
        model.add_constraints(
            row_expression(model, flat.matrix, labels, rows),
            xr.DataArray(sense, rows),
            xr.DataArray(limit, rows),
            name="rows",
        )
        model.add_objective(objective_expression(model, flat, labels))

    def solve(self) -> Answer:
        model = self._model
        options = {**_SILENT.get(self._name, {}), "progress": False, **self._options}
        _, words = model.solve(self._name, **options)
        # linopy calls an iteration limit "ok", so only the termination condition is read.
        ending = {
            "optimal": Ending.OPTIMAL,
            "infeasible": Ending.INFEASIBLE,
            "infeasible_or_unbounded": Ending.INFEASIBLE,
            "unbounded": Ending.UNBOUNDED,
            "iteration_limit": Ending.LIMIT,
            "time_limit": Ending.TIME_LIMIT,
        }.get("infeasible" if self._contradicts else words, Ending.FAILED)
        x, rows = model.variables["x"], model.constraints["rows"]
        values = x.solution.to_numpy() if "solution" in x.data else np.full(x.size, np.nan)
        duals = rows.dual.fillna(0) if "dual" in rows.data else np.full(rows.shape[0], np.nan)
        return Answer(ending, words, Solution(values, np.asarray(duals)))
