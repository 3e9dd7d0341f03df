"""PyPSA's linopy model, read as the template that every stage repeats."""

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pypsa_ocd.data.periods import growth_name
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.model.conventions import (
    BALANCE,
    BALANCE_PARTS,
    COMMITMENT,
    GROWTH,
    global_constraint,
)
from pypsa_ocd.model.model import Family
from pypsa_ocd.optim.programme import Bounds, Entries, Programme


@dataclass(frozen=True, eq=False)
class StageTemplate:
    """One stage's programme with its families.

    Values have one column, or, from a stochastic network, the day-ahead data followed by each
    scenario's. `labels` holds linopy's label of each column.
    """

    programme: Programme
    variables: dict[str, Family]
    constraints: dict[str, Family]
    labels: np.ndarray


@dataclass(frozen=True, eq=False)
class _Numbering:
    """For each of linopy's rows or columns: its label in the template, and its scenario or -1."""

    families: dict[str, Family]
    label: np.ndarray
    scenario: np.ndarray
    size: int

    def table(self, values: np.ndarray, absent: float, width: int) -> np.ndarray:
        """Lay values out by (label, scenario). One without a scenario holds in all."""
        table = np.full((self.size, width), absent)
        shared = self.scenario < 0
        table[self.label[shared]] = values[shared, None]
        table[self.label[~shared], self.scenario[~shared]] = values[~shared]
        return table


def read_template(model: linopy.Model, snapshots: pd.Index, weights: np.ndarray) -> StageTemplate:
    """Read a model; `weights` are those of its own scenarios, if its network has any."""
    _check_continuous(model)
    matrices, width = model.matrices, max(len(weights), 1)
    columns = _number(model.variables, matrices.vlabels, snapshots)
    rows = _number(model.constraints, matrices.clabels, snapshots)
    # linopy's matrices are scaled for the solver: each row times `by_row`, x times `by_column`.
    by_row, by_column = _row_scaling(model.constraints, matrices.clabels), matrices.var_scaling
    matrix, b = sparse.coo_array(matrices.A), matrices.b / by_row
    matrix.data = matrix.data * by_column[matrix.col] / by_row[matrix.row]
    # A scenario's cost is weighted in PyPSA's objective, and not in the template.
    scale = np.r_[weights, 1.0][columns.scenario] * model.objective.scaling / by_column
    limits = Bounds(
        rows.table(np.where(matrices.sense == "<", -np.inf, b), -np.inf, width),
        rows.table(np.where(matrices.sense == ">", np.inf, b), np.inf, width),
        np.zeros(rows.size, bool),
    )
    lower, upper = (columns.table(x / by_column, 0.0, width) for x in (matrices.lb, matrices.ub))
    bounds = Bounds(lower, upper, np.zeros(columns.size, bool))
    cost = columns.table(matrices.c / scale, 0.0, width)
    curvature = columns.table(_curvature(model, matrices) * by_column / scale, 0.0, width)
    entries = _entries(matrix, rows, columns, width)
    programme = Programme(np.zeros(0), bounds, cost, curvature, limits, entries)
    labels = columns.table(matrices.vlabels, -1, width)[:, 0]
    constraints = _split_growth_limits(model, _join_balances(rows.families))
    return StageTemplate(programme, columns.families, constraints, labels)


def _row_scaling(constraints: linopy.Constraints, labels: np.ndarray) -> np.ndarray:
    scaling = np.ones(labels.max(initial=0) + 1)
    for _, family in constraints.items():
        if (factors := family.scaling.to_numpy()).size and (factors != 1).any():
            rows = family.labels.to_numpy()
            used = (rows >= 0) & (rows < len(scaling))
            scaling[rows[used]] = factors[used]
    return scaling[labels]


def _check_continuous(model: linopy.Model) -> None:
    variables = model.variables
    discrete = variables.binaries, variables.integers, variables.semi_continuous, variables.sos
    if refused := [name for kind in discrete for name in kind if not COMMITMENT.fullmatch(name)]:
        raise InputError(
            f"The variables {listed(refused)} are integer, which is not supported, because prices "
            "come from duals. Piecewise costs must be convex, and efficiencies constant."
        )
    if refused := [name for name, family in model.constraints.items() if family.is_indicator]:
        raise InputError(f"The indicator constraints {listed(refused)} are not supported.")
    if model.objective.sense != "min":
        raise InputError("The objective must be a cost to minimise, but its sense is 'max'.")


def _curvature(model: linopy.Model, matrices: linopy.matrices.MatrixAccessor) -> np.ndarray:
    if matrices.Q is None:
        return np.zeros(len(matrices.vlabels))
    square = sparse.coo_array(matrices.Q)
    bad = (square.data < 0) | ((square.row != square.col) & (square.data != 0))
    if bad.any():
        name, where = model.variables.get_label_position(int(matrices.vlabels[square.row[bad][0]]))
        raise InputError(
            f"The quadratic cost of {name} '{where.get('name', '')}' is negative or a product of "
            "two variables. Only convex squares of single variables are supported."
        )
    return square.diagonal()


def _number(
    container: linopy.Variables | linopy.Constraints, labels: np.ndarray, snapshots: pd.Index
) -> _Numbering:
    """Relabel linopy's variables or rows, so that their copies by scenario share a label."""
    cubes = {name: _cube(item.labels, snapshots) for name, item in container.items()}
    highest = max(int(cube.max(initial=0)) for cube, _ in cubes.values())
    position = np.full(highest + 2, -1)
    position[labels] = np.arange(len(labels))
    label, scenario = np.full((2, len(labels) + 1), -1)
    families, size = {}, 0
    for name, (cube, names) in cubes.items():
        dims, found = container[name].labels.dims, position[cube]
        present = (found >= 0).any(axis=0)
        numbers = np.where(present, size + np.cumsum(present).reshape(present.shape) - 1, -1)
        size += int(present.sum())
        label[found] = numbers
        scenario[found] = np.arange(len(cube))[:, None, None] if "scenario" in dims else -1
        families[name] = Family(numbers, names, "snapshot" in dims)
    return _Numbering(families, label[:-1], scenario[:-1], size)


def _cube(labels: xr.DataArray, snapshots: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Lay labels out by (scenario, snapshot, member), and name the members."""
    leading = [dim for dim in ("scenario", "snapshot", "name") if dim in labels.dims]
    order = [labels.dims.index(dim) for dim in leading]
    order += [axis for axis in range(labels.ndim) if axis not in order]
    shape = [labels.sizes.get(dim, 1) for dim in ("scenario", "snapshot")]
    cube = labels.to_numpy().transpose(order).reshape(*shape, labels.size // np.prod(shape))
    if "snapshot" in labels.dims:
        padded = np.pad(cube, ((0, 0), (0, 1), (0, 0)), constant_values=-1)
        given = labels.get_index("snapshot").to_flat_index()
        cube = padded[:, given.get_indexer(snapshots.to_flat_index())]
    names = labels.get_index("name") if "name" in labels.dims else pd.Index([""])
    return cube, names.repeat(cube.shape[2] // max(len(names), 1))


def _entries(
    matrix: sparse.coo_array, rows: _Numbering, columns: _Numbering, width: int
) -> Entries:
    keys = rows.label[matrix.row] * columns.size + columns.label[matrix.col]
    unique, label = np.unique(keys, return_inverse=True)
    scenario = np.maximum(rows.scenario[matrix.row], columns.scenario[matrix.col])
    values = _Numbering({}, label, scenario, len(unique)).table(matrix.data, 0.0, width)
    row, column = np.divmod(unique, columns.size)
    return Entries(row, column, values)


def _join_balances(families: dict[str, Family]) -> dict[str, Family]:
    parts = [family for name, family in families.items() if BALANCE_PARTS.fullmatch(name)]
    labels = np.hstack([part.labels for part in parts])
    names = parts[0].names.append([part.names for part in parts[1:]])
    others = {name: f for name, f in families.items() if not BALANCE_PARTS.fullmatch(name)}
    return {**others, BALANCE: Family(labels, names)}


def _split_growth_limits(model: linopy.Model, families: dict[str, Family]) -> dict[str, Family]:
    """Make each carrier's limit on growth in each period a global constraint of its own."""
    if (rows := families.pop(GROWTH, None)) is not None:
        keys = model.constraints[GROWTH].labels.to_series().index.to_frame()
        for label, carrier, period in zip(rows.labels[0], keys.Carrier, keys.periods, strict=True):
            name = global_constraint(growth_name(carrier, period))
            families[name] = Family(np.array([[label]]), pd.Index([""]), timed=False)
    return families
