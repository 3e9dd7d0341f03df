"""Clarabel and linopy's solvers behind one interface."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any

import clarabel
import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import FACTOR_DIM, TERM_DIM
from scipy import sparse

from pypsa_ocd.errors import InputError, quiet
from pypsa_ocd.optim.programme import FlatProgramme, Solution
from pypsa_ocd.optim.scales import Scales

# Callers add up as many as a hundred duals, so Clarabel's default of 1e-8 is not quite enough.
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
_FAR = 1e4  # typical values; a limit beyond this may be a stand-in for none, such as 1e9
_TYPICAL_COST = 100.0  # after scaling; Clarabel's regularisation would distort smaller costs
_SILENT: dict[str, Any] = {"highs": {"log_to_console": False}, "gurobi": {"LogToConsole": 0}}


class Termination(StrEnum):
    """How a solver ended."""

    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    STOPPED = auto()  # by a callback
    FAILED = auto()


_CLARABEL_STATUS = {
    "Solved": Termination.OPTIMAL,
    "PrimalInfeasible": Termination.INFEASIBLE,
    "DualInfeasible": Termination.UNBOUNDED,
    "MaxIterations": Termination.ITERATION_LIMIT,
    "MaxTime": Termination.TIME_LIMIT,
}
# linopy's other termination conditions have the names of ours.
_LINOPY_STATUS = {"infeasible_or_unbounded": Termination.INFEASIBLE} | {t: t for t in Termination}


@dataclass(frozen=True, eq=False)
class BackendResult:
    """How a solver ended, its own `message` for that, and the point that it reached."""

    termination: Termination
    message: str
    solution: Solution
    bound: float = -np.inf  # a lower bound on the cost, if some columns are integer


def is_clarabel(name: str | None) -> bool:
    """Tell whether a solver's name means Clarabel, which is the default."""
    return name is None or name.lower() == "clarabel"


def run_solver(
    flat: FlatProgramme, scales: Scales, name: str | None, options: Mapping[str, Any]
) -> BackendResult:
    """Solve by Clarabel, or by the named solver through linopy."""
    if name is None or is_clarabel(name):
        return ClarabelSolver(flat, scales, options).solve()
    if name not in linopy.available_solvers:
        choices = ", ".join(["clarabel", *linopy.available_solvers])
        raise InputError(f"The solver '{name}' is not installed. Choose one of {choices}.")
    with quiet():
        return _solve_with_linopy(flat, name, options)


class ClarabelSolver:
    """Solves a programme with Clarabel, whose tolerances are relative to its largest numbers.

    So values and costs are scaled to typical sizes, and limits far beyond those are left out. They
    are added only if the solution violates them, or if the problem is unbounded without them.
    """

    def __init__(
        self, flat: FlatProgramme, scales: Scales, options: Mapping[str, Any] | None = None
    ) -> None:
        self._free = flat.lower != flat.upper
        self._fixed = np.where(self._free, 0.0, flat.lower)
        self._rows, self._settings = len(flat.row_lower), _clarabel_settings(options or {})
        self._primal_scale, self._dual_scale = scales.primal, scales.cost / _TYPICAL_COST
        self._cost, self._curvature = flat.cost, flat.curvature
        shift, size = flat.matrix @ self._fixed, int(self._free.sum())
        matrix = sparse.vstack([flat.matrix[:, self._free], sparse.eye_array(size)], "csr")
        lower = np.r_[flat.row_lower - shift, flat.lower[self._free]]
        upper = np.r_[flat.row_upper - shift, flat.upper[self._free]]
        equal = lower == upper
        sides = equal, ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
        self._source_row = np.concatenate([np.flatnonzero(side) for side in sides])
        self._equalities = int(equal.sum())
        # Each row is A x = b or A x ≤ b, with 1 as its largest coefficient.
        largest = abs(matrix).max(axis=1).toarray().ravel() if size else np.zeros(len(lower))
        sign = np.repeat([1.0, 1.0, -1.0], [side.sum() for side in sides])
        self._factor = sign / np.where(largest > 0, largest, 1.0)[self._source_row]
        self._a = sparse.diags_array(self._factor) @ matrix[self._source_row]
        limit = np.where(sign > 0, upper[self._source_row], lower[self._source_row])
        self._b = limit * self._factor / self._primal_scale
        self._used = self._b <= _FAR
        self._used[: self._equalities] = True

    def solve(self) -> BackendResult:
        if not self._free.any():  # Clarabel cannot take a programme without variables
            missed = np.r_[np.abs(self._b[: self._equalities]), -self._b[self._equalities :]]
            is_met = missed.max(initial=0) <= self._settings.tol_feas
            termination = Termination.OPTIMAL if is_met else Termination.INFEASIBLE
            return BackendResult(termination, "fixed", Solution(self._fixed, np.zeros(self._rows)))
        while True:
            found = self._set_up().solve()
            status, x = str(found.status), np.asarray(found.x)
            termination = _CLARABEL_STATUS.get(status.removeprefix("Almost"), Termination.FAILED)
            needed = ~self._used & (self._a @ x > self._b)
            if termination == Termination.UNBOUNDED and not self._used.all():
                needed = ~self._used & (self._b <= _FAR * self._b[~self._used].min())
            if termination not in (Termination.OPTIMAL, Termination.UNBOUNDED) or not needed.any():
                break
            self._used |= needed
        values = self._fixed.copy()
        values[self._free] = x * self._primal_scale
        by_row = -self._factor[self._used] * np.asarray(found.z) * self._dual_scale
        duals = np.bincount(self._source_row[self._used], by_row, self._rows)[: self._rows]
        return BackendResult(termination, status, Solution(values, duals))

    def _set_up(self) -> Any:
        size, inequalities = self._a.shape[1], int(self._used.sum()) - self._equalities
        hessian = self._curvature[self._free] * self._primal_scale / self._dual_scale
        curved = np.flatnonzero(hessian)
        return clarabel.DefaultSolver(
            sparse.csc_matrix((hessian[curved], (curved, curved)), shape=(size, size)),
            self._cost[self._free] / self._dual_scale,
            sparse.csc_matrix(self._a[self._used]),
            self._b[self._used],
            [clarabel.ZeroConeT(self._equalities), clarabel.NonnegativeConeT(inequalities)],
            self._settings,
        )


def _clarabel_settings(options: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in {**_CLARABEL_DEFAULTS, **options}.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError) as error:
            raise InputError(f"Clarabel does not take the option {name}={value!r}.") from error
    return settings


def _with_one_sided_rows(flat: FlatProgramme) -> tuple[FlatProgramme, np.ndarray]:
    """Repeat each row with two limits at the end, for its upper one. Also return those rows."""
    lower, upper = flat.row_lower, flat.row_upper
    ranged = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper) & (lower != upper))
    matrix = sparse.vstack([flat.matrix, flat.matrix[ranged]], "csr")
    lower, upper = np.r_[lower, np.full(len(ranged), -np.inf)], np.r_[upper, upper[ranged]]
    upper[ranged] = np.inf
    return replace(flat, matrix=matrix, row_lower=lower, row_upper=upper), ranged


def _linopy_model(flat: FlatProgramme) -> linopy.Model:
    model, columns = linopy.Model(), [pd.RangeIndex(len(flat.cost), name="column")]
    bounds = [xr.DataArray(bound, columns) for bound in (flat.lower, flat.upper)]
    is_integer = xr.DataArray(np.isin(columns[0], flat.integer), columns)
    labels = model.add_variables(*bounds, name="x", mask=~is_integer).labels.to_numpy()
    if len(flat.integer):
        integer = model.add_variables(*bounds, name="integer", mask=is_integer, integer=True)
        labels = np.maximum(labels, integer.labels.to_numpy())
    # linopy pads a constraint's rows to the longest, so rows of a similar length go together.
    magnitude = np.log2(np.diff(flat.matrix.indptr).clip(1)) // 3
    for number, each in enumerate(np.unique(magnitude)):
        rows = np.flatnonzero(magnitude == each)
        coords = {f"row_{number}": pd.Index(rows)}
        limits = row_senses(flat.row_lower[rows], flat.row_upper[rows])
        expression = row_expression(model, flat.matrix[rows], labels, coords)
        model.add_constraints(expression, *(xr.DataArray(part, coords) for part in limits))
    model.add_objective(objective_expression(model, flat, labels))
    return model


def _solve_with_linopy(flat: FlatProgramme, name: str, options: Mapping[str, Any]) -> BackendResult:
    count, (flat, ranged) = len(flat.row_lower), _with_one_sided_rows(flat)
    model = _linopy_model(flat)
    # linopy's status calls an iteration limit "ok", so only the termination condition is read.
    _, condition = model.solve(name, **{**_SILENT.get(name, {}), "progress": False, **options})
    termination = _LINOPY_STATUS.get(condition, Termination.FAILED)
    # linopy drops a row without terms, so it cannot tell that such a row is violated.
    if ((flat.row_lower > 0) | (flat.row_upper < 0))[np.diff(flat.matrix.indptr) == 0].any():
        termination = Termination.INFEASIBLE
    x, duals = model.variables["x"], np.full(len(flat.row_lower), np.nan)
    values = x.solution.to_numpy() if "solution" in x.data else np.full(x.size, np.nan)
    for rows in (rows for _, rows in model.constraints.items() if "dual" in rows.data):
        duals[rows.dual[rows.dual.dims[0]]] = rows.dual.fillna(0)
    duals = np.bincount(np.r_[:count, ranged], duals, count)
    if not len(flat.integer) or "solution" not in x.data:
        return BackendResult(termination, condition, Solution(values, duals))
    values = np.where(x.labels >= 0, values, model.variables["integer"].solution)
    bound = getattr(getattr(model.solver, "report", None), "dual_bound", None)
    if bound is None:
        bound = model.objective.value if termination == Termination.OPTIMAL else -np.inf
    return BackendResult(termination, condition, Solution(values, duals), bound)


def row_senses(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sense and right-hand side of one-sided rows; NaN, linopy's mask, if free."""
    sense = np.where(lower == upper, "=", np.where(np.isfinite(lower), ">=", "<="))
    limit = np.where(np.isfinite(lower), lower, upper)
    return sense, np.where(np.isfinite(limit), limit, np.nan)


def row_expression(
    model: linopy.Model,
    matrix: sparse.csr_array,
    labels: np.ndarray,
    coords: Mapping[str, pd.Index],
) -> linopy.LinearExpression:
    """Return `matrix @ x` over the given coordinates, where `labels` are linopy's for x."""
    counts = np.diff(matrix.indptr)
    used = np.arange(max(counts.max(initial=0), 1)) < counts[:, None]
    variables, coefficients = np.full(used.shape, -1), np.zeros(used.shape)
    variables[used], coefficients[used] = labels[matrix.indices], matrix.data
    dims, shape = (*coords, TERM_DIM), (*map(len, coords.values()), used.shape[1])
    data = {"vars": (dims, variables.reshape(shape)), "coeffs": (dims, coefficients.reshape(shape))}
    return linopy.LinearExpression(xr.Dataset(data, coords), model)


def objective_expression(
    model: linopy.Model, flat: FlatProgramme, labels: np.ndarray
) -> linopy.LinearExpression | linopy.QuadraticExpression:
    """Return a flat programme's cost as an expression, where `labels` are linopy's for x."""
    curved = flat.curvature != 0
    costly = (flat.cost != 0) | (np.arange(len(labels)) == 0)  # linopy needs at least one term
    if not curved.any():
        terms = {"vars": (TERM_DIM, labels[costly]), "coeffs": (TERM_DIM, flat.cost[costly])}
        return linopy.LinearExpression(xr.Dataset(terms), model)
    first = np.r_[labels[costly], labels[curved]]
    factors = [first, np.r_[np.full(costly.sum(), -1), labels[curved]]]  # -1: a linear term
    coefficients = np.r_[flat.cost[costly], flat.curvature[curved] / 2]
    data = {"vars": ((FACTOR_DIM, TERM_DIM), factors), "coeffs": (TERM_DIM, coefficients)}
    return linopy.QuadraticExpression(xr.Dataset(data), model)
