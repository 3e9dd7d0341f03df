"""The whole grid as the exchange sees it: the areas' Ward equivalents, joined at their ties."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.sparse.linalg import splu

from pypsa_ocd.extensions.security.messages import (
    OuterConnectivity,
    TerminalInjections,
    TerminalPotentials,
    WardEquivalent,
)

LEVEL = -1  # in place of a control's number: the common voltage of a DC grid


class ReducedGrid:
    """Numbers all terminals; areas share those at the ends of their ties."""

    def __init__(self, outlines: Mapping[str, WardEquivalent]) -> None:
        self._outlines, self._at = outlines, {}
        numbers: dict[object, int] = {}
        for area, own in outlines.items():
            unnamed = ((area, i) for i in range(len(own.ends), len(own.volts)))
            keys = (*own.ends, *unnamed)
            self._at[area] = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
        self._count = len(numbers)

    def surroundings(self) -> dict[str, OuterConnectivity]:
        """Tell each area which of its terminals the other areas connect."""
        found = {}
        for area, at in self._at.items():
            others = [other for other in self._at if other != area]
            groups = [self._groups(others, level)[at] for level in (0, 1)]
            found[area] = OuterConnectivity(np.array([np.unique_inverse(own)[1] for own in groups]))
        return found

    def terminal_potentials(
        self, impacts: Mapping[str, TerminalInjections]
    ) -> dict[str, TerminalPotentials]:
        """Find the potentials that each source causes, with one terminal of each grid at 0."""
        island, areas = self._groups(self._at, 0), tuple(self._at)
        counts = [
            (own.injections.shape[1] - len(own.controls), len(own.controls))
            for own in impacts.values()
        ]
        first = np.cumsum([(0, 0), *counts], axis=0)
        outages, controls = first[-1]
        fed, volts = (
            np.zeros((self._count, outages + controls)),
            np.zeros(island.max(initial=-1) + 1),
        )
        for (area, at), start, end in zip(self._at.items(), first, first[1:], strict=False):
            sources = np.r_[start[0] : end[0], outages + start[1] : outages + end[1]]
            fed[np.ix_(at, sources)] = impacts[area].injections
            np.maximum.at(volts, island[at], self._outlines[area].volts)
        levels = ((island[:, None] == np.arange(len(volts))) * volts)[:, volts > 0]
        potentials = np.c_[self._potentials(fed, island), levels]
        imbalance = np.zeros((len(volts), potentials.shape[1]))
        np.add.at(imbalance[:, : fed.shape[1]], island, fed)
        imbalance = imbalance.round()  # a transfer moves one MW, and nothing else moves any
        owners = [(i, own) for i, area in enumerate(areas) for own in impacts[area].controls]
        numbered = np.array([*owners, *[(0, LEVEL)] * levels.shape[1]], int).reshape(-1, 2)
        found = {}
        for (area, at), start, end in zip(self._at.items(), first, first[1:], strict=False):
            own = imbalance[:, np.r_[start[0] : end[0], outages : imbalance.shape[1]]]
            own = own[own.any(axis=1)]
            found[area] = TerminalPotentials(
                areas, potentials[at], int(outages), numbered, tuple(start), own
            )
        return found

    def distances(self) -> np.ndarray:
        """Return the fewest ties between any two areas."""
        holds = np.zeros((len(self._at), self._count))
        for row, at in zip(holds, self._at.values(), strict=True):
            row[at] = 1
        return shortest_path(holds @ holds.T, unweighted=True).clip(max=len(holds))

    def _potentials(self, fed: np.ndarray, island: np.ndarray) -> np.ndarray:
        ward = sparse.lil_array((self._count, self._count))
        for area, at in self._at.items():
            ward[np.ix_(at, at)] += sparse.lil_array(self._outlines[area].ward)
        free = np.setdiff1d(np.arange(self._count), np.unique(island, return_index=True)[1])
        potentials = np.zeros(fed.shape)
        if len(free):
            potentials[free] = splu(ward.tocsc()[free][:, free]).solve(fed[free])
        return potentials

    def _groups(self, areas: Iterable[str], level: int) -> np.ndarray:
        pairs = [np.zeros((2, 0), int)]
        for area in areas:
            at, groups = self._at[area], self._outlines[area].groups[level]
            _, first, group = np.unique(groups, return_index=True, return_inverse=True)
            pairs.append(np.array([at, at[first[group]]]))
        ends = np.hstack(pairs)
        graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (self._count,) * 2)
        return connected_components(graph, directed=False)[1]
