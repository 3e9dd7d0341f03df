"""One rank's part of an interior-point step: its shards, and its share of the Schur system.

Ranks send each other matrices and vectors. The caller gets only scalars, and once per iteration
the coupling rows' residuals and multipliers.
"""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from pypsa_ocd.optim.ipm import messages
from pypsa_ocd.optim.ipm.block import IpmBlock
from pypsa_ocd.optim.ipm.coupling import CouplingRows, describe_rows
from pypsa_ocd.optim.ipm.messages import DirectionQuality, DualStep, RankResiduals, ResidualNorms
from pypsa_ocd.optim.ipm.shards import BlockSplitter
from pypsa_ocd.optim.linalg.schur_system import SchurSystem
from pypsa_ocd.optim.linalg.structure import SchurStructure, ShardId
from pypsa_ocd.optim.problem import SolutionRequest
from pypsa_ocd.optim.programme import Solution
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.groups import LocalGroup
from pypsa_ocd.runtime.host import HostContext


class IpmRank:
    """Holds one `IpmBlock` per shard, and the multipliers λ of the rows that those share.

    Its part of a direction is dλ, and the residuals that would be left after a full step.
    """

    def __init__(self, host: HostContext, setup: messages.RankSetup) -> None:
        self._comm = comm = host.comm
        self._is_split, names = setup.split is not None, list(host.objects)
        self._splitters = {n: BlockSplitter(n, host.objects[n].block, setup) for n in names}
        made = threads.each(lambda name: self._splitters[name].shards(comm.rank, comm.size), names)
        received = self._all_to_all("shards", dict(zip(names, made, strict=True)))
        self._homes = {name: home for name in sorted(received) for home in received[name]}
        shards = {name: received[name][home] for name, home in self._homes.items()}
        self._row_data = {name: describe_rows(shard) for name, shard in shards.items()}
        blocks = threads.each(IpmBlock, list(shards.values()))
        self._blocks = LocalGroup(dict(zip(shards, blocks, strict=True)), log=host.log)

    def plan(self) -> messages.FactorisationCost:
        """Plan the Schur system's factorisation. Every rank arrives at the same plan."""
        by_rank = self._comm.allgather("structures", self._blocks.call(IpmBlock.report_structure))
        shards = {ShardId(r, n): held[n] for r, held in enumerate(by_rank) for n in held}
        self._structure = SchurStructure(shards)
        self._tree = self._structure.plan()
        local = self._tree.on_rank(self._comm.rank)
        memory = 8 * (local.stored + local.workspace_size(threads.cores()))
        return messages.FactorisationCost(self._tree.work, memory)

    def start(self, scales: messages.StartScales) -> RankResiduals:
        """Allocate the Schur system, and find the starting point."""
        self._system = SchurSystem(self._structure, self._tree, self._comm)
        self._rows = rows = CouplingRows(self._system.shared, self._row_data, self._comm)
        self._primal_scale = scales.primal
        self._regularisation_scale = scales.primal / scales.dual * rows.unit / rows.weight
        self._multipliers = np.zeros(len(rows.unit))
        residuals, margin = self._blocks.call(IpmBlock.start, scales), self._common_margin()
        if any(block.has_guess for block in self._blocks.objects.values()):
            # Each multiplier starts at the mean of the blocks' estimates.
            estimates = self._blocks.call(IpmBlock.estimate_multipliers)
            terms = {n: np.c_[e.entries, np.ones(len(e.entries))] for n, e in estimates.items()}
            self._multipliers = np.divide(*rows.start_sum(terms, 2, "multipliers")())
            means = {name: DualStep(self._multipliers[at]) for name, at in rows.of_block.items()}
            residuals = self._blocks.call(IpmBlock.start_warm, means)
        elif margin.factor > 1:
            residuals = self._blocks.call(IpmBlock.widen_margin, margin)
        return self._update_residuals(residuals)

    def predict(self, regularisation: messages.Regularisation) -> DirectionQuality:
        """Factorise, and find the affine direction."""
        reduced = self._blocks.call(IpmBlock.factorise_kkt, regularisation)
        self._regularisation = regularisation.dual * self._regularisation_scale
        self._system.factorise(reduced, self._scatter(self._regularisation))
        self._dual_step, self._remaining = 0 * self._multipliers, self._residuals
        return self._solve(reduced)

    def correct(self, target: messages.BarrierTarget) -> DirectionQuality:
        """Find the combined predictor-corrector direction."""
        self._dual_step, self._remaining = 0 * self._multipliers, self._residuals
        return self._solve(self._blocks.call(IpmBlock.correct, target))

    def recentre(self, target: messages.BarrierTarget) -> DirectionQuality:
        """Add a centrality correction."""
        self._uncorrected = self._dual_step, self._remaining
        return self._solve(self._blocks.call(IpmBlock.recentre, target))

    def refine(self) -> DirectionQuality:
        """Take one step of iterative refinement."""
        return self._solve(self._blocks.call(IpmBlock.refine))

    def blend(self, weight: messages.CorrectorWeight) -> None:
        """Keep only a share of the last centrality correction."""
        self._blocks.call(IpmBlock.blend, weight)
        self._dual_step, self._remaining = (
            old + weight.share * (new - old) if weight.share else old
            for old, new in zip(self._uncorrected, (self._dual_step, self._remaining), strict=True)
        )

    def move(self, lengths: messages.StepLengths) -> RankResiduals:
        """Step along the direction."""
        self._multipliers = self._multipliers + lengths.dual * self._dual_step
        return self._update_residuals(self._blocks.call(IpmBlock.move, lengths))

    def solutions(self, request: SolutionRequest) -> dict[str, Solution]:
        """Send each shard's solution to its block's home rank, and join those that arrive here."""
        blocks, latest = self._blocks.objects, request.latest
        outgoing = {n: {home: blocks[n].solution(latest)} for n, home in self._homes.items()}
        parts = self._all_to_all("solutions", outgoing)
        return {name: splitter.join(parts.pop(name)) for name, splitter in self._splitters.items()}

    def state(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self._multipliers, {n: block.state() for n, block in self._blocks.objects.items()}

    def resume(self, state: tuple[np.ndarray, dict[str, Any]]) -> None:
        self._multipliers, blocks = state
        self._update_residuals(self._blocks.call(IpmBlock.resume, blocks))

    def _common_margin(self) -> messages.StartMargin:
        margins = [messages.StartMargin(1.0), *self._blocks.call(IpmBlock.needed_margin).values()]
        by_factor = attrgetter("factor")
        return max(self._comm.allgather("margins", max(margins, key=by_factor)), key=by_factor)

    def _all_to_all(self, tag: str, parts: dict[str, dict[int, Any]]) -> dict[str, dict[int, Any]]:
        """Send parts by (block, receiver), and return those for this rank by (block, sender)."""
        received: dict[str, dict[int, Any]] = {}
        payloads = {
            rank: {name: by_rank[rank] for name, by_rank in parts.items() if rank in by_rank}
            for rank in (range(self._comm.size) if self._is_split else [self._comm.rank])
        }
        for sender, payload in self._comm.swap(tag, payloads).items():
            for name, part in payload.items():
                received.setdefault(name, {})[sender] = part
        return received

    def _solve(
        self, reduced: Mapping[str, messages.ReducedRhs | messages.ReducedSystem]
    ) -> DirectionQuality:
        """Solve the Schur system once, and have the blocks back-substitute into their direction."""
        x = self._scatter(self._remaining)
        steps = self._system.solve(x, {name: reply.rhs for name, reply in reduced.items()})
        terms = self._blocks.call(IpmBlock.solve, {name: DualStep(steps[name]) for name in steps})
        finish_sum = self._rows.start_sum({name: part.entries for name, part in terms.items()}, 1)
        qualities = self._blocks.call(IpmBlock.assess_direction)
        (change,) = finish_sum()
        increment = x[self._rows.unknowns]
        self._dual_step, self._remaining = self._dual_step + increment, self._residuals + change
        regularised = self._regularisation * increment
        causes = 0.0, self._norm(regularised), self._norm(self._remaining - regularised)
        error, unlimited = self._norm(self._remaining), (np.inf,)
        of_rows = DirectionQuality(unlimited, unlimited, (0.0,) * 3, error, causes)
        return DirectionQuality.joined([of_rows, *qualities.values()])

    def _update_residuals(self, replies: Mapping[str, messages.Residuals]) -> RankResiduals:
        rows = self._rows
        terms = {name: np.c_[reply.values, np.abs(reply.values)] for name, reply in replies.items()}
        self._residuals, sizes = rows.start_sum(terms, 2)()
        self._row_sizes = self._primal_scale + sizes
        gap_terms = (self._multipliers * self._residuals * rows.unit)[rows.owned]
        residual_gap = gap_terms.sum(), 0.0, np.abs(gap_terms).sum()
        of_rows = ResidualNorms(0.0, self._norm(self._residuals), 0.0, 0.0, residual_gap, 0.0)
        norms = vars(ResidualNorms.joined([of_rows, *replies.values()]))
        reported = rows.owned & (rows.entry >= 0)
        residuals, multipliers = self._residuals[reported], self._multipliers[reported]
        return RankResiduals(
            **norms, entries=rows.entry[reported], residuals=residuals, multipliers=multipliers
        )

    def _scatter(self, by_row: np.ndarray) -> np.ndarray:
        """Return a vector over the Schur system, with this rank's owned rows times their units."""
        rows, x = self._rows, np.zeros(self._system.size)
        x[rows.unknowns[rows.owned]] = (by_row * rows.unit)[rows.owned]
        return x

    def _norm(self, residuals: np.ndarray) -> float:
        return float(np.abs(residuals / self._row_sizes).max(initial=0))
