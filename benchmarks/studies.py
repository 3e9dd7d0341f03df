"""The measured answers of the docs: `python -m benchmarks.studies NAME`."""

import sys
import warnings
from time import perf_counter

import pandas as pd

import pypsa_ocd
from benchmarks import cases
from examples import rts_gmlc
from pypsa_ocd import OCD, Scenarios, clear, evaluate

PAPER = ("HVDC", "HVAC", "three areas")


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def convergence() -> None:
    """Count the iterations of each method on the paper's cases."""
    row("case", "method", "to the paper's accuracy", "status", "iterations", "gap", "MW", "s")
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
                f"{history.seconds.sum():.1f}",
            )


def paper_form() -> None:
    """Follow the paper's own form of OCD for 40 iterations."""
    for name in PAPER[:2]:
        market = cases.paper(name, cases.danish_wind())
        central = clear(*market, method="central").total_cost
        history = clear(*market, method=OCD(stabilise=False, max_iterations=40)).history
        shown = history.loc[history.index % 5 == 0]
        row(name, "gap %", *(f"{100 * abs(cost / central - 1):.2f}" for cost in shown.total_cost))
        row(name, "MW", *(f"{worst:.0f}" for worst in shown.flow_mismatch))


def partitions() -> None:
    """Set `partition` against a naive cut, in four areas with three scenarios."""
    row("grid", "cut", "ties", "largest", "newton", "ocd")
    for name in ("case118", "case300", "case1354", "scigrid-de"):
        is_german = name == "scigrid-de"
        n, scenarios = cases.scigrid(1, 3) if is_german else cases.with_wind(cases.pglib(name), 3)
        for way in ("partition", "coordinates" if is_german else "order"):
            areas, cells = cases.cut(n, 4, way), []
            for method in ("newton", OCD(max_iterations=100)):
                start = perf_counter()
                result = clear(n, scenarios, areas=areas, method=method)
                left = (
                    "" if result.converged else f", {result.ties.worst_mismatch.max():.2g} MW left"
                )
                cells.append(f"{result.iterations} in {perf_counter() - start:.0f} s{left}")
            row(
                name,
                way,
                len(result.ties),
                f"{areas.value_counts().max() * 4 / len(areas):.2f}",
                *cells,
            )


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


def reserve_rule() -> None:
    """Set stochastic clearing against fixed rules, on RTS-GMLC days that supplied no errors.

    Errors come from the odd days of the year. Each test day is an even one, and its decisions
    meet the errors of 40 other even days. A rule buys up-reserve, deliverable through the grid,
    for a fixed share of the wind forecast.
    """
    folder = cases.SHARED / "outside" / "rts-gmlc"
    forecasts, actuals = rts_gmlc.wind_history(folder)
    odd, costs = forecasts.index.dayofyear % 2 == 1, {}
    for day in ("2020-01-16", "2020-04-15"):
        n, forecast = rts_gmlc.network(folder, day), forecasts.loc[day]
        n.generators[["ramp_limit_up", "ramp_limit_down"]] = float("nan")
        seen = Scenarios.from_errors(forecast, forecasts[odd], actuals[odd], 20)
        unseen = Scenarios.from_errors(forecast, forecasts[~odd], actuals[~odd], 40)
        decided = {"stochastic": clear(n, seen, method="central")}
        for share in (0.2, 0.5, 1.0):
            cover = pd.concat({"forecast": forecast, "short": forecast * (1 - share)})
            rule = Scenarios(cover, probabilities=[0.999, 0.001])
            decided[f"{share:.0%}"] = clear(n, rule, voll=1e6, method="central")
        costs[day] = {
            name: evaluate(own, unseen, voll=1000).total_cost for name, own in decided.items()
        }
        row(day, *(f"{cost:,.0f}" for cost in costs[day].values()))
    row("mean", *(f"{cost:,.0f}" for cost in pd.DataFrame(costs).mean(axis=1)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = (
        convergence,
        paper_form,
        partitions,
        dc_operator,
        reduction,
        coordination,
        reserve_rule,
    )
    {study.__name__: study for study in studies}[sys.argv[1]]()
