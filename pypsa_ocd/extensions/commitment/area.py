"""An area's side of integer commitment. Others know its statuses only by number."""

from dataclasses import dataclass
from enum import StrEnum, auto
from itertools import chain
from zlib import crc32

import numpy as np

from pypsa_ocd.data.components import COMMITTABLE
from pypsa_ocd.engine.agent import AreaExtension
from pypsa_ocd.engine.infeasibility import check_bounds, contradicts
from pypsa_ocd.model.conventions import start_up_rows
from pypsa_ocd.model.model import MarketModel, Stage

# Of a typical price: what a unit of typical size earns for being on, to break ties in a dive.
_REWARD = 2e-4
_OFF = 1e-5  # a smaller status is not worth reporting


class StatusMode(StrEnum):
    """What becomes of the statuses that are not fixed."""

    RELAXED = auto()
    PERTURBED = "nudged"  # relaxed, with a small reward that differs from unit to unit
    INTEGER = "whole"  # a MILP solver is to keep them 0 or 1
    ROUNDED = auto()  # fixed next to the last solution


@dataclass(frozen=True)
class UnitChoices:
    """From an area: whether it has `statuses` to fix, and only `linear` costs."""

    statuses: bool
    linear: bool


@dataclass(frozen=True, eq=False)
class StatusFixings:
    """To an area: a typical power and price, and the `values` of some `entries` of its statuses."""

    power: float
    price: float
    mode: StatusMode
    entries: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class FixingResult:
    """From an area: whether its own limits still leave room."""

    possible: bool


@dataclass(frozen=True, eq=False)
class NonzeroStatuses:
    """From an area: the `entries` of its statuses that are not 0, their `units` and `values`."""

    entries: np.ndarray
    units: np.ndarray
    values: np.ndarray


class AreaCommitment(AreaExtension):
    """Holds a block's statuses by (snapshot, unit). An *entry* is a position in them, flattened.

    A unit has the label -1 in a period in which it is not in service, and then counts as off.
    """

    def open(self) -> None:
        self._order: StatusFixings | None = None
        block, stage = self.agent.built, Stage.DAY_AHEAD
        model, variant = block.market.model, block.market.model.case.variant
        units = {c: model.variables[stage, f"{c}-status"].names for c in COMMITTABLE}
        status, start, stop = (
            block.local(np.hstack([model.variables[stage, f"{c}-{attr}"][units[c]] for c in units]))
            for attr in ("status", "start_up", "shut_down")
        )
        first = np.hstack([model.constraints[stage, start_up_rows(c)][units[c]][0] for c in units])
        # With foresight, each scenario has its own statuses, and those stay relaxed.
        is_own = (status >= 0).any(axis=0) & (not (variant.held or variant.foresight))
        self._status, self._start, self._stop = (one[:, is_own] for one in (status, start, stop))
        self._before = np.where(first >= 0, -model.programme.rows.lower[first, 0], 0.0)[is_own]
        names = np.array([*chain(*units.values())], object)[is_own]
        self._tie_breaker = np.array([crc32(name.encode()) / 2**32 for name in names])

    def choices(self) -> UnitChoices:
        return UnitChoices(self._status.size > 0, not self.agent.built.programme.curvature.any())

    def fix_statuses(self, order: StatusFixings) -> FixingResult:
        """Narrow the block. If even the relaxed one contradicts itself, say where."""
        self._order = order
        self.agent.narrow()
        if order.mode == StatusMode.RELAXED:
            check_bounds(self.agent.base, self.agent.is_private)
        return FixingResult(not contradicts(self.agent.base))

    def fix(self, draft: MarketModel) -> None:
        order, status = self._order, self._status
        if order is None or not status.size:
            return
        if order.mode == StatusMode.ROUNDED:
            lower, upper = draft.programme.columns.lower, draft.programme.columns.upper
            is_fixed = lower[status, 0] == upper[status, 0]
            is_on = np.where(is_fixed, lower[status, 0], self.agent.solution.values[status, 0])
            is_on = np.where(status >= 0, is_on.round() + 0.0, 0.0)
            change = np.diff(is_on, axis=0, prepend=self._before[None].round())
            for labels, values in ((status, is_on), (self._start, change), (self._stop, -change)):
                draft.set_bounds(labels, values.clip(0), values.clip(0))
        draft.set_bounds(status.ravel()[order.entries], order.values, order.values)
        if order.mode == StatusMode.PERTURBED:  # or else equal units would share one status
            reward = _REWARD * order.power * order.price
            draft.add_costs(status, -reward * (0.5 + self._tie_breaker) * draft.weights)
        if order.mode == StatusMode.INTEGER:
            draft.integer = status[status >= 0]

    def fractions(self) -> NonzeroStatuses:
        labels = self._status.ravel()
        values = self.agent.solution.values[labels, 0].clip(0, 1) * (labels >= 0)
        entries = np.flatnonzero(values > _OFF)
        return NonzeroStatuses(entries, entries % max(self._status.shape[1], 1), values[entries])
