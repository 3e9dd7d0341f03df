"""Two single-threaded Dask workers against one core: `python -m benchmarks.cluster`."""

import os
from time import perf_counter

from distributed import Client, LocalCluster

import pypsa_ocd
from benchmarks import cases

LATENCY = 0.02  # seconds per exchange


def main() -> None:
    """Clear a day with storage in two equal areas, on one core and then on two workers."""
    market, tiny = (
        cases.over_a_day(cases.paper("HVDC", 60), 24, storage=True),
        cases.paper("HVDC", 2),
    )
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    pypsa_ocd.clear(*tiny, progress=False)
    start = perf_counter()
    alone = pypsa_ocd.clear(*market, progress=False)
    one_core = perf_counter() - start
    os.sched_setaffinity(0, cores)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        pypsa_ocd.clear(*tiny, client=client, progress=False)
        start = perf_counter()
        spread = pypsa_ocd.clear(*market, client=client, progress=False)
        two_workers = perf_counter() - start
    exchanges, size = spread.history[["exchanges", "bytes"]].sum()
    print(
        f"one core {one_core:.1f} s, two workers {two_workers:.1f} s: "
        f"{one_core / two_workers:.2f} times as fast"
    )
    print(f"cost gap {abs(spread.total_cost / alone.total_cost - 1):.0e}")
    print(f"{exchanges} exchanges, {size / 2**20:.0f} MiB")
    print(f"at {LATENCY * 1000:.0f} ms of latency: {two_workers + exchanges * LATENCY:.1f} s")


if __name__ == "__main__":
    main()
