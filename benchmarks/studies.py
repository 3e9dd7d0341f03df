"""The measured answers of the docs: `python -m benchmarks.studies NAME`."""

import sys
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pypsa

import pypsa_ocd
from benchmarks import cases
from benchmarks.measuring import build
from benchmarks.records import Size
from examples import rts_gmlc
from pypsa_ocd import OCD, Scenarios, clear, evaluate
from pypsa_ocd.api import clear_case
from pypsa_ocd.data.case import prepare
from pypsa_ocd.extensions import read_options
from pypsa_ocd.methods.run import Run
from pypsa_ocd.result import Result
from pypsa_ocd.studies import comparison
from tests.random_grids import committed_market, lumpy_units, random_market

PAPER = ("HVDC", "HVAC", "three areas")


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def convergence() -> None:
    """Count the iterations of each method on the paper's cases."""
    row("case", "method", "to the paper's accuracy", "status", "iterations", "gap", "MW")
    for name in PAPER:
        market = cases.paper(name, cases.danish_wind())
        central = clear(*market, method="central").total_cost
        for label, method in {
            "newton": "newton",
            "ocd": "ocd",
            "ocd, parallel": OCD(order="parallel"),
        }.items():
            result = clear(*market, method=method)
            history = result.history
            close = ((history.total_cost / central - 1).abs() <= 4e-4) & (
                history.flow_mismatch <= 1
            )
            gap, worst = abs(result.total_cost / central - 1), result.ties.worst_mismatch.max()
            row(
                name,
                label,
                close.idxmax(),
                result.status,
                result.iterations,
                f"{gap:.0e}",
                f"{worst:.0e}",
            )


def paper_form() -> None:
    """Run the paper's form on the paper's cases, by our stopping rules and by the paper's."""
    row("case", "stop", "near from", "status", "iterations", "gap %", "MW", "times central")
    clear(*cases.paper("HVDC", 100))  # so that no timed call compiles
    for name in PAPER:
        market = cases.paper(name, cases.danish_wind())
        start = perf_counter()
        central = clear(*market, method="central").total_cost
        seconds = perf_counter() - start
        for stop in ("both", "prices"):
            start = perf_counter()
            result, near_from = follow_accuracy(market, OCD(form="paper", stop=stop), central)
            ratio, ties = (perf_counter() - start) / seconds, result.ties
            mismatch = ties.day_ahead_mismatch.max(), ties.balancing_mismatch.max()
            figures = f"{100 * abs(result.total_cost / central - 1):.4f}", np.round(mismatch, 2)
            row(name, stop, near_from, result.status, result.iterations, *figures, f"{ratio:.1f}")


def follow_accuracy(market: cases.Market, method: OCD, central: float) -> tuple[Result, int]:
    """Clear, and find the iteration from which the run stays as accurate as the paper's result.

    That is within 0.04 % of the central cost, and 2.05 MW of day-ahead or expected mismatch.
    """
    mismatches, log = [], Run.log

    def note(run: Run, cost: float, mismatch: np.ndarray, *prices: Any) -> Any:
        flows = np.abs(mismatch[:, run.border.kind == "flow"])
        mismatches.append(np.maximum(flows[0], run.border.stage_weight[1:] @ flows[1:]).max())
        return log(run, cost, mismatch, *prices)

    with patch.object(Run, "log", note):
        result = clear(*market, method=method)
    is_far = (result.history.total_cost / central - 1).abs() > 4e-4
    is_far |= np.array(mismatches[: result.iterations]) > 2.05
    return result, int(np.flatnonzero(is_far).max(initial=-1)) + 2


def random_ocd(first: str = "0", end: str = "30") -> None:
    """Clear seeded random AC/DC markets by each form. Every third has three coupled snapshots."""
    found = []
    for seed in range(int(first), int(end)):
        market = random_market(seed, *((3, True) if seed % 3 == 0 else (1, False)))
        exact = clear(*market).total_cost
        for form in ("consensus", "paper"):
            result = clear(*market, method=OCD(form=form))
            gap = abs(result.total_cost - exact) / max(abs(exact), 1.0)
            found.append((form, result.converged, result.iterations, gap * result.converged))
            row(seed, form, result.status, result.iterations, f"{gap:.0e}")
    table = pd.DataFrame(found, columns=["form", "converged", "iterations", "gap"])
    print(table.groupby("form").agg({"converged": "sum", "iterations": "median", "gap": "max"}))


def partitions() -> None:
    """Set `partition` against a naive cut, in four areas with three scenarios."""
    row("grid", "cut", "ties", "largest", "status", "iterations")
    for name in ("case118", "case300", "case1354", "scigrid-de"):
        is_german = name == "scigrid-de"
        n, scenarios = cases.scigrid(1, 3) if is_german else cases.with_wind(cases.pglib(name), 3)
        for way in ("partition", "coordinates" if is_german else "order"):
            if (name, way) == ("case1354", "order"):  # 1,499 ties, which take many minutes
                continue
            areas = cases.cut(n, 4, way)
            result = clear(n, scenarios, areas=areas, method="newton")
            largest = f"{areas.value_counts().max() * 4 / len(areas):.2f}"
            row(name, way, len(result.ties), largest, result.status, result.iterations)


def real_grids() -> None:
    """Clear partitioned grids by each form of `ocd`."""
    row("grid", "form", "status", "iterations", "cost gap")
    sizes = [Size(name, 3, 4) for name in ("case118", "case300", "scigrid-de", "case1354")]
    for size in (*sizes, Size("case240", scenarios=10, areas=5)):
        market = build(size)
        central = clear(*market, method="central").total_cost
        for form in ("consensus", "paper"):
            result = clear(*market, method=OCD(form=form))
            gap = abs(result.total_cost / central - 1)
            row(size.grid, form, result.status, result.iterations, f"{gap:.0e}")


def dc_operator() -> None:
    """Clear the HVDC cases with the DC grid as an operator of its own."""
    for name in PAPER[::2]:
        n, scenarios = cases.paper(name, cases.danish_wind())
        central = clear(n, scenarios, method="central").total_cost
        for method in ("newton", "ocd"):
            result = clear(n, scenarios, areas=pypsa_ocd.separate_dc_grid(n), method=method)
            rent = result.settlement().areas.loc["DC", ["rent_day_ahead", "rent_real_time"]]
            row(
                name,
                method,
                result.status,
                result.iterations,
                f"{abs(result.total_cost / central - 1):.0e}",
                *rent.round(1),
            )


def reduction() -> None:
    """Decide on 20 of the 100 Danish scenarios, and evaluate on all."""
    for zone, hour in [
        (1, 20),
        (1, 4),
        (1, 12),
        (3, 8),
        (5, 16),
        (7, 24),
        (9, 30),
        (12, 36),
        (15, 43),
    ]:
        n, scenarios = cases.paper("HVDC", cases.danish_wind(zone, hour))
        full = clear(n, scenarios, method="central").total_cost
        decided = (
            clear(n, Scenarios(scenarios).reduce(20, keep), method="central")
            for keep in (True, False)
        )
        row(
            zone,
            hour,
            *(f"{100 * (evaluate(own, scenarios).total_cost / full - 1):.3f} %" for own in decided),
        )


def coordination() -> None:
    """Compare the designs on the two-area HVDC case."""
    print(pypsa_ocd.compare(*cases.paper("HVDC", cases.danish_wind())).round(2).to_string())


def past_errors(day: str) -> tuple[pypsa.Network, Scenarios, Scenarios]:
    """Return a day of RTS-GMLC without ramp limits, with the errors of the odd and the even days.

    The day itself supplies none.
    """
    folder = cases.SHARED / "outside" / "rts-gmlc"
    forecasts, actuals = rts_gmlc.wind_history(folder)
    n, forecast = rts_gmlc.network(folder, day), forecasts.loc[day]
    n.generators[["ramp_limit_up", "ramp_limit_down"]] = float("nan")
    others = forecasts.index.difference(forecast.index)
    odd, even = (
        Scenarios.from_errors(forecast, forecasts.loc[own], actuals.loc[own], len(own) // 24)
        for own in (others[others.dayofyear % 2 == parity] for parity in (1, 0))
    )
    return n, odd, even


def reserve_rule(day_of_month: str = "15") -> None:
    """Set 20 strata against fixed rules, on a day of each month of RTS-GMLC.

    Decisions see the errors of the year's odd days, and then meet those of the even days. A rule
    buys deliverable up-reserve for a share of the wind forecast.
    """
    shares, costs = (0.2, 0.5, 1.0), {}
    for day in (f"2020-{month:02}-{day_of_month}" for month in range(1, 13)):
        n, seen, unseen = past_errors(day)
        # Nothing couples the hours, but one window for all of them is quicker.
        case = prepare(
            n, seen.stratify(20, n.generators.p_nom), options=read_options({"horizon": 24})
        )
        decided = [case, *(comparison.reserve_rule(case, share) for share in shares)]
        costs[day] = [
            evaluate(clear_case(own, "auto"), unseen, voll=1000).total_cost for own in decided
        ]
        ours, *rules = costs[day]
        row(day, *(f"{cost:,.0f}" for cost in costs[day]), f"{100 * (ours / min(rules) - 1):+.2f}")
    row("total", *(f"{cost:,.0f}" for cost in pd.DataFrame(costs).sum(axis=1)))


def commitment(first: str = "0", end: str = "50") -> None:
    """Set the search for an integer commitment against HiGHS, on seeded small networks."""
    _against_highs(committed_market, first, end)


def few_large_units(first: str = "0", end: str = "50") -> None:
    """Do the same for eight hours of two areas with three large units each."""
    _against_highs(lambda seed: (lumpy_units(seed, hours=8), None), first, end)


def _against_highs(market: Callable[[int], cases.Market], first: str, end: str) -> None:
    excess, exact = {}, pypsa_ocd.Central("highs", {"mip_rel_gap": 1e-7})
    for seed in range(int(first), int(end)):
        costs = []
        for method in (exact, "auto"):
            try:
                result = clear(*market(seed), method=method, commitment="integer")
                costs.append(result.total_cost)
            except RuntimeError:
                costs.append(float("nan"))
        row(seed, *costs, result.iterations)
        if not pd.isna(costs[0]):
            excess[seed] = (costs[1] - costs[0]) / abs(costs[0])
    found = pd.Series(excess)
    row(f"{found.count()} of {len(found)} found", f"{found.mean():.3%}", f"{found.max():.3%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = (
        convergence,
        paper_form,
        partitions,
        real_grids,
        random_ocd,
        dc_operator,
        reduction,
        coordination,
        reserve_rule,
        commitment,
        few_large_units,
    )
    {study.__name__: study for study in studies}[sys.argv[1]](*sys.argv[2:])
