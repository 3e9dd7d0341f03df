"""From sparse matrices to linopy's expressions."""

from collections.abc import Mapping

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import FACTOR_DIM, TERM_DIM
from scipy import sparse

from pypsa_ocd.optim.programme import FlatProgramme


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
    """Return a flat programme's cost."""
    curved = flat.curvature != 0
    costly = (flat.cost != 0) | (np.arange(len(labels)) == 0)  # linopy needs at least one term
    if not curved.any():
        terms = {"vars": (TERM_DIM, labels[costly]), "coeffs": (TERM_DIM, flat.cost[costly])}
        return linopy.LinearExpression(xr.Dataset(terms), model)
    factors = [
        np.r_[labels[costly], labels[curved]],
        np.r_[np.full(costly.sum(), -1), labels[curved]],
    ]
    coefficients = np.r_[flat.cost[costly], flat.curvature[curved] / 2]
    data = {"vars": ((FACTOR_DIM, TERM_DIM), factors), "coeffs": (TERM_DIM, coefficients)}
    return linopy.QuadraticExpression(xr.Dataset(data), model)
