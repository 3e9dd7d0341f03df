"""The paper's form of OCD: each area answers its neighbours' potentials, flows and duals.

The exchange only passes those on, and watches for convergence. Each area works out its own terms,
in `interface.py`.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.ocd.area import OcdArea
from pypsa_ocd.methods.ocd.form import OcdForm, RoundResult
from pypsa_ocd.methods.ocd.interface import Interface, PaperSettings
from pypsa_ocd.methods.ocd.proximal import ProximalTerm
from pypsa_ocd.methods.ocd.tie_values import InterfaceLayout, TieCoordinates, TieValues
from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.runtime.groups import Group


@dataclass(frozen=True, eq=False)
class Neighbours:
    """To an area, once: its `interfaces`, and the `settings` that all areas use."""

    interfaces: tuple[InterfaceLayout, ...]
    settings: PaperSettings


@dataclass(frozen=True, eq=False)
class NeighbourValues:
    """To an area: on each of its `interfaces`, the other areas' latest values, if they have any.

    `keep` marks its previous solution as the best so far.
    """

    interfaces: tuple[tuple[TieValues | None, ...], ...]
    keep: bool


@dataclass(frozen=True, eq=False)
class OwnValues:
    """From an area: its values on each of its `interfaces`, and its own `cost`."""

    interfaces: tuple[TieValues, ...]
    cost: float
    termination: Termination


class PaperArea(OcdArea):
    """An area that sets its own terms."""

    def learn_neighbours(self, given: Neighbours) -> None:
        self._interfaces = [Interface(layout, given.settings) for layout in given.interfaces]

    def answer_neighbours(self, received: NeighbourValues) -> OwnValues:
        """Solve the market at the neighbours' values and duals."""
        found = self.solve_proximal(self._joint_term(received))
        sent = (one.answer(found.values[:, one.layout.positions]) for one in self._interfaces)
        return OwnValues(tuple(sent), found.cost, found.termination)

    def state(self) -> Any:
        return super().state(), copy.deepcopy(self._interfaces)

    def resume(self, state: Any) -> None:
        super().resume(state[0])
        self._interfaces = copy.deepcopy(state[1])

    def _joint_term(self, received: NeighbourValues) -> ProximalTerm:
        """Put the interfaces' terms side by side, padded to the widest block."""
        stages = 1 + self._market.programme.scenarios
        width = max((one.penalty.groups.shape[1] for one in self._interfaces), default=0)
        target = np.zeros((stages, len(self._market.coupled)))
        groups, penalty = [np.zeros((0, width), int)], [np.zeros((stages, 0, width, width))]
        for interface, values in zip(self._interfaces, received.interfaces, strict=True):
            at, members = interface.layout.positions, interface.penalty.groups
            target[:, at], blocks = interface.term(values)
            padding = 0, width - members.shape[1]
            groups.append(np.pad(np.append(at, -1)[members], ((0, 0), padding), constant_values=-1))
            penalty.append(np.pad(blocks, ((0, 0), (0, 0), padding, padding)))
        return ProximalTerm(target, np.vstack(groups), np.hstack(penalty), received.keep)


class PaperForm(OcdForm):
    """Keeps what each area last sent, by the area and the areas of the interface."""

    area_class = PaperArea
    step = staticmethod(PaperArea.answer_neighbours)

    def __init__(self, border: Border, settings: PaperSettings) -> None:
        self._border, self._settings = border, settings
        self._layouts = {area: _find_interfaces(border, area) for area in border.declarations}
        self._coordinates = {
            layout: TieCoordinates(layout) for own in self._layouts.values() for layout in own
        }
        self._sent: dict[tuple[str, tuple[str, ...]], TieValues] = {}

    def start(self, workers: Group) -> None:
        given = {area: Neighbours(own, self._settings) for area, own in self._layouts.items()}
        workers.call(PaperArea.learn_neighbours, given)

    def terms(self, area: str, keep: bool) -> NeighbourValues:
        interfaces = (
            tuple(self._sent.get((other, layout.areas)) for other in layout.areas if other != area)
            for layout in self._layouts[area]
        )
        return NeighbourValues(tuple(interfaces), keep)

    def receive(self, replies: Mapping[str, OwnValues], pass_on: bool) -> None:
        for area, reply in replies.items():
            for layout, sent in zip(self._layouts[area], reply.interfaces, strict=True):
                self._sent[area, layout.areas] = sent

    def close_round(self) -> RoundResult:
        """Report the mean of the areas' duals as the price. No area is told it."""
        border, values, duals = self._border, {}, {}
        for area, at in border.positions.items():
            point = np.zeros((2, border.shape[0], len(at)))
            for layout in self._layouts[area]:
                sent = self._sent[area, layout.areas]
                point[..., layout.positions] = self._coordinates[layout].decode(sent, layout.own)
            values[area], duals[area] = point[0] * border.unit[at], point[1]
        mean, deviation = border.add_up(duals) / border.sharers, np.zeros(border.shape)
        for area, at in border.positions.items():
            deviation[:, at] = np.maximum(deviation[:, at], np.abs(duals[area] - mean[:, at]))
        return RoundResult(values, -mean, deviation)


def _find_interfaces(border: Border, area: str) -> tuple[InterfaceLayout, ...]:
    """Sort an area's quantities by the areas that share them."""
    declared = border.declarations[area]
    at = border.positions[area]
    names = sorted(border.positions)
    is_shared = np.array([np.isin(at, border.positions[name]) for name in names])
    by_areas: dict[tuple[str, ...], list[int]] = {}
    for i, marks in enumerate(is_shared.T):
        by_areas.setdefault(tuple(names[j] for j in np.flatnonzero(marks)), []).append(i)
    return tuple(
        InterfaceLayout(
            areas,
            areas.index(area),
            np.array(own),
            tuple(declared.quantities[i] for i in own),
            declared.owned[own],
            border.unit[at[own]],
            border.weight[:, at[own]],
            border.rating[at[own]],
        )
        for areas, own in by_areas.items()
    )
