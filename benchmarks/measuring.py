"""Measuring one clearing: each in a process of its own, so that its peak memory is its own."""

import multiprocessing
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter

import pypsa_ocd
from benchmarks import cases
from benchmarks.records import Measured, Size

# The same market as one model. Only the first is single-threaded.
PEERS = {
    "qdldl": pypsa_ocd.Central(),
    "faer": pypsa_ocd.Central(solver_options={"direct_solve_method": "faer"}),
    "hipo": pypsa_ocd.Central(
        "highs", {"solver": "hipo", "run_crossover": "off", "parallel": "on"}
    ),
    "highs": pypsa_ocd.Central("highs"),
}
_NOT_SHIPPED = ("scigrid-de", "rts-gmlc", "europe", "europe-256")


def build(size: Size) -> cases.Market:
    """Return the network, with its areas, and the scenarios."""
    if size.grid == "scigrid-de":
        n, scenarios = cases.scigrid(size.snapshots, size.scenarios)
    elif size.grid == "rts-gmlc":
        n, scenarios = cases.rts_gmlc_day(size.scenarios)
    elif size.grid.startswith("europe"):
        n, scenarios = cases.europe(size.grid, size.scenarios)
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
    """HiGHS fails on the quadratic costs, and some grids and solvers may be absent."""
    if method == "highs":
        return not size.quadratic and size.scenarios <= 300
    if method == "hipo" and not find_spec("highspy_extras"):
        return False
    return size.grid not in _NOT_SHIPPED or cases.SHARED.exists()


def measure(size: Size, method: str, seconds: float | None = None) -> Measured:
    """Clear by one of `clear`'s methods or by a peer, for at most so many seconds."""
    return in_own_process(partial(_measure, size, method), seconds)


def in_own_process(work: Callable[[Connection], None], seconds: float | None = None) -> Measured:
    """Run `work`, which sends one message once its market is built, and then what it measured.

    If it is stopped after so many seconds, its peak so far counts.
    """
    warm_up()
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(theirs,))
    process.start()
    theirs.close()
    try:
        ours.recv()
        if ours.poll(seconds):
            return ours.recv()
        return Measured(seconds or 0.0, peak_mebibytes(process.pid or "self"))
    finally:
        process.kill()
        process.join()


@cache
def warm_up() -> None:
    """Load the imports and the compiled kernels, which happens once per process."""
    for size in (Size(), Size(scenarios=2, snapshots=3, storage=True), Size("case118", 10, 8)):
        pypsa_ocd.clear(*build(size), progress=False)


def peak_mebibytes(process: int | str = "self") -> float:
    """Return a process's own peak. `getrusage` would count that of the one that started it."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 2**10


def _measure(size: Size, method: str, pipe: Connection) -> None:
    warnings.simplefilter("ignore", FutureWarning)
    n, scenarios = build(size)
    pipe.send("built")
    start = perf_counter()
    result = pypsa_ocd.clear(n, scenarios, method=PEERS.get(method, method), progress=False)
    seconds = perf_counter() - start
    peak = peak_mebibytes()
    if method not in PEERS and not (result.converged and result.verify().passed.all()):
        raise RuntimeError(f"{method} gave no converged and verified result on {size}.")
    facts = result.iterations, int(result.history["bytes"].sum()), result.total_cost, len(n.buses)
    pipe.send(Measured(seconds, peak, *facts, result.method))
