"""Partial Cholesky factorisation of a dense symmetric matrix [[A, B], [Bᵀ, C]].

A panel holds the upper triangle of its first rows, [A, B]. `eliminate` turns that into [R, P], with
A = Rᵀ R and P = R⁻ᵀ B, so that the Schur complement is C − Pᵀ P.
"""

import numpy as np

from pypsa_ocd.optim.linalg import blas
from pypsa_ocd.optim.linalg.blas import LOWER, PLAIN, RIGHT, TRANSPOSED
from pypsa_ocd.optim.linalg.compiling import compiled

_BLOCK = 16  # rows that are factorised by a plain loop
_ROUNDING = 1e-15  # the share of a diagonal entry below which its pivot is noise


@compiled
def eliminate(panel: np.ndarray, floor: np.ndarray) -> None:
    """Factorise a panel in place. `floor`, the regularisation in its diagonal, is overwritten.

    A pivot that rounding has pushed below its `floor` is raised to it, where LAPACK would give up.
    Block k updates as many blocks as the largest power of two in k, which is the order of a
    recursive factorisation, and leaves nearly all the work to large matrix products.
    """
    rows, size = panel.shape
    for i in range(rows):
        floor[i] = max(floor[i], _ROUNDING * abs(panel[i, i]))
    for first in range(0, rows, _BLOCK):
        last = min(first + _BLOCK, rows)
        for i in range(first, last):
            root = np.sqrt(max(abs(panel[i, i]), floor[i]))
            panel[i, i] = root
            for j in range(i + 1, last):
                panel[i, j] /= root
            for k in range(i + 1, last):
                for j in range(k, last):
                    panel[k, j] -= panel[i, k] * panel[i, j]
        if last < size:
            factor, beside = (panel[first, first:], size), (panel[first, last:], size)
            shape = (size - last, last - first, 1.0)
            blas.trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, *shape, *factor, *beside))
        if last < rows:
            done = last // _BLOCK
            depth = _BLOCK * (done & -done)
            end = min(last + depth, rows)
            above, square = (panel[last - depth, last:], size), (panel[last, last:], size)
            blas.syrk((LOWER, PLAIN, end - last, depth, -1.0, *above, 1.0, *square))
            if end < size:
                beyond, rest = (panel[last - depth, end:], size), (panel[last, end:], size)
                gemm_shape = (size - end, end - last, depth, -1.0)
                blas.gemm((PLAIN, TRANSPOSED, *gemm_shape, *beyond, *above, 1.0, *rest))


@compiled
def gram(matrix: np.ndarray, first: int, factor: float, out: np.ndarray) -> None:
    """Set the upper triangle of `out` to `factor` · Pᵀ P, for P = `matrix[:, first:]`."""
    rows, size = matrix.shape
    if len(out):
        part = (matrix[0, first:], size)
        blas.syrk((LOWER, PLAIN, len(out), rows, factor, *part, 0.0, out, len(out)))


@compiled
def forward(panel: np.ndarray, x: np.ndarray) -> None:
    """Overwrite [a, b] with [R⁻ᵀ a, b − Pᵀ R⁻ᵀ a]."""
    rows, size = panel.shape
    if rows:
        blas.trsv((LOWER, PLAIN, PLAIN, rows, panel, size, x, 1))
        blas.gemv((PLAIN, size - rows, rows, -1.0, panel[0, rows:], size, x, 1, 1.0, x[rows:], 1))


@compiled
def backward(panel: np.ndarray, x: np.ndarray) -> None:
    """Overwrite the first part of [a, b] with R⁻¹ (a − P b)."""
    rows, size = panel.shape
    if rows:
        beside = (panel[0, rows:], size)
        blas.gemv((TRANSPOSED, size - rows, rows, -1.0, *beside, x[rows:], 1, 1.0, x, 1))
        blas.trsv((LOWER, TRANSPOSED, PLAIN, rows, panel, size, x, 1))
