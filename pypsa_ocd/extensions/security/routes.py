"""The routes along which a limit's margin reaches the areas whose outages need it."""

from collections import defaultdict
from functools import cache

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree


class MarginRouter:
    """Joins areas along the ties where possible, which keeps the border system sparse."""

    def __init__(self, distances: np.ndarray) -> None:
        """Take the fewest ties between any two areas."""
        self._distances, self._tree = distances, cache(self._spanning_tree)

    def routes(self, limits: np.ndarray, is_needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the routes as (limit, area, area), and their mask by (route, snapshot).

        `is_needed` marks, by (limit, snapshot, area), where each of the `limits` is needed.
        """
        _, snapshots, areas = is_needed.shape
        found: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(snapshots, bool))
        for i, snapshot in np.argwhere(is_needed.any(axis=2)).tolist():
            limit, users = int(limits[i]), np.flatnonzero(is_needed[i, snapshot]).tolist()
            for ends in self._tree(tuple(sorted({*users, limit % areas}))):
                found[limit, *ends][snapshot] = True
        masks = np.array(list(found.values()), bool).reshape(-1, snapshots)
        return np.array(list(found), int).reshape(-1, 3), masks

    def _spanning_tree(self, areas: tuple[int, ...]) -> list[tuple[int, int]]:
        tree = minimum_spanning_tree(self._distances[np.ix_(areas, areas)]).tocoo()
        return [(areas[one], areas[other]) for one, other in zip(tree.row, tree.col, strict=True)]
