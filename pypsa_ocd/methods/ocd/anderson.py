"""Anderson acceleration: mixing recent iterates so that their residuals cancel."""

from collections import deque
from collections.abc import Callable

import numpy as np

Measure = Callable[[np.ndarray], np.ndarray]
_MEMORY = 12  # steps
_MAX_STEP = 20  # residual norms; where residuals hardly change, the step would be unbounded
_DAMPING = 1e-4  # regularises the least-squares problem, relative to its trace


class Anderson:
    """Keeps recent iterates. It recomputes their residuals each time, so the norm may change."""

    def __init__(self, residual: Measure, position: Measure) -> None:
        self._residual, self._position = residual, position
        self._points: deque[np.ndarray] = deque(maxlen=_MEMORY + 1)

    def remember(self, point: np.ndarray) -> None:
        """Add an iterate; if its residual has grown, forget all earlier ones."""
        if len(self._points) > 1:
            now, before = (np.linalg.norm(self._residual(p)) for p in (point, self._points[-1]))
            if now > before:
                self._points.clear()
        self._points.append(point)

    def mix(self) -> np.ndarray:
        """Return the affine combination of the iterates with the least residual."""
        residuals = np.array([self._residual(point).ravel() for point in self._points])
        changes = np.diff(residuals, axis=0)
        gram = changes @ changes.T
        if not np.trace(gram) > 0:
            return self._points[-1]
        gram += _DAMPING * np.trace(gram) * np.eye(len(gram))
        weights = np.linalg.solve(gram, changes @ residuals[-1])
        step = np.tensordot(weights, np.diff(self._points, axis=0), axes=1)
        length = np.linalg.norm(self._position(step))
        allowed = _MAX_STEP * np.linalg.norm(residuals[-1])
        return self._points[-1] - step * (allowed / length if length > allowed else 1.0)
