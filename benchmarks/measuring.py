"""Measuring one clearing: each in a process of its own, so that its peak memory is its own."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from time import perf_counter

import pypsa_ocd
from benchmarks import cases
from pypsa_ocd.solvers import backends


@dataclass(frozen=True)
class Size:
    """A market to measure; without `areas`, one of the paper's cases keeps its own."""

    grid: str = "HVDC"
    scenarios: int = 100
    areas: int | None = None
    snapshots: int = 1
    storage: bool = False
    quadratic: bool = True

    def build(self) -> cases.Market:
        """Return the network, with its areas, and the scenarios."""
        if self.grid == "scigrid-de":
            n, scenarios = cases.scigrid(self.snapshots, self.scenarios)
        elif self.grid in cases.PGLIB:
            n, scenarios = cases.with_wind(cases.pglib(self.grid), self.scenarios)
        else:
            n, scenarios = cases.paper(self.grid, self.scenarios, self.quadratic)
            if self.snapshots > 1 or self.storage:
                cases.over_a_day((n, scenarios), self.snapshots, self.storage)
        if self.areas:
            n.buses["area"] = cases.cut(n, self.areas)
        return n, scenarios


@dataclass(frozen=True)
class Measured:
    """A whole `clear()` call; `solver_seconds` is what Clarabel's bare solves took within it."""

    seconds: float
    solver_seconds: float
    mebibytes: float
    iterations: int
    bytes: int
    cost: float
    buses: int


def measure(size: Size, method: str) -> Measured:
    """Clear by "auto", "central", "ocd", or "highs": the same model in HiGHS through linopy."""
    _warm_up()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
        return process.submit(_measure, size, method).result()


@cache
def _warm_up() -> None:
    """Load the imports and the compiled kernels, which happens once per process."""
    pypsa_ocd.clear(*cases.paper("HVDC", 2), progress=False)


def _measure(size: Size, method: str) -> Measured:
    warnings.simplefilter("ignore", FutureWarning)
    _warm_up.__wrapped__()  # again, since a forked process first copies each page that it touches
    n, scenarios = size.build()
    solve, solves = backends.Clarabel.solve, []

    def timed(solver: backends.Clarabel) -> backends.Answer:
        start = perf_counter()
        answer = solve(solver)
        solves.append(perf_counter() - start)
        return answer

    backends.Clarabel.solve = timed
    settings = pypsa_ocd.Central("highs") if method == "highs" else method
    start = perf_counter()
    result = pypsa_ocd.clear(n, scenarios, method=settings, progress=False)
    seconds = perf_counter() - start
    if not result.converged:
        raise RuntimeError(f"{method} did not converge on {size}.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    traffic = int(result.history["bytes"].sum())
    return Measured(
        seconds, sum(solves), peak, result.iterations, traffic, result.total_cost, len(n.buses)
    )
