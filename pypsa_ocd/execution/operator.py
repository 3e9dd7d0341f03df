"""An area at work: it builds its market, serves a method, and keeps its results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pypsa_ocd.areas.files import read_area
from pypsa_ocd.areas.terms import Terms
from pypsa_ocd.execution.recasting import Form, can_gain_without_end, recast
from pypsa_ocd.execution.shortfall import (
    Shortfall,
    Windfalls,
    check_bounds,
    find_shortfalls,
    find_windfalls,
)
from pypsa_ocd.execution.workshop import Workshop
from pypsa_ocd.inputs.big_m import Magnitudes, magnitudes
from pypsa_ocd.inputs.case import Case
from pypsa_ocd.methods.border import Declaration
from pypsa_ocd.methods.team import Ask, Side
from pypsa_ocd.results.assembly import assemble
from pypsa_ocd.results.outcome import Outcome
from pypsa_ocd.results.summary import Account, Record, draw_account
from pypsa_ocd.solvers.scales import Scales

RESULT_FILE = "result.nc"
Sources = Mapping[str, Case | Path]


@dataclass(frozen=True)
class Plan:
    """To an area: whether anything couples the snapshots, and any big-M by component."""

    coupled: bool
    big_m: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Origin:
    """To an area: its equal share of each border quantity's total."""

    origin: np.ndarray


@dataclass(frozen=True)
class Recast:
    """To an area: which form of its market to hold, and a typical power."""

    form: Form
    power: float


@dataclass(frozen=True)
class Prospects:
    """From an area: whether any variable earns money and has no bound."""

    exist: bool


@dataclass(frozen=True)
class Settle:
    """To an area: whether its latest iterate is the result, or else the one that it kept."""

    latest: bool


@dataclass(frozen=True)
class Diagnose:
    """To an area: which iterate of the recast market to read, and the least MW that count."""

    latest: bool
    threshold: float


class Operator:
    """Stands for an area, or for the whole grid.

    Given a folder, it opens it itself, and tells nobody the names of what lies inside the area.
    """

    def __init__(self, area: str, source: Workshop | Path) -> None:
        self._area, self._source = area, source
        self._discreet = isinstance(source, Path)
        self._workshop = Workshop(read_area(source, area)) if isinstance(source, Path) else source

    def introduce(self, _: Ask) -> Terms:
        return self._workshop.terms[self._area]

    def disclose(self, _: Ask) -> Magnitudes:
        return magnitudes(self._workshop.case, self._area)

    def declare(self, plan: Plan) -> Declaration:
        """Go on to the next block of snapshots, and list what it shares."""
        self._block = self._workshop.next_block(self._area, plan.coupled, plan.big_m)
        self._subproblem = self._own = self._block.subproblem
        check_bounds(self._workshop.model, self._block, self._discreet)
        return self._block.declaration

    def count_from(self, order: Origin) -> None:
        self._subproblem = self._own = self._block.subproblem.counted_from(order.origin)

    def recast(self, order: Recast) -> Declaration:
        """Hold another form of the block's market."""
        self._subproblem = own = recast(self._own, order.form, order.power)
        scales = Scales.of(own.programme, own.balances)
        return replace(self._block.declaration, scales=replace(scales, demand=order.power))

    def open(self, side: type[Side]) -> None:
        self.close(Ask())
        self.side = side(self._subproblem)

    def close(self, _: Ask) -> None:
        """Free the side's memory."""
        vars(self).pop("side", None)

    def settle(self, settle: Settle) -> None:
        """Take the side's solution as the block's."""
        self._workshop.accept(self._block, self.side.solution(settle.latest))
        self.close(Ask())

    def shortfalls(self, order: Diagnose) -> list[Shortfall]:
        """Report what the relaxed market broke."""
        values, model = self.side.solution(order.latest).values, self._workshop.model
        return find_shortfalls(model, self._block, values, order.threshold, self._discreet)

    def prospects(self, _: Ask) -> Prospects:
        return Prospects(can_gain_without_end(self._own.programme))

    def windfalls(self, order: Diagnose) -> Windfalls:
        """Report what earns money along the direction that was found."""
        values, model = self.side.solution(order.latest).values, self._workshop.model
        return find_windfalls(model, self._block, values, order.threshold, self._discreet)

    def hand_over(self, _: Ask) -> list[Outcome]:
        """Return its workshop's results, to a caller who holds the whole network anyway."""
        return self._workshop.hand_over()

    def file(self, record: Record) -> Account:
        """Write all results into the area's folder, and return only costs and tie ends."""
        assert isinstance(self._source, Path)
        case, (outcome,) = self._workshop.case, self._workshop.hand_over()
        assemble(case, outcome, record.at(case.network.snapshots)).save(self._source / RESULT_FILE)
        return draw_account(case, outcome)


def operators(sources: Sources) -> dict[str, Operator]:
    """Return an operator per area. Those that are given the same case share a workshop."""
    cases = {source for source in sources.values() if isinstance(source, Case)}
    workshops: dict[Case | Path, Workshop] = {case: Workshop(case) for case in cases}
    return {
        area: Operator(area, source if isinstance(source, Path) else workshops[source])
        for area, source in sources.items()
    }
