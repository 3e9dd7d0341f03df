"""What is fixed in a block between its clearings: whole statuses, and day-ahead losses."""

from dataclasses import dataclass, field
from enum import StrEnum, auto

import numpy as np

from pypsa_ocd.engine.blocks import MarketBlock
from pypsa_ocd.extensions.commitment.variables import CommitmentVariables
from pypsa_ocd.extensions.losses.rows import loss_variables
from pypsa_ocd.model.model import Stage

# Of a typical price: what a loss costs beyond its energy, so that it stays on its curve where
# energy is free; and what a unit of typical size earns for being on, while statuses are sought.
_ON_LOSSES, _NUDGE = 1e-5, 2e-4
_OFF = 1e-5  # a smaller status is not worth reporting


class StatusMode(StrEnum):
    """What becomes of the statuses that are not named."""

    RELAXED = auto()
    NUDGED = auto()
    WHOLE = auto()  # a solver is to keep them whole
    ROUNDED = auto()  # they are fixed next to the last solution


@dataclass(frozen=True)
class Choices:
    """From an area: whether it has `statuses` or `losses` to fix, and only `linear` costs."""

    statuses: bool
    losses: bool
    linear: bool


@dataclass(frozen=True, eq=False)
class StatusFixings:
    """To an area: a typical power and price, and the `values` of some `entries` of its statuses."""

    power: float
    price: float
    aim: StatusMode = StatusMode.RELAXED
    entries: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))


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


class Chooser:
    """Makes variants of a block as it was `built`."""

    def __init__(self, built: MarketBlock) -> None:
        self._built, model = built, built.market.model
        design, rules = model.case.design, model.case.rules
        some = slice(built.snapshots.start, built.snapshots.stop)
        self._losses = [built.local(loss_variables(model, stage)[some]) for stage in model.stages]
        self._expected: np.ndarray | float = 0.0
        self._statuses = None
        # With foresight, each scenario has its own statuses, and those stay relaxed.
        if rules.commitment == "integer" and not (design.held or design.foresight):
            self._statuses = CommitmentVariables(model, built.local)
        self.choices = Choices(
            self._statuses is not None and self._statuses.status.size > 0,
            Stage.REAL_TIME in model.stages
            and not design.held
            and (self._losses[0] >= 0).any().item(),
            not built.programme.curvature.any(),
        )

    def learn_losses(self, found: np.ndarray) -> None:
        """From now on, hold each day-ahead loss at what a solution expects in real time."""
        expected = found[self._losses[-1]] @ self._built.programme.probabilities
        self._expected = expected.clip(min=0)

    def fix(self, order: StatusFixings, found: np.ndarray | None) -> MarketBlock:
        """Return the block with what has been chosen, given the last solution."""
        draft, statuses, whole = self._built.draft(), self._statuses, np.zeros(0, int)
        draft.add_costs(self._losses[-1], _ON_LOSSES * order.price * draft.weights)
        if self.choices.losses:
            draft.set_bounds(self._losses[0], self._expected, self._expected)
        if statuses and order.aim == StatusMode.ROUNDED:
            assert found is not None
            statuses.round_all(draft, found)
        elif statuses:
            statuses.fix(draft, order.entries, order.values)
            statuses.nudge(
                draft, _NUDGE * order.power * order.price * (order.aim == StatusMode.NUDGED)
            )
            whole = statuses.status.ravel() if order.aim == StatusMode.WHOLE else whole
        return self._built.narrowed(draft.programme, whole)

    def fractions(self, found: np.ndarray) -> NonzeroStatuses:
        """List the statuses of a solution that are not 0."""
        status = self._statuses.status if self._statuses else np.zeros((0, 1), int)
        values = found[status.ravel(), 0].clip(0, 1)
        entries = np.flatnonzero(values > _OFF)
        return NonzeroStatuses(entries, entries % max(status.shape[1], 1), values[entries])
