"""Planning years against HiGHS: `python -m benchmarks.years NAME [PEER ...]`.

NAME is a key of `YEARS`, or "hourly", "workers" or "north-sea".
"""

import logging
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from unittest.mock import patch

import numpy as np
import pandas as pd
import pypsa

import pypsa_ocd
from benchmarks import cases, cluster
from benchmarks.measuring import in_own_process, peak_mebibytes
from benchmarks.records import Measured
from benchmarks.studies import row
from pypsa_ocd import planning
from pypsa_ocd.data.components import CAPACITY
from pypsa_ocd.engine.sizing import ProblemSize

_LARGEST = "DE FR IT ES PL NL BE CZ AT CH RO GR PT HU RS".split()  # noqa: SIM905
_NORTH_SEA = ["BE", "NL", "DE", "DK"]
Market = tuple[pypsa.Network, pypsa_ocd.Scenarios | None]


@dataclass(frozen=True)
class Year:
    """A market, and the multiple of our time after which a peer is stopped."""

    build: Callable[[], Market]
    patience: float


def _europe(hours: int, days: int = 366) -> Market:
    return cases.european_year(hours, days), None


def _regions() -> Market:
    return cases.with_batteries_as_stores(cases.european_year(3, 366, _LARGEST)), None


def _with_scenarios(count: int = 5, countries: list[str] | None = None, days: int = 28) -> Market:
    n = pypsa_ocd.add_reserve_bids(cases.european_year(3, days, countries))
    n.buses["area"] = n.buses.country
    return n, pypsa_ocd.Scenarios.from_forecast(n, count)


def _file(name: str) -> Market:
    return pypsa.Network(cases.SHARED / "outside" / f"{name}.nc"), None


YEARS = {
    "daily": Year(partial(_europe, 24), 5),
    "3-hourly": Year(partial(_europe, 3), 5),
    "scenarios": Year(_with_scenarios, 5),
    "regions": Year(_regions, 3),
    "eur-6": Year(partial(_file, "pypsa-workflows/eur-6-expansion"), 20),
    "earth-18": Year(partial(_file, "pypsa-workflows/earth-18"), 20),
    "stochastic": Year(partial(_file, "pypsa-examples/stochastic-network"), 20),
}


def _by_us(n: pypsa.Network, scenarios: pypsa_ocd.Scenarios | None) -> Measured:
    """Time `optimize`. Then check its result, the estimate of its memory, and the report's size."""
    areas = {"areas": "area"} if scenarios else {}
    with (
        patch.object(planning, "write_into", wraps=planning.write_into) as written,
        patch.object(ProblemSize, "misfit", autospec=True, return_value=None) as sized,
    ):
        before, start = peak_mebibytes(), perf_counter()
        status = pypsa_ocd.optimize(n, scenarios, progress=False, **areas)
    found = Measured(perf_counter() - start, peak_mebibytes())
    result, need = written.call_args.args[0], sized.call_args.args[0].need(pypsa_ocd.Newton())
    print(f"Estimated {need / 2**20:.0f} MiB, grew by {found.mebibytes - before:.0f}")
    with TemporaryDirectory() as folder:
        result.to_html(report := Path(folder, "report.html"))
        print(f"The report takes {report.stat().st_size / 2**20:.1f} MiB")
    if status != ("ok", "optimal") or not result.verify().passed.all():
        raise RuntimeError(f"The run ended as {status}:\n{result.verify()}")
    return replace(found, iterations=result.iterations, cost=result.objective, method=result.method)


def _by_highs(solver: str, n: pypsa.Network, scenarios: pypsa_ocd.Scenarios | None) -> Measured:
    options = {"solver": solver, "run_crossover": "off", "parallel": "on", "output_flag": False}
    start = perf_counter()
    if scenarios:
        peer = pypsa_ocd.Central("highs", options)
        cost = pypsa_ocd.clear(n, scenarios, method=peer, progress=False).objective
    else:
        n.optimize(solver_options=options, io_api="direct", include_objective_constant=False)
        cost = n.objective
    return Measured(perf_counter() - start, peak_mebibytes(), cost=cost, method=solver)


def _run(year: Year, solve: Callable[..., Measured], pipe: Connection) -> None:
    market = year.build()
    pipe.send("built")
    pipe.send(solve(*market))


def _ours(name: str, year: Year) -> Measured:
    found = in_own_process(partial(_run, year, _by_us))
    facts = f"{found.mebibytes:,.0f} MiB", found.iterations, f"{found.cost:.9e}"
    row(name, f"{found.seconds:.1f} s", *facts)
    return found


def against_peers(name: str, *peers: str) -> None:
    """Print our time, peak, iterations and cost, and then each peer's time as a multiple.

    On a large market, a peer is also stopped once it is slower than an earlier one.
    """
    year = YEARS[name]
    ours = _ours(name, year)
    limit = year.patience * ours.seconds
    for peer in peers:
        work = partial(_run, year, partial(_by_highs, peer))
        found = in_own_process(work, limit)
        limit = min(limit, max(found.seconds, 60))
        ratio, gap = found.seconds / ours.seconds, abs(found.cost / ours.cost - 1)
        verb = "took" if found.method == peer else "was stopped at"
        row(peer, f"{verb} {ratio:.1f} times", f"{found.mebibytes:,.0f} MiB", f"{gap:.0e}")


def hourly_against_3_hourly() -> None:
    """Print our time, peak, iterations and cost for both steps, and the ratio of the times."""
    found = [_ours(f"{hours} h", Year(partial(_europe, hours), 0)) for hours in (3, 1)]
    row("hourly / 3-hourly", f"{found[1].seconds / found[0].seconds:.1f} times")


def two_workers_against_one() -> None:
    """Plan the 3-hourly year on one Dask worker of one thread, and on two."""
    n, found = cases.european_year(3), []
    for count in (1, 2):
        with cluster.workers(count) as client:
            found.append(cluster.timed(pypsa_ocd.clear, n, client=client))
    cluster.compare("3-hourly", *found)


def north_sea() -> None:
    """Size the four countries' system with and without scenarios, and judge both on others."""
    n, seen = _with_scenarios(100, _NORTH_SEA, 14)
    assert seen is not None
    unseen = pypsa_ocd.Scenarios.from_forecast(n, 20, seed=1)
    wind = n.generators.p_nom_max.clip(upper=1e5)[seen.generators.columns]
    plans = {"forecast": None, "scenarios": seen.stratify(5, wind)}
    found = {}
    for name, scenarios in plans.items():
        plan = pypsa_ocd.clear(n, scenarios, areas=pd.Series("all", n.buses.index), progress=False)
        built = plan.to_network()
        found[name] = pd.concat([_sizes(built), _judged(built, unseen, plan)])
    print(pd.DataFrame(found).round(2).to_string())


def _sizes(n: pypsa.Network) -> pd.Series:
    """Return GW: of the North Sea grid by branch, and of the rest by carrier."""
    hubs = n.buses.index[n.buses.carrier == "DC"]
    parts = [
        n.lines.s_nom_opt[n.lines.bus0.isin(hubs)],
        n.links.p_nom_opt[n.links.bus0.isin(hubs)],
        n.generators.p_nom_opt.groupby(n.generators.carrier).sum(),
        n.storage_units.p_nom_opt.groupby(n.storage_units.carrier).sum(),
        n.links.p_nom_opt.filter(like="turbine").groupby(lambda _: "H2 turbine").sum(),
    ]
    return pd.concat(parts) / 1e3


def _judged(built: pypsa.Network, unseen: pypsa_ocd.Scenarios, plan: pypsa_ocd.Result) -> pd.Series:
    """Operate a plan's sizes in the stochastic market, with the CO2 cap still in force."""
    n = built.copy()
    for component, size in CAPACITY.items():
        _fix(n.c[component].static, size)
    result = pypsa_ocd.clear(n, unseen, areas=pd.Series("all", n.buses.index), progress=False)
    investment = plan.costs.investment.sum()
    return pd.Series(
        {
            "investment, M": investment / 1e6,
            "total as planned, M": plan.total_cost / 1e6,
            "total on unseen scenarios, M": (investment + result.total_cost) / 1e6,
            "shed on unseen scenarios, GWh": result.indicators().shed["total"] / 1e3,
        }
    )


def _fix(assets: pd.DataFrame, size: str) -> None:
    """Fix the chosen sizes, rounded up to 10 MW or MWh."""
    chosen = np.ceil(assets[f"{size}_opt"].round(1) / 10) * 10
    assets[size] = chosen.where(assets[f"{size}_extendable"], assets[size])
    assets[f"{size}_extendable"] = False


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    others = {
        "hourly": hourly_against_3_hourly,
        "workers": two_workers_against_one,
        "north-sea": north_sea,
    }
    others.get(sys.argv[1], partial(against_peers, *sys.argv[1:]))()
