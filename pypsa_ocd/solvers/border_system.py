"""The border system (Σ_a S_a) dλ = r, solved through its structure.

Each S_a is block diagonal by stage, plus U_a U_aᵀ. With D = L Lᵀ the sum of the blocks, and
V = L⁻¹ U, the Woodbury identity gives

    dλ = L⁻ᵀ (I − V (I + Vᵀ V)⁻¹ Vᵀ) L⁻¹ r

so time and memory grow linearly with the number of scenarios.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve

from pypsa_ocd.solvers.dense import cholesky


class BorderSystem:
    """Factorises the sum of the areas' responses.

    Each response is (positions of the area's quantities, blocks, U). `floor` is by (stage,
    quantity), and regularises the diagonal.
    """

    def __init__(
        self, responses: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], floor: np.ndarray
    ) -> None:
        stages, size = floor.shape
        blocks = floor[..., None] * np.eye(size)
        for positions, own, _ in responses:
            blocks[:, positions[:, None], positions] += own
        self._inverse_root = _invert(cholesky(blocks))
        parts = [self._inverse_root[..., positions] @ u for positions, _, u in responses]
        low_rank = np.concatenate(parts, axis=-1)
        self._low_rank = v = low_rank.reshape(stages * size, low_rank.shape[-1])
        # With few scenarios and many units, I + V Vᵀ is the smaller of the two to factorise.
        self._is_tall = v.shape[0] > v.shape[1]
        core = v.T @ v if self._is_tall else v @ v.T
        core[np.diag_indices_from(core)] += 1
        self._core = cholesky(core)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return dλ for a right-hand side by (stage, quantity)."""
        v, core = self._low_rank, (self._core.T, False)
        x = (self._inverse_root @ rhs[..., None]).ravel()
        if self._is_tall:
            x -= v @ cho_solve(core, x @ v, check_finite=False)
        else:
            x = cho_solve(core, x, check_finite=False)
        return (x.reshape(len(rhs), 1, rhs.shape[1]) @ self._inverse_root)[:, 0]


def _invert(roots: np.ndarray) -> np.ndarray:
    """Invert triangular matrices whose rows differ in size by many orders of magnitude."""
    scale = np.linalg.norm(roots, axis=-1)
    return np.tril(np.linalg.inv(roots / scale[..., None])) / scale[:, None, :]
