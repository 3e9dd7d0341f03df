"""Single-threaded Dask workers on loopback: `python -m benchmarks.cluster NAME ...`."""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
from distributed import Client, LocalCluster

import pypsa_ocd
from benchmarks.measuring import build, peak_mebibytes, warm_up
from benchmarks.records import DAYS, Size
from benchmarks.studies import row
from pypsa_ocd.optim.ipm.rank import IpmRank
from pypsa_ocd.optim.linalg.planning import Leaf, plan_fronts
from pypsa_ocd.results.summary import Summary

RUNS = {**DAYS, "hour": Size(scenarios=3000)}


@contextmanager
def workers(count: int) -> Iterator[Client]:
    """Start workers, and have them load the package."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        client.gather(
            [client.submit(warm_up, workers=own, pure=False) for own in client.nthreads()]
        )
        yield client


def timed(clear: Any, *market: Any, **options: Any) -> tuple[float, Summary]:
    """Return the seconds of a whole call, and its result."""
    start = perf_counter()
    result = clear(*market, progress=False, **options)
    if not result.converged:
        raise RuntimeError(f"The run ended as {result.status}.")
    return perf_counter() - start, result


def compare(name: str, baseline: tuple[float, Summary], found: tuple[float, Summary]) -> None:
    """Print both runs' iterations and times, the cost gap, and trips and MiB per iteration."""
    (before, reference), (seconds, result) = baseline, found
    exchanges, size = result.history[["exchanges", "bytes"]].mean()
    gap = abs(result.total_cost / reference.total_cost - 1)
    times = f"{before:.1f} / {seconds:.1f}", f"{before / seconds:.2f}"
    iterations = f"{reference.iterations} / {result.iterations}"
    row(name, iterations, *times, f"{gap:.0e}", f"{exchanges:.1f}", f"{size / 2**20:.1f}")


def two_against_one(name: str) -> None:
    """Clear on one worker and on two, three times in turns. The pair of the median ratio counts."""
    market = build(RUNS[name])

    def run(count: int) -> tuple[float, Summary]:
        with workers(count) as client:
            return timed(pypsa_ocd.clear, *market, client=client)

    pairs = [(run(1), run(2)) for _ in range(3)]
    compare(name, *sorted(pairs, key=lambda pair: pair[0][0] / pair[1][0])[1])


def areas() -> None:
    """Clear the German day on one core, and from files on a worker per area."""
    market, cores = build(DAYS["scigrid-de"]), os.sched_getaffinity(0)
    warm_up()
    os.sched_setaffinity(0, {min(cores)})
    alone = timed(pypsa_ocd.clear, *market)
    os.sched_setaffinity(0, cores)
    with TemporaryDirectory() as folder, workers(4) as client:
        paths = pypsa_ocd.split(*market, folder)
        compare("areas", alone, timed(pypsa_ocd.clear_areas, paths, client=client))


def memory() -> None:
    """Clear the European day in one process and on four workers, each from a new process."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        (alone, (whole,)), (shared, peaks) = (pool.submit(_peaks, n).result() for n in (0, 4))
    compare("europe", alone, shared)
    row("MiB", f"{whole:,.0f}", *(f"{own:,.0f}" for own in peaks), f"{max(peaks) / whole:.0%}")


def _peaks(count: int) -> tuple[tuple[float, Summary], list[float]]:
    """Return a run, and the peak of the caller with its scheduler, and of each worker."""
    warnings.simplefilter("ignore")
    market, others = build(DAYS["europe"]), []
    if count:
        with workers(count) as client:
            seconds, result = timed(pypsa_ocd.clear, *market, client=client)
            others = list(client.run(peak_mebibytes).values())
    else:
        seconds, result = timed(pypsa_ocd.clear, *market)
    summary = Summary(**{name: getattr(result, name) for name in Summary.__dataclass_fields__})
    return (seconds, summary), [peak_mebibytes(), *others]


def estimate() -> None:
    """Plan the European day's fronts for more scenarios and workers, and count what they take."""
    with patch.object(IpmRank, "start", side_effect=StopIteration, autospec=True) as start:
        with suppress(StopIteration):
            pypsa_ocd.clear(*build(DAYS["europe"]), progress=False)
        shape = start.call_args.args[0]._structure
    row("scenarios", "workers", "operations", "the busiest's", "its GiB", "GiB sent")
    for scenarios, count in ((10, 1), (10, 4), (50, 4), (50, 12), (50, 24)):
        leaves = []
        for party, hour in shape.pieces:
            slots = np.concatenate(shape.slots_of(party, hour))
            leaves.append(Leaf(slots[slots >= 0], shape.layouts[party].rank, hour * count // 24))
        plan = plan_fronts(leaves, shape.second_stage, shape.is_variable, scenarios)
        parts = [plan.on_rank(place) for place in range(count)]
        held = max(8 * (own.stored + own.workspace_size(1)) for own in parts)
        sent = sum(4 * (c.kept[0] + scenarios * c.kept[1]) ** 2 for c, _ in plan.cross_edges())
        work = (f"{own:.1e}" for own in (plan.work, max(own.work for own in parts)))
        row(scenarios, count, *work, f"{held / 2**30:.1f}", f"{sent / 2**30:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    others = {own.__name__: own for own in (areas, memory, estimate)}
    for name in sys.argv[1:] or ("scigrid-de", "europe-256", "hour", *others):
        others[name]() if name in others else two_against_one(name)
