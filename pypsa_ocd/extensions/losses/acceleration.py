"""Anderson acceleration from inner products alone, so that the iterates can stay in their areas."""

import numpy as np

MEMORY = 6  # rounds
_DAMPING = 1e-4  # regularises the least-squares problem, relative to the latest squared residual


class GramAnderson:
    """Keeps the Gram matrix of the latest residuals r = g(x) − x of a fixed-point iteration."""

    def __init__(self) -> None:
        self._gram = np.zeros((0, 0))

    @property
    def residual(self) -> float:
        """The norm of the latest residual."""
        return float(np.sqrt(self._gram[-1, -1]))

    def add(self, products: np.ndarray) -> None:
        """Add a residual, by its inner products with the earlier ones and, last, with itself."""
        count = min(len(self._gram) + 1, MEMORY)
        self._gram = np.pad(self._gram, (0, 1))[-count:, -count:]
        self._gram[-1] = self._gram[:, -1] = products[-count:]

    def restart(self) -> None:
        """Forget all residuals."""
        self._gram = np.zeros((0, 0))

    def weights(self) -> np.ndarray:
        """Return the w with Σ w = 1 that minimises ‖Σ w r‖. The next iterate is Σ w g(x)."""
        gram = self._gram
        if len(gram) < 2 or not gram[-1, -1] > 0:
            return np.ones(1)
        # With the differences d = r − r_latest, this minimises ‖r_latest + Σ w d‖.
        towards = gram[:-1, -1] - gram[-1, -1]
        differences = gram[:-1, :-1] - gram[:-1, -1:] - towards
        damping = _DAMPING * gram[-1, -1] * np.eye(len(towards))
        earlier = np.linalg.lstsq(differences + damping, -towards, rcond=None)[0]
        return np.append(earlier, 1 - earlier.sum())
