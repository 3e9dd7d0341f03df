"""Room for the matrices that pass from front to front.

Fresh memory costs more than the arithmetic done in it, since the system must find and clear each
page. So one buffer serves all fronts in all iterations.
"""

from bisect import insort
from threading import Lock

import numpy as np


class Workspace:
    """Hands out the first gap of its buffer that is large enough, or else fresh memory."""

    def __init__(self, size: int) -> None:
        self._buffer, self._lock = np.empty(size), Lock()
        self._taken = [(size, size, 0)]  # (start, end, the array's id), in order

    def take(self, rows: int, columns: int) -> np.ndarray:
        """Return a matrix of arbitrary numbers."""
        size, start = rows * columns, 0
        with self._lock:
            for first, last, _ in self._taken:
                if 0 < size <= first - start:
                    matrix = self._buffer[start : start + size].reshape(rows, columns)
                    insort(self._taken, (start, start + size, id(matrix)))
                    return matrix
                start = last
        return np.empty((rows, columns))

    def give(self, matrix: np.ndarray) -> None:
        """Take a matrix back."""
        with self._lock:
            self._taken = [own for own in self._taken if own[2] != id(matrix)]
