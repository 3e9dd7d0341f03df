"""The memory that a market will need, from the areas' terms and before anything is built."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pypsa_ocd.areas.terms import AreaSize, AreaTerms
from pypsa_ocd.data.options import Options
from pypsa_ocd.errors import listed
from pypsa_ocd.methods.run import Method
from pypsa_ocd.optim.ipm.messages import FactorisationCost
from pypsa_ocd.optim.linalg.pieces import piece_count
from pypsa_ocd.optim.linalg.structure import SchurStructure, ShardId, ShardStructure, SlotLayout
from pypsa_ocd.optim.linalg.tree import EliminationTree
from pypsa_ocd.runtime.memory import gibibytes
from pypsa_ocd.runtime.threads import cores

# Bytes per variable: the model with Clarabel's factors or with newton's sparse ones, and the
# tables of the result. docs/limits.md has the measurements.
_CLARABEL, _NEWTON, _NEWTON_WITHOUT_SCENARIOS, _RESULT = 2500, 1100, 900, 50
_PLANNED = 12  # pieces; the border system of a longer market is scaled from so many
_QUICK = 1e10  # operations that take a fraction of a second
_SPARSE_WORK = 2e4  # the rest of a step, per variable, in operations that take as long
_RAMP_ROUNDS = 3.0  # times as many steps, if ramp rows are added once they are violated
_HOW = {
    "scenarios": "the scenarios to {:,} (Scenarios.reduce, --reduce)",
    "snapshots": "the snapshots to {:,} (snapshots=, --snapshots)",
    "window": "what is solved at once, by rolling in windows of {:,} (horizon=, --horizon)",
}


@dataclass(frozen=True, eq=False)
class ProblemSize:
    """What sets a market's memory. `quantities` numbers each area's border quantities."""

    sizes: Mapping[str, AreaSize]
    quantities: Mapping[str, np.ndarray]
    snapshots: int
    scenarios: int
    coupled: bool
    window: int | None = None
    can_roll: bool = False
    added: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: Mapping[str, AreaTerms], options: Options) -> Self:
        """Read the areas' terms. A tie has a flow, and with a flow law also a potential."""
        numbers: dict[tuple[object, int], int] = {}
        sizes, quantities = {}, {}
        for area, stated in terms.items():
            leads = {tie: facts for tie, facts in stated.ties.items() if tie[1] == facts["lead"]}
            keys = [(tie, k) for tie in leads for k in range(2 - np.isnan(leads[tie]["impedance"]))]
            quantities[area] = np.array(
                [numbers.setdefault(key, len(numbers)) for key in keys], int
            )
            sizes[area] = stated.size
        counts = len(stated.market["snapshots"]), len(stated.market["scenarios"])
        coupled = any(stated.coupled for stated in terms.values())
        can_roll = all(stated.can_roll for stated in terms.values())
        window = options.window[0] if options.window else None
        return cls(sizes, quantities, *counts, coupled, window, can_roll)

    @property
    def together(self) -> int:
        """The number of snapshots that are solved at once."""
        return min(self.snapshots, self.window or self.snapshots) if self.coupled else 1

    @property
    def variables(self) -> int:
        """The number of variables that are solved at once."""
        per_stage = sum(size.variables for size in self.sizes.values())
        return per_stage * (self.scenarios + 1) * self.together

    def with_added(self, variables: Mapping[str, float]) -> Self:
        """Count further variables by area, in each stage and snapshot. No result holds them."""
        return replace(self, added=variables)

    def bytes_of(self, variables: float) -> float:
        """Return about what so many further variables in each stage and snapshot would take."""
        return _CLARABEL * variables * (self.scenarios + 1) * self.together

    def need(self, method: Method) -> float:
        """Return the bytes that a method takes with all areas in one process."""
        results = self.variables * _RESULT * self.snapshots / self.together
        added = sum(self.added.get(area, 0) for area in self.sizes)
        solved = self.variables + added * (self.scenarios + 1) * self.together
        if not method.is_interior_point:
            return results + solved * _CLARABEL
        shards, plan, factor = self._planned()
        layouts = (shard.layout for shard in shards.values())
        numbers = sum(
            one.rank * (len(one.first_stage) * one.rank + one.positions().size) for one in layouts
        )
        dense = (numbers + plan.stored) * factor + plan.workspace_size(cores())
        each = _NEWTON if self.scenarios else _NEWTON_WITHOUT_SCENARIOS
        return results + solved * each + 8 * dense

    def is_slowed_by_ramps(self) -> bool:
        """Tell whether all ramp rows would slow `newton` more than adding them in rounds does."""
        if not any(size.ramps[0] for size in self.sizes.values()):
            return False
        sizes = {
            area: replace(size, temporal_rows=tuple(np.add(size.temporal_rows, size.ramps)))
            for area, size in self.sizes.items()
        }
        work = replace(self, sizes=sizes)._work_of_a_step()
        return work > _QUICK and work > _RAMP_ROUNDS * self._work_of_a_step()

    def misfit_on(
        self, hosts: Sequence[tuple[Sequence[str], int]], method: Method, can_cut: bool
    ) -> str | None:
        """Do as `misfit`, for hosts with their areas and free bytes.

        Where the market is cut, each host takes an equal part. Elsewhere the border system is
        left out, until it has been planned.
        """
        if len(hosts) == 1:
            return self.misfit(method, hosts[0][1])
        if can_cut and method.is_interior_point:
            found = self.misfit(method, len(hosts) * min(free for _, free in hosts))
            return found and f"on {len(hosts)} workers, {found}"
        for areas, free in ((areas, free) for areas, free in hosts if areas):
            sizes = {area: self.sizes[area] for area in areas}
            quantities = dict.fromkeys(areas, np.zeros(0, int))
            if found := replace(self, sizes=sizes, quantities=quantities).misfit(method, free):
                return f"on the worker of area {listed(areas)}, {found}"
        return None

    def misfit(self, method: Method, free: int) -> str | None:
        """If the market does not fit, say how much a method would need, and what would fit."""
        if (needed := self.need(method)) <= free:
            return None
        fits = []
        counts = {"scenarios": self.scenarios, "snapshots": self.snapshots}
        for name, given in (counts | {"window": self.together * self.can_roll}).items():

            def too_many(count: int, name: str = name) -> bool:
                return replace(self, **{name: count}).need(method) > free  # type: ignore[arg-type]

            if most := bisect_left(range(1, given), True, key=too_many):
                fits.append(_HOW[name].format(most))
        why = ", which storage, ramps or other limits couple," if self.together > 1 else ""
        advice = ", or ".join(fits) or "the size of the grid by clustering it"
        return (
            f"{self.snapshots:,} snapshots{why} and {self.scenarios:,} scenarios need about "
            f"{gibibytes(needed)}, and {gibibytes(free)} are free. Reduce {advice}"
        )

    def _work_of_a_step(self) -> float:
        _, plan, factor = self._planned()
        return plan.work * factor + _SPARSE_WORK * self.variables

    def _planned(self) -> tuple[dict[ShardId, ShardStructure], EliminationTree, float]:
        """Plan the border system of the first pieces. Also return how many times as many exist."""
        count = max(quantities.max(initial=-1) for quantities in self.quantities.values()) + 1
        linking = max(size.linking for size in self.sizes.values()) * self.together
        pieces = piece_count(self.together, self.scenarios, linking, count * self.together)
        length, span, shards = min(pieces, _PLANNED), round(self.together / pieces), {}
        for area in self.sizes:
            layout = self._layout(area, length, span)
            keys = (self.quantities[area] + count * np.arange(length * span)[:, None]).ravel()
            shards[ShardId(0, area)] = ShardStructure(layout, (keys, keys[: layout.quantities[1]]))
        return shards, SchurStructure(shards).plan(tries=1), pieces / length

    def _layout(self, area: str, length: int, span: int) -> SlotLayout:
        """Return an area's layout in pieces of `span` snapshots, each joined to the next."""
        size, count = self.sizes[area], span * len(self.quantities[area])
        later, common = int(self.scenarios > 0), size.capacities * (length > 1)
        time, slots = np.arange(length)[:, None], []
        rows = size.temporal_rows[0], size.temporal_rows[1] * later
        for each in rows:
            ahead = np.where(time < length - 1, count * length + time * each + np.arange(each), -1)
            slots.append(np.c_[time * count + np.arange(count), ahead, np.roll(ahead, 1, axis=0)])
        shared = count * length, count * length * later
        temporal = rows[0] * (length - 1) + common, rows[1] * (length - 1)
        capacities = shared[0] + temporal[0] - common + np.arange(common)
        first = np.c_[slots[0], np.tile(capacities, (length, 1))]
        second, rank = slots[1] if later else slots[1][:, :0], size.linking * span * later
        return SlotLayout(shared, temporal, first, second, rank, self.scenarios, common)


class TooLargeError(Exception):
    """The border system of `newton` turned out too large, once the market was built."""


def admission(operations: float, free_bytes: Callable[[], list[int]]) -> Callable[..., None]:
    """Return what refuses a border system beyond a host's memory, or beyond so many operations."""

    def admit(plans: Sequence[FactorisationCost]) -> None:
        subject, where = "The border system of 'newton' would", " on a worker" * (len(plans) > 1)
        for plan, free in zip(plans, free_bytes(), strict=True):
            if plan.memory > free:
                needed, left = gibibytes(plan.memory), gibibytes(free)
                raise TooLargeError(f"{subject} need {needed}{where}, and {left} are free")
        if plans[0].work > max(operations, _QUICK):
            raise TooLargeError(f"{subject} take {plans[0].work:.0e} operations a step")

    return admit
