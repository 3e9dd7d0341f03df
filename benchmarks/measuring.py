"""Measuring one clearing: each in a process of its own, so that its peak memory is its own."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from time import perf_counter

import pypsa_ocd
from benchmarks import cases
from benchmarks.records import Measured, Size
from pypsa_ocd.solvers import backends


def build(size: Size) -> cases.Market:
    """Return the network, with its areas, and the scenarios."""
    if size.grid == "scigrid-de":
        n, scenarios = cases.scigrid(size.snapshots, size.scenarios)
    elif size.grid in cases.PGLIB:
        n, scenarios = cases.with_wind(cases.pglib(size.grid), size.scenarios)
    else:
        n, scenarios = cases.paper(size.grid, size.scenarios, size.quadratic)
        if size.snapshots > 1 or size.storage:
            cases.over_a_day((n, scenarios), size.snapshots, size.storage)
    if size.areas:
        n.buses["area"] = cases.cut(n, size.areas)
    return n, scenarios


def applies(size: Size, method: str) -> bool:
    """HiGHS fails on the quadratic costs, and scigrid-de is not shipped."""
    if method == "highs":
        return not size.quadratic and size.scenarios <= 300
    return size.grid != "scigrid-de" or cases.SHARED.exists()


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
    n, scenarios = build(size)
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
