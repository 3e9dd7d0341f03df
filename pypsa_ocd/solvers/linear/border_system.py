"""The border system (Σ S) dλ = r, summed over all pieces of all areas.

A piece meets only its neighbours in space and in time, so the system is sparse. It is factorised
front by front along a planned tree.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pypsa_ocd.solvers import threads
from pypsa_ocd.solvers.linear.fronts import DenseFront, LowRankFront, Structured, Unknowns, Update
from pypsa_ocd.solvers.linear.layout import Layout, Responses
from pypsa_ocd.solvers.linear.room import Room
from pypsa_ocd.solvers.linear.schedule import Schedule
from pypsa_ocd.solvers.linear.tree import Node, Plan, plan_fronts


class Shape:
    """The slots of all areas in one numbering: each stage's border quantities, then the links.

    `quantities` gives, by area, the numbers of its border quantities among `count`.
    """

    def __init__(
        self, layouts: Mapping[str, Layout], quantities: Mapping[str, np.ndarray], count: int
    ) -> None:
        self.layouts, self.count = layouts, count
        self.scenarios = next(iter(layouts.values())).scenarios
        stages = [False, True][: 1 + (self.scenarios > 0)]
        real_time = [stage for stage in stages for _ in range(count)]
        self.slots: dict[str, list[np.ndarray]] = {}
        for area, layout in layouts.items():
            self.slots[area] = [np.full(1, -1), np.full(1, -1)]
            for stage in stages:
                links = len(real_time) + np.arange(layout.links[stage])
                # The last entry is what a layout's -1 picks.
                self.slots[area][stage] = np.r_[quantities[area] + stage * count, links, -1]
                real_time += [stage] * len(links)
        self.real_time = np.array(real_time, bool)
        self.pieces = [
            (area, piece) for area, own in layouts.items() for piece in range(len(own.day_ahead))
        ]

    def slots_of(self, area: str, piece: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a piece's day-ahead and real-time slots, or -1, by node."""
        layout, (ahead, later) = self.layouts[area], self.slots[area]
        return ahead[layout.day_ahead[piece]], later[layout.real_time[piece]]

    def plan(self, tries: int | None = None) -> Plan:
        """Plan the factorisation."""
        slots = (np.concatenate(self.slots_of(*piece)) for piece in self.pieces)
        ranks = [self.layouts[area].rank for area, _ in self.pieces]
        held = [own[own >= 0] for own in slots]
        return plan_fronts(held, ranks, self.real_time, self.scenarios, tries)


class BorderSystem:
    """Factorises the sum of the areas' responses, and solves with it."""

    def __init__(self, shape: Shape, plan: Plan) -> None:
        self._shape = shape
        eliminated = {
            front: np.concatenate([np.zeros(0, int), *(plan.slots[g] for g in front.groups)])
            for front in plan.fronts
        }
        order = np.concatenate([np.zeros(0, int), *eliminated.values()])
        width = np.where(shape.real_time[order], shape.scenarios, 1)
        self.size = int(width.sum())
        self._first = np.full(len(order) + 1, -1)
        self._first[order] = np.cumsum(width) - width
        self._at = {
            area: self._unknowns(a[:-1], b[:-1]).flat for area, (a, b) in shape.slots.items()
        }
        slots = np.arange(shape.count)
        own = self._unknowns(slots, slots + shape.count * (shape.scenarios > 0))
        self._border = np.hstack(own.stages).T[: shape.scenarios + 1]
        self._links = {
            a: np.delete(at, shape.layouts[a].border().ravel()) for a, at in self._at.items()
        }

        self._fronts: dict[Node, DenseFront | LowRankFront] = {}
        left: dict[Node, tuple[np.ndarray, np.ndarray]] = {}
        for front in plan.fronts:
            below = [
                left.pop(child) if child.children else shape.slots_of(*shape.pieces[child.piece])
                for child in front.children
            ]
            touched = np.concatenate([slots for stages in below for slots in stages])
            left[front] = self._by_stage(np.setdiff1d(touched, np.r_[eliminated[front], -1]))
            self._fronts[front] = (DenseFront if front.dense else LowRankFront)(
                self._unknowns(*self._by_stage(eliminated[front])),
                self._unknowns(*left[front]),
                [self._unknowns(*own) for own in below],
            )
        self._room = Room(int(plan.passing))
        self._schedule = Schedule(plan)
        self._branch = np.full(self.size, -1)
        for branch, fronts in enumerate(self._schedule.branches):
            for front in fronts:
                self._branch[self._unknowns(*self._by_stage(eliminated[front])).flat] = branch

    def factorise(self, responses: Mapping[str, Responses], softness: np.ndarray) -> None:
        """Factorise, with `softness` added to the diagonal of the border quantities."""
        added = np.zeros(self.size)
        added[self._border] = softness
        floor = added.copy()
        for area, own in responses.items():
            floor[self._links[area]] = own.floor
        waiting: dict[Node, Update] = {}

        def update(child: Node) -> Update:
            if child.children:
                return waiting.pop(child)
            area, piece = self._shape.pieces[child.piece]
            own = responses[area]
            return Structured(own.day_ahead[piece], own.real_time[piece], own.low_rank[piece])

        def work(front: Node) -> None:
            updates = [update(child) for child in front.children]
            waiting[front] = self._fronts[front].factorise(updates, added, floor, self._room)

        self._schedule.upward(work)

    def solve(
        self, mismatch: np.ndarray, drifts: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return dλ by (stage, quantity), and over each area's slots."""
        rhs = np.zeros(self.size)
        rhs[self._border] = mismatch
        for area, drift in drifts.items():
            rhs[self._at[area]] += drift

        def forward(fronts: Sequence[Node], x: np.ndarray) -> np.ndarray:
            for front in fronts:
                self._fronts[front].forward(x)
            return x

        def backward(fronts: Sequence[Node]) -> None:
            for front in reversed(fronts):
                self._fronts[front].backward(x)

        # Branches meet only in the trunk, to whose right-hand side each adds its own part.
        branches, trunk = self._schedule.branches, self._schedule.trunk
        parts = threads.each(
            lambda i: forward(branches[i], rhs * (self._branch == i)), range(len(branches))
        )
        x = forward(trunk, sum(parts, rhs * (self._branch < 0)))
        backward(trunk)
        threads.each(backward, branches)
        return x[self._border], {area: x[at] for area, at in self._at.items()}

    def _by_stage(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots = slots[np.argsort(self._first[slots])]
        later = self._shape.real_time[slots]
        return slots[~later], slots[later]

    def _unknowns(self, day_ahead: np.ndarray, real_time: np.ndarray) -> Unknowns:
        first = self._first[real_time, None]
        later = first + (first >= 0) * np.arange(max(self._shape.scenarios, 1))
        return Unknowns(self._first[day_ahead, None], later)
