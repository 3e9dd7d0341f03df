"""Cholesky factors of dense matrices that rounding may have left slightly indefinite."""

import numpy as np

_NUDGES = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Factorise a lower triangle, or a stack of them, raising the diagonal as little as needed.

    Iterative refinement later makes up for the change.
    """
    index = np.arange(matrix.shape[-1])
    diagonal = np.abs(matrix[..., index, index])
    for nudge in _NUDGES:
        matrix[..., index, index] = diagonal * (1 + nudge)
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            if matrix.ndim > 2:
                return np.stack([cholesky(single) for single in matrix])
    raise np.linalg.LinAlgError("The matrix is far from positive definite.")
