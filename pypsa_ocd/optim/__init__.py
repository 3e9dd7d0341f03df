"""A solver library for two-stage quadratic programmes (QPs) in coupled blocks. Start at `solve`.

A *block* is a `Programme`, and *coupling rows* join the blocks. A block may span several *periods*,
which its *temporal rows* join. A *rank* is one of the processes that solve together, as in MPI.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.optim.external import ExternalSolver, solve_externally
from pypsa_ocd.optim.ipm.solver import Callbacks, InteriorPoint, solve_by_interior_point
from pypsa_ocd.optim.problem import Block, Coupling, Problem, SolveResult
from pypsa_ocd.optim.programme import Bounds, Entries, Programme, Solution
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime import threads
from pypsa_ocd.runtime.comm import Comm
from pypsa_ocd.runtime.executor import LocalExecutor

__all__ = [
    "Block", "Bounds", "Callbacks", "Coupling", "Entries", "ExternalSolver", "InteriorPoint",
    "Problem", "Programme", "SolveResult", "Termination", "solve",
]  # fmt: skip


def solve(
    problem: Problem,
    settings: InteriorPoint | ExternalSolver,
    comm: Comm | None = None,
    callbacks: Callbacks | None = None,
) -> SolveResult:
    """Solve a problem by our interior-point method, or as one model by an external solver.

    With a `comm`, every rank makes this call with its own blocks and all coupling rows, and gets
    its own blocks' solutions. `callbacks` observe the interior-point method, and may stop it.
    """
    if isinstance(executor := problem.blocks, Mapping):
        holders = {name: _BlockHolder(block) for name, block in executor.items()}
        with nullcontext() if threads.has_pool() else threads.all_cores():
            local = replace(problem, blocks=LocalExecutor(holders, comm=comm))
            result = solve(local, settings, callbacks=callbacks)
        return replace(result, solutions={name: holders[name].solution for name in holders})
    scales = problem.scales or Scales.joined(executor.call(_measure).values())
    if isinstance(settings, ExternalSolver):
        return solve_externally(executor, problem.coupling, scales, settings)
    with np.errstate(all="ignore"):  # the iterates of an infeasible problem overflow
        return solve_by_interior_point(
            executor, problem.coupling, scales, problem.split, settings, callbacks or Callbacks()
        )


@dataclass
class _BlockHolder:
    block: Block

    def receive(self, solution: Solution) -> None:
        self.solution = solution


def _measure(holder: _BlockHolder) -> Scales:
    programme = holder.block.programme
    return Scales.of(programme, np.ones(len(programme.rows), bool))
