"""Two single-threaded Dask workers against one core: `python -m benchmarks.cluster`."""

import os
from time import perf_counter
from typing import Any

from distributed import Client, LocalCluster

import pypsa_ocd
from benchmarks import cases

LATENCY = 0.02  # seconds per exchange


def timed(market: cases.Market, **options: Any) -> tuple[float, pypsa_ocd.Result]:
    """Return the seconds of a whole `clear()` call, and its result."""
    start = perf_counter()
    result = pypsa_ocd.clear(*market, progress=False, **options)
    return perf_counter() - start, result


def main() -> None:
    """Clear each case on one core, and then on two workers."""
    runs = {
        "`ocd`, parallel, 100 scenarios": (cases.paper("HVDC"), pypsa_ocd.OCD(order="parallel")),
        "`newton`, 3,000 scenarios": (cases.paper("HVDC", 3000), "newton"),
    }
    tiny, cores = cases.paper("HVDC", 2), os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    timed(tiny)
    alone = {name: timed(market, method=method) for name, (market, method) in runs.items()}
    os.sched_setaffinity(0, cores)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        timed(tiny, client=client)
        for name, (market, method) in runs.items():
            (one_core, reference), (seconds, result) = (
                alone[name],
                timed(market, method=method, client=client),
            )
            exchanges, size = result.history[["exchanges", "bytes"]].sum()
            gap = abs(result.total_cost / reference.total_cost - 1)
            print(
                f"| {name} | {one_core:.1f} | {seconds:.1f} | {one_core / seconds:.2f} | {gap:.0e} "
                f"| {exchanges} | {size / 2**20:.1f} | {seconds + exchanges * LATENCY:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
