"""Today's market against the stochastic one: `python -m benchmarks.designs NAME`."""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
import pypsa

from benchmarks import cases
from benchmarks.measuring import peak_mebibytes, warm_up
from benchmarks.options import timed
from benchmarks.studies import past_errors, row
from pypsa_ocd import (
    NTC,
    FlowBased,
    ReserveRequirement,
    Result,
    Scenarios,
    Sequential,
    clear,
    difference,
    evaluate,
    schedule_at_expectation,
)

COUPLINGS = {"nodal": None, "flow-based": FlowBased(), "NTC": NTC()}


@dataclass(frozen=True)
class Day:
    """A day of RTS-GMLC, with the errors that decisions see and those that judge them."""

    name: str
    network: pypsa.Network
    seen: Scenarios
    unseen: Scenarios

    @property
    def strata(self) -> Scenarios:
        """The errors that were seen, as 20 scenarios."""
        return self.seen.stratify(20, self.network.generators.p_nom)

    def rule(self, up: float, down: float) -> list[ReserveRequirement]:
        """Require, in each hour, the reserve that covers these shares of the errors seen."""
        n, wind = self.network, self.seen.generators
        errors = wind.sub(n.generators_t.p_max_pu[wind.columns], level="snapshot")
        surplus = (errors @ n.generators.p_nom[wind.columns]).groupby(level="snapshot")
        needed = {"up": -surplus.quantile(1 - up), "down": surplus.quantile(down)}
        return [
            ReserveRequirement(way, mw.clip(0, _bids(n, way).sum()).to_frame("system"))
            for way, mw in needed.items()
        ]

    def with_wind_at_forecast(self) -> pypsa.Network:
        """Return the network with wind scheduled at its forecast, as far as the grid carries it."""
        n, names = self.network, self.seen.generators.columns
        carried = clear(n, horizon=24).day_ahead.dispatch[names] / n.generators.p_nom[names]
        only = pd.concat({"forecast": carried.clip(0, 1) * (1 - 1e-7)}, names=["scenario"])
        return schedule_at_expectation(n, only)


def _days() -> Iterator[Day]:
    for name in (f"2020-{month:02}-15" for month in range(1, 13)):
        yield Day(name, *past_errors(name))


def _bids(n: pypsa.Network, way: str) -> pd.Series:
    """Return the MW of reserve that each generator offers."""
    return n.generators[f"reserve_{way}_max"].where(n.generators[f"reserve_{way}_cost"] > 0, 0.0)


def size_rule(*rules: str) -> None:
    """Try rules such as `0.99,0.5` in the nodal market, on the errors seen alone."""
    days = list(_days())
    for rule in rules:
        up, down = map(float, rule.split(","))
        # Nothing couples the hours, but one window for all of them is quicker.
        options = {"design": Sequential(), "horizon": 24}
        results = (
            clear(d.network, d.strata, requirements=d.rule(up, down), **options) for d in days
        )
        row(rule, f"{sum(result.total_cost for result in results):,.0f}")


def twelve_days(up: str, down: str) -> None:
    """Judge each design on the errors that it has not seen."""
    found = {}
    for day in _days():
        n, rule = day.network, day.rule(float(up), float(down))
        results = {
            "stochastic": clear(n, day.strata, horizon=24),
            "stochastic, wind at its forecast": clear(
                day.with_wind_at_forecast(), day.strata, horizon=24
            ),
        }
        for name, coupling in COUPLINGS.items():
            design = Sequential(coupling=coupling)
            results[name] = clear(n, day.strata, design=design, requirements=rule, horizon=24)
        found[day.name] = pd.DataFrame({name: _judge(r, day) for name, r in results.items()})
        row(day.name, *(f"{cost:,.0f}" for cost in found[day.name].loc["cost"]))
    table = pd.concat(found)
    costs = table.xs("cost", level=1)
    print(table.groupby(level=1).sum().T.round(0).to_string())
    print(costs.div(costs.stochastic, axis=0).sub(1).mul(100).agg(["min", "max"]).T.round(2))


def _judge(result: Result, day: Day) -> dict[str, float]:
    judged = evaluate(result, day.unseen)
    total = judged.indicators().loc["total"]
    return {
        "cost": judged.total_cost,
        "mean up-reserve": total.reserve_up / 12,
        "mean down-reserve": total.reserve_down / 12,
        "redispatch": result.redispatch.volume if result.redispatch else 0.0,
        "curtailment": total.curtailment,
        "shed": total.shed,
    }


def by_country(n: pypsa.Network, scenarios: pd.DataFrame) -> dict[str, object]:
    """Return the keywords of flow-based coupling, with reserve for 20 % of each country's wind."""
    country, wind = n.generators.bus.map(n.buses.country), scenarios.columns
    forecast = (n.generators_t.p_max_pu[wind] * n.generators.p_nom[wind]).T.groupby(country).sum().T
    rule = []
    for way in ("up", "down"):
        offered = _bids(n, way).groupby(country).sum()[forecast.columns]
        mw = (0.2 * forecast).clip(upper=offered, axis=1)
        rule.append(ReserveRequirement(way, mw, zones="country"))
    return {"design": Sequential("country", FlowBased()), "requirements": rule}


def european_day(grid: str = "europe-256") -> None:
    """Clear the day both ways, and print the times and what each country gains."""
    warm_up()
    market = cases.europe(grid, 10)
    (ours, stochastic), (theirs, today) = timed(*market), timed(*market, **by_country(*market))
    row(f"{theirs:.1f} / {ours:.1f}", f"{theirs / ours:.2f}", today.status, today.iterations)
    row(
        f"{today.total_cost:,.0f}", f"{stochastic.total_cost:,.0f}", today.auction, today.redispatch
    )
    print(
        pd.DataFrame(
            {
                "today": today.indicators().loc["total"],
                "stochastic": stochastic.indicators().loc["total"],
            }
        )
    )
    gain = difference(stochastic, today, by="country").indicators
    columns = ["welfare", "consumer_payment", "producer_surplus", "congestion_rent", "shed"]
    print(gain[columns].sort_values("welfare").round(0).to_string())


def european_memory(grid: str = "europe") -> None:
    """Clear today's market alone, and print the peak memory."""
    market = cases.europe(grid, 10)
    seconds, today = timed(*market, **by_country(*market))
    row(
        f"{seconds:.0f} s",
        f"{peak_mebibytes() / 2**10:.1f} GiB",
        today.status,
        f"{today.total_cost:,.0f}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    known = (size_rule, twelve_days, european_day, european_memory)
    {own.__name__: own for own in known}[sys.argv[1]](*sys.argv[2:])
