"""The grid as the coordinator sees it: the areas' Ward equivalents, joined at their ties."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.sparse.linalg import splu

from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.security import messages

VOLTAGE_LEVEL = -1  # in place of a control's element number: the common voltage of a DC grid


class ReducedGrid:
    """Has a node for each terminal. Neighbours share the nodes at the ends of their ties."""

    def __init__(self, equivalents: Mapping[str, messages.WardEquivalent]) -> None:
        self._equivalents, self._nodes = equivalents, {}
        known: dict[object, int] = {}
        for area, equivalent in equivalents.items():
            unnamed = ((area, i) for i in range(len(equivalent.ends), len(equivalent.volts)))
            keys = (*equivalent.ends, *unnamed)
            self._nodes[area] = np.array([known.setdefault(key, len(known)) for key in keys], int)
        self._count = len(known)

    def outer_connectivity(self) -> dict[str, messages.OuterConnectivity]:
        """Tell each area which of its terminals the other areas connect."""
        found = {}
        for area, nodes in self._nodes.items():
            others = [other for other in self._nodes if other != area]
            islands = (self._islands(others, with_links)[nodes] for with_links in (False, True))
            renumbered = np.array([np.unique_inverse(labels)[1] for labels in islands])
            found[area] = messages.OuterConnectivity(renumbered)
        return found

    def terminal_potentials(
        self, sources: Mapping[str, messages.TerminalInjections]
    ) -> dict[str, messages.TerminalPotentials]:
        """Solve B θ = injections for each source, with θ = 0 at one node of each island."""
        island, areas = self._islands(self._nodes, with_links=False), tuple(self._nodes)
        counts = [
            (part.injections.shape[1] - len(part.controls), len(part.controls))
            for part in sources.values()
        ]
        first = np.cumsum([(0, 0), *counts], axis=0)  # each area's first outage and first control
        outages, controls = first[-1]
        injections = np.zeros((self._count, outages + controls))
        volts = np.zeros(island.max(initial=-1) + 1)
        for (area, nodes), start, end in zip(self._nodes.items(), first, first[1:], strict=False):
            columns = np.r_[start[0] : end[0], outages + start[1] : outages + end[1]]
            injections[np.ix_(nodes, columns)] = sources[area].injections
            np.maximum.at(volts, island[nodes], self._equivalents[area].volts)

        # An island with voltage limits gets one more control, which raises all its potentials.
        levels = ((island[:, None] == np.arange(len(volts))) * volts)[:, volts > 0]
        potentials = np.c_[self._solve(injections, island), levels]
        imbalance = np.zeros((len(volts), potentials.shape[1]))
        np.add.at(imbalance[:, : injections.shape[1]], island, injections)
        imbalance = imbalance.round()  # ±1 MW for a Link between two islands, and else 0
        owners = [(i, number) for i, area in enumerate(areas) for number in sources[area].controls]
        numbered = np.array([*owners, *[(0, VOLTAGE_LEVEL)] * levels.shape[1]], int).reshape(-1, 2)
        found = {}
        for (area, nodes), start, end in zip(self._nodes.items(), first, first[1:], strict=False):
            part = imbalance[:, np.r_[start[0] : end[0], outages : imbalance.shape[1]]]
            part = part[part.any(axis=1)]
            found[area] = messages.TerminalPotentials(
                areas, potentials[nodes], int(outages), numbered, tuple(start), part
            )
        return found

    def distances(self) -> np.ndarray:
        """Return the fewest ties between any two areas."""
        has_node = np.zeros((len(self._nodes), self._count))
        for row, nodes in zip(has_node, self._nodes.values(), strict=True):
            row[nodes] = 1
        return shortest_path(has_node @ has_node.T, unweighted=True).clip(max=len(has_node))

    def _solve(self, injections: np.ndarray, island: np.ndarray) -> np.ndarray:
        ward = sparse.lil_array((self._count, self._count))
        for area, nodes in self._nodes.items():
            ward[np.ix_(nodes, nodes)] += sparse.lil_array(self._equivalents[area].ward)
        free = np.setdiff1d(np.arange(self._count), np.unique(island, return_index=True)[1])
        potentials = np.zeros(injections.shape)
        if not len(free):
            return potentials
        try:
            potentials[free] = splu(ward.tocsc()[free][:, free]).solve(injections[free])
        except RuntimeError:
            raise InputError(
                "The grid has no unique power flow, which security needs: the impedances around "
                "a loop add up to zero. Check the branches with a negative x."
            ) from None
        return potentials

    def _islands(self, areas: Iterable[str], with_links: bool) -> np.ndarray:
        """Label each node with its island, counting only the branches of some areas."""
        edges = [np.zeros((2, 0), int)]
        for area in areas:
            nodes, groups = self._nodes[area], self._equivalents[area].groups[int(with_links)]
            _, first, group = np.unique(groups, return_index=True, return_inverse=True)
            edges.append(np.array([nodes, nodes[first[group]]]))
        ends = np.hstack(edges)
        graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (self._count,) * 2)
        return connected_components(graph, directed=False)[1]
