"""What each option of the market costs in time: `python -m benchmarks.options NAME ...`."""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from time import perf_counter
from typing import Any
from unittest.mock import patch

import pandas as pd
import pypsa

import pypsa_ocd
from benchmarks import cases
from benchmarks.measuring import build, peak_mebibytes, warm_up
from benchmarks.records import DAYS, Size
from benchmarks.studies import row
from examples import rts_gmlc
from pypsa_ocd import Security
from pypsa_ocd.data.investment import fix_capacities
from pypsa_ocd.engine.sizing import ProblemSize
from pypsa_ocd.extensions.schedule.extension import ScheduleChoice
from pypsa_ocd.methods.run import Run

PENALTY = 1000.0


def timed(*market: Any, **options: Any) -> tuple[float, pypsa_ocd.Result]:
    """Return the seconds of a whole `clear()` call, and its result, which must pass its checks."""
    start = perf_counter()
    result = pypsa_ocd.clear(*market, progress=False, **options)
    seconds = perf_counter() - start
    if not result.verify().passed.all():
        raise RuntimeError(f"The result fails its checks:\n{result.verify()}")
    return seconds, result


def against_itself(name: str, market: cases.Market, pairs: int = 1, **options: Any) -> None:
    """Print the time with and without some options: the medians of some pairs of runs in turns."""
    runs = [(timed(*market)[0], *timed(*market, **options)) for _ in range(pairs)]
    plain, seconds, results = zip(*runs, strict=True)
    ratio = median(one / other for one, other in zip(seconds, plain, strict=True))
    times = f"{median(seconds):.1f} / {median(plain):.1f}", f"{ratio:.2f}"
    row(name, *times, results[0].status, results[0].iterations)


def preventive() -> None:
    """Secure an hour of scigrid-de, here and by PyPSA."""
    n, _ = cases.scigrid(1, 1)
    n.add(
        "Generator",
        "shed " + n.loads.index,
        bus=n.loads.bus.tolist(),
        p_nom=1e5,
        marginal_cost=1000,
    )
    n.calculate_dependent_values()
    n.lines[["type", "num_parallel"]] = "", 1.0  # PyPSA's outage takes all circuits of a line
    ours, result = timed(n, security=Security(corrective=False))
    outages = n.passive_branches().index.difference(result.security.left_out.index)
    start = perf_counter()
    n.optimize.optimize_security_constrained(branch_outages=outages, log_to_console=False)
    theirs, gap = perf_counter() - start, abs(result.total_cost / n.objective - 1)
    row(
        f"{len(outages)} outages",
        f"{ours:.1f} / {theirs:.1f}",
        f"{ours / theirs:.3f}",
        f"gap {gap:.0e}",
    )


def secure_day() -> None:
    """Secure a day of RTS-GMLC."""
    security = Security(penalty=PENALTY)
    against_itself("RTS-GMLC, 10 scenarios", cases.rts_gmlc_day(10), 5, security=security)


def secure_europe() -> None:
    """Secure Europe's peak hour, with and without corrective control."""
    n, scenarios = cases.europe("europe", 3)
    peak = [n.get_switchable_as_dense("Load", "p_set").sum(axis=1).idxmax()]
    for security in (None, Security(None, False, penalty=PENALTY), Security(penalty=PENALTY)):
        seconds, result = timed(n, scenarios, snapshots=peak, security=security)
        paid = result.costs.sum().get("security", 0.0)
        row(
            security,
            result.status,
            result.iterations,
            f"{seconds:.0f}",
            f"{result.total_cost:,.0f}",
            f"{paid:,.0f}",
        )


def secure_european_day() -> None:
    """Secure the European day in 256 buses, without and with corrective control."""
    plain, _ = timed(*(market := cases.europe("europe-256", 10)))
    for corrective in (False, True):
        seconds, result = timed(*market, security=Security(None, corrective, penalty=PENALTY))
        times = f"{seconds:.1f} / {plain:.1f}", f"{seconds / plain:.2f}"
        row(f"corrective={corrective}", *times, result.status, result.iterations)


def ramps() -> None:
    """Clear eight German hours with ramp limits: by default, and with all their rows at once."""
    market = cases.with_ramps(build(Size("scigrid-de", 4, areas=4, snapshots=8)))
    seconds, lazily = timed(*market)
    with patch.object(ProblemSize, "is_slowed_by_ramps", return_value=False):
        slower, at_once = timed(*market)
    times = f"{seconds:.1f} / {slower:.1f}", f"{seconds / slower:.2f}"
    gap = abs(lazily.total_cost / at_once.total_cost - 1)
    row("ramps", *times, f"{lazily.iterations} / {at_once.iterations}", f"gap {gap:.0e}")


def schedule() -> None:
    """Print what the choice of a schedule adds to a call, timed within that call."""
    accept, spent = ScheduleChoice.accept, []

    def timed_accept(choice: ScheduleChoice, run: Run) -> Run:
        start = perf_counter()
        run = accept(choice, run)
        spent.append(perf_counter() - start)
        return run

    for size in (Size(), DAYS["rts-gmlc"], DAYS["europe-256"]):
        spent.clear()
        with patch.object(ScheduleChoice, "accept", timed_accept):
            seconds, _ = timed(*build(size))
        row(size.grid, f"{seconds:.1f} s", f"{sum(spent) / (seconds - sum(spent)):.0%}")


def rolling() -> None:
    """Roll a week of a solved PyPSA-Eur network by day, each length in a process of its own."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        day, week = (pool.submit(_roll, days).result() for days in (1, 7))
    for name, one, seven in zip(("s", "MiB"), day, week, strict=True):
        row(f"A week / a day, {name}", f"{seven:,.1f} / {one:,.1f}", f"{seven / one:.2f}")


def _roll(days: int) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    warm_up()
    n = pypsa.Network(cases.SHARED / "outside" / "pypsa-workflows" / "eur-6-expansion.nc")
    n = fix_capacities(n)
    daily = int((n.snapshots < n.snapshots[0] + pd.Timedelta(days=1)).sum())
    n.set_snapshots(n.snapshots[: daily * days])
    market = pypsa_ocd.add_reserve_bids(n), pypsa_ocd.Scenarios.from_forecast(n, 5)
    seconds, _ = timed(*market, areas=pypsa_ocd.partition(n, 3), horizon=daily)
    return seconds, peak_mebibytes()


def commitment() -> None:
    """Commit the units of RTS-GMLC by default, and by HiGHS in ten minutes."""
    folder, day = cases.SHARED / "outside" / "rts-gmlc", "2020-07-15"
    market = rts_gmlc.network(folder, day, committable=True), rts_gmlc.scenarios(folder, day, 5)
    for method in ("auto", pypsa_ocd.Central(solver_options={"time_limit": 600})):
        seconds, result = timed(*market, method=method, commitment="integer")
        row(
            result.method,
            result.status,
            f"{seconds:.0f}",
            f"{result.total_cost:,.0f}",
            f"{result.bound:,.0f}",
        )


def losses() -> None:
    """Count the losses on a day of scigrid-de."""
    n, scenarios = cases.scigrid(24, 5)
    n.buses["area"] = cases.cut(n, 4)
    against_itself("scigrid-de, 5 scenarios", (n, scenarios), transmission_losses=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    warm_up()
    secure = preventive, secure_day, secure_europe, secure_european_day
    known = (*secure, ramps, schedule, rolling, commitment, losses)
    for name in sys.argv[1:]:
        {own.__name__: own for own in known}[name]()
