"""One host's part of `newton`: the steps of some areas, and its share of the border system.

Stations send each other matrices and vectors. What they tell the caller are scalars, and once in
each iteration the ties' figures for the history.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pypsa_ocd.optim.ipm.block import IpmBlock
from pypsa_ocd.optim.ipm.coupling import CouplingRows, describe_rows
from pypsa_ocd.optim.ipm.messages import (
    BarrierTarget,
    CorrectorWeight,
    DirectionQuality,
    DualStep,
    FactorisationCost,
    RankResiduals,
    RankSetup,
    ReducedRhs,
    ReducedSystem,
    Regularisation,
    ResidualNorms,
    Residuals,
    StartScales,
    StepLengths,
)
from pypsa_ocd.optim.ipm.shards import BlockSplitter, Shard
from pypsa_ocd.optim.linalg.schur_system import SchurSystem
from pypsa_ocd.optim.linalg.structure import SchurStructure, ShardId
from pypsa_ocd.optim.problem import SolutionRequest
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.groups import LocalGroup
from pypsa_ocd.runtime.host import HostContext


class IpmRank:
    """Its direction is a step of the `prices`, and the mismatch that would still be `missing`."""

    def __init__(self, host: HostContext, setting: RankSetup) -> None:
        self._comm = comm = host.comm
        self._is_cut = setting.split is not None
        self._divisions = {
            a: BlockSplitter(a, own.block, setting) for a, own in host.objects.items()
        }

        def divide(area: str) -> dict[int, Shard]:
            return self._divisions[area].shards(comm.rank, comm.size)

        areas = list(self._divisions)
        given = self._hand_out("shards", dict(zip(areas, threads.each(divide, areas), strict=True)))
        self._homes = {area: home for area, by_home in sorted(given.items()) for home in by_home}
        shards = {area: given[area][home] for area, home in self._homes.items()}
        self._facts = {area: describe_rows(own) for area, own in shards.items()}
        sides = threads.each(IpmBlock, list(shards.values()))
        self._areas = LocalGroup(dict(zip(shards, sides, strict=True)), log=host.log)

    def plan(self) -> FactorisationCost:
        """Plan the border system. Every station comes to the same plan."""
        comm, own = self._comm, self._areas.call(IpmBlock.footprint)
        every = comm.allgather("structures", own)
        self._shape = SchurStructure(
            {ShardId(place, a): one for place, some in enumerate(every) for a, one in some.items()}
        )
        self._plan = self._shape.plan()
        here = self._plan.at(comm.rank)
        return FactorisationCost(self._plan.work, 8 * (here.stored + here.passing(threads.cores())))

    def start(self, scales: StartScales) -> RankResiduals:
        """Build what was planned, and have the areas start."""
        self._system = SchurSystem(self._shape, self._plan, self._comm)
        self._rows = rows = CouplingRows(self._system.shared, self._facts, self._comm)
        self._power = scales.power
        self._compliance = scales.power / scales.price * rows.unit / rows.share
        self._multipliers = np.zeros(len(rows.unit))
        standings = self._areas.call(IpmBlock.start, scales)
        if any(own.has_guess for own in self._areas.objects.values()):
            proposed = self._areas.call(IpmBlock.propose)
            terms = {
                a: np.c_[own.entries, np.ones(len(own.entries))] for a, own in proposed.items()
            }
            self._multipliers = np.divide(*rows.add_up(terms, 2, "prices")())
            agreed = {a: DualStep(own) for a, own in rows.share_out(self._multipliers).items()}
            standings = self._areas.call(IpmBlock.warm_up, agreed)
        return self._position(standings)

    def predict(self, order: Regularisation) -> DirectionQuality:
        """Factorise, and find the predictor."""
        responses = self._areas.call(IpmBlock.respond, order)
        self._softness = order.dual * self._compliance
        self._system.factorise(responses, self._spread(self._softness))
        self._prices, self._missing = 0 * self._multipliers, self._mismatch
        return self._improve(responses)

    def correct(self, target: BarrierTarget) -> DirectionQuality:
        """Find the corrector."""
        self._prices, self._missing = 0 * self._multipliers, self._mismatch
        return self._improve(self._areas.call(IpmBlock.correct, target))

    def recentre(self, target: BarrierTarget) -> DirectionQuality:
        """Add a centrality correction."""
        self._before = self._prices, self._missing
        return self._improve(self._areas.call(IpmBlock.recentre, target))

    def refine(self) -> DirectionQuality:
        """Add what the direction still misses."""
        return self._improve(self._areas.call(IpmBlock.refine))

    def blend(self, order: CorrectorWeight) -> None:
        """Keep only a share of the last centrality correction."""
        self._areas.call(IpmBlock.blend, order)
        self._prices, self._missing = (
            old + order.share * (new - old) if order.share else old
            for old, new in zip(self._before, (self._prices, self._missing), strict=True)
        )

    def move(self, move: StepLengths) -> RankResiduals:
        """Step along the direction."""
        self._multipliers = self._multipliers + move.dual * self._prices
        return self._position(self._areas.call(IpmBlock.move, move))

    def solutions(self, request: SolutionRequest) -> dict[str, Solution]:
        found = {
            a: {self._homes[a]: own.solution(request.latest)}
            for a, own in self._areas.objects.items()
        }
        parts = self._hand_out("solutions", found)
        return {area: own.join(parts.pop(area)) for area, own in self._divisions.items()}

    def state(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self._multipliers, {area: own.state() for area, own in self._areas.objects.items()}

    def resume(self, state: tuple[np.ndarray, dict[str, Any]]) -> None:
        self._multipliers, areas = state
        self._position(self._areas.call(IpmBlock.resume, areas))

    def _hand_out(
        self, tag: str, parts: Mapping[str, Mapping[int, Any]]
    ) -> dict[str, dict[int, Any]]:
        """Send things by area and place, and return those for this place by area and sender."""
        comm = self._comm
        found: dict[str, dict[int, Any]] = {}
        letters = {
            place: {area: own[place] for area, own in parts.items() if place in own}
            for place in (range(comm.size) if self._is_cut else [comm.rank])
        }
        for sender, letter in comm.swap(tag, letters).items():
            for area, part in letter.items():
                found.setdefault(area, {})[sender] = part
        return found

    def _improve(self, drifts: Mapping[str, ReducedRhs | ReducedSystem]) -> DirectionQuality:
        """Solve the border system once, and have the areas add what follows to their direction."""
        x = self._spread(self._missing)
        steps = self._system.solve(x, {area: own.drift for area, own in drifts.items()})
        replies = self._areas.call(IpmBlock.solve, {a: DualStep(own) for a, own in steps.items()})
        total = self._rows.add_up({area: own.entries for area, own in replies.items()}, 1)
        courses = self._areas.call(IpmBlock.gauge)
        (change,) = total()
        prices = x[self._rows.unknowns]
        self._prices, self._missing = self._prices + prices, self._mismatch + change
        soft = self._softness * prices
        causes = 0.0, self._relative(soft), self._relative(self._missing - soft)
        own = DirectionQuality(
            (np.inf,), (np.inf,), (0.0,) * 3, self._relative(self._missing), causes
        )
        return DirectionQuality.joined([own, *courses.values()])

    def _position(self, standings: Mapping[str, Residuals]) -> RankResiduals:
        rows = self._rows
        terms = {area: np.c_[own.values, np.abs(own.values)] for area, own in standings.items()}
        self._mismatch, sizes = rows.add_up(terms, 2)()
        self._size = self._power + sizes
        worth = (self._multipliers * self._mismatch * rows.unit)[rows.owns]
        leak = worth.sum(), 0.0, np.abs(worth).sum()
        own = ResidualNorms(0.0, self._relative(self._mismatch), 0.0, 0.0, leak, 0.0)
        shown = rows.owns & (rows.entry >= 0)
        return RankResiduals(
            **vars(ResidualNorms.joined([own, *standings.values()])),
            entries=rows.entry[shown],
            mismatch=self._mismatch[shown],
            multipliers=self._multipliers[shown],
        )

    def _spread(self, megawatts: np.ndarray) -> np.ndarray:
        """Return a vector over the border system, with the rows that this station owns."""
        rows, x = self._rows, np.zeros(self._system.size)
        x[rows.unknowns[rows.owns]] = (megawatts * rows.unit)[rows.owns]
        return x

    def _relative(self, mismatch: np.ndarray) -> float:
        return float(np.abs(mismatch / self._size).max(initial=0))
