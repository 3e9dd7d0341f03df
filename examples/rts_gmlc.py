"""Clear a day of RTS-GMLC: three regions, 24 hours, an HVDC link and real wind forecast errors.

    python examples/rts_gmlc.py FOLDER [--day 2020-07-15] [--methods central auto ocd] [--commit]

FOLDER holds, at any depth, the data of the GridMod/RTS-GMLC repository: bus.csv, branch.csv,
dc_branch.csv, gen.csv, DAY_AHEAD_regional_Load.csv, DAY_AHEAD_wind.csv and REAL_TIME_wind*.csv.
Solar plants are left out and hydro runs at up to half its rating, since their profiles are not
read. Units cost their mean incremental heat rate. With --commit they are on or off, with their
minimum outputs and times, and their costs of starting and of idling.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

import pypsa_ocd

KV = 230.0  # reactances are per unit on 100 MVA, so one voltage serves all buses
HYDRO_SHARE = 0.5
LEFT_OUT = ["PV", "RTPV", "CSP", "SYNC_COND", "STORAGE"]
THERMAL = ["Coal", "NG", "Nuclear", "Oil"]


def read(folder: Path, pattern: str) -> pd.DataFrame:
    """Read the table that matches a pattern."""
    found = sorted(folder.rglob(pattern))
    if not found:
        sys.exit(f"There is no {pattern} in or below '{folder}'.")
    return pd.read_csv(found[0])


def hourly(folder: Path, pattern: str) -> pd.DataFrame:
    """Read a time series as hourly means, whatever its number of periods a day."""
    table = read(folder, pattern)
    hours = (table.Period - 1) * 24 // table.Period.max()
    times = pd.to_datetime(table[["Year", "Month", "Day"]]) + pd.to_timedelta(hours, "h")
    return table.drop(columns=["Year", "Month", "Day", "Period"]).groupby(times).mean()


def wind_history(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the year's day-ahead forecasts and actual output, per unit."""
    size = read(folder, "gen.csv").set_index("GEN UID")["PMax MW"]
    forecasts, actuals = (hourly(folder, p) for p in ("DAY_AHEAD_wind.csv", "REAL_TIME_wind*.csv"))
    return (forecasts / size[forecasts.columns]).clip(0, 1), (actuals / size[actuals.columns]).clip(
        0, 1
    )


def network(folder: Path, day: str, committable: bool = False) -> pypsa.Network:
    """Build one day's network, with default reserve bids; thermal units may be `committable`."""
    load = hourly(folder, "DAY_AHEAD_regional_Load.csv").loc[day]
    n = pypsa.Network(name=f"RTS-GMLC, {day}")
    n.set_snapshots(load.index)
    buses = read(folder, "bus.csv").astype({"Bus ID": str, "Area": str}).set_index("Bus ID")
    n.add("Bus", buses.index, v_nom=KV, area=buses.Area, x=buses.lng, y=buses.lat)
    share = (buses["MW Load"] / buses.groupby("Area")["MW Load"].transform("sum")).loc[
        lambda s: s > 0
    ]
    demand = load[buses.Area[share.index]].set_axis(share.index, axis=1) * share
    n.add("Load", share.index, bus=share.index, p_set=demand)

    text = {"From Bus": str, "To Bus": str}
    lines = read(folder, "branch.csv").astype(text).set_index("UID")
    ends = {"bus0": lines["From Bus"], "bus1": lines["To Bus"]}
    n.add("Line", lines.index, x=lines.X * KV**2 / 100, s_nom=lines["Cont Rating"], **ends)
    links = read(folder, "dc_branch.csv").astype(text).set_index("UID")
    ends = {"bus0": links["From Bus"], "bus1": links["To Bus"]}
    n.add("Link", links.index, p_nom=links["MW Load"], p_min_pu=-1, **ends)
    units = read(folder, "gen.csv").astype({"Bus ID": str}).set_index("GEN UID")
    _add_units(n, units)
    if committable:
        _make_committable(n, units[units.Fuel.isin(THERMAL)])
    n.generators_t["p_max_pu"] = wind_history(folder)[0].loc[n.snapshots]
    return pypsa_ocd.add_reserve_bids(
        n, exclude=n.generators.query("carrier in ['Wind', 'Nuclear']").index
    )


def _add_units(n: pypsa.Network, table: pd.DataFrame) -> None:
    units = table[~table["Unit Type"].isin(LEFT_OUT)]
    heat_rate = units.filter(like="HR_incr").mean(axis=1) / 1000  # MMBTU per MWh
    ramp = (60 * units["Ramp Rate MW/Min"] / units["PMax MW"]).where(lambda share: share < 1)
    n.add(
        "Generator",
        units.index,
        bus=units["Bus ID"],
        carrier=units.Fuel,
        p_nom=units["PMax MW"],
        p_max_pu=(units.Fuel == "Hydro").map({True: HYDRO_SHARE, False: 1.0}),
        marginal_cost=heat_rate * units["Fuel Price $/MMBTU"] + units.VOM,
        ramp_limit_up=ramp,
        ramp_limit_down=ramp,
    )


def _make_committable(n: pypsa.Network, units: pd.DataFrame) -> None:
    """Add cold starts. Gas turbines begin off, and other units have run long enough to stop."""
    least, fuel = units["PMin MW"], units["Fuel Price $/MMBTU"]
    heat_rate = units.filter(like="HR_incr").mean(axis=1)
    up_time, down_time = (
        np.ceil(units[f"Min {way} Time Hr"]).astype(int) for way in ("Up", "Down")
    )
    attrs = {
        "committable": True,
        "p_min_pu": least / units["PMax MW"],
        "min_up_time": up_time,
        "min_down_time": down_time,
        "up_time_before": up_time * (units["Unit Type"] != "CT"),
        "start_up_cost": units["Start Heat Cold MBTU"] * fuel + units["Non Fuel Start Cost $"],
        "stand_by_cost": ((units.HR_avg_0 - heat_rate) / 1000 * least * fuel).clip(lower=0),
    }
    for attr, values in attrs.items():
        n.generators.loc[units.index, attr] = values


def scenarios(folder: Path, day: str, count: int = 20) -> pypsa_ocd.Scenarios:
    """Draw scenarios from the errors of the year's other days."""
    forecasts, actuals = wind_history(folder)
    others = forecasts.index.difference(forecasts.loc[day].index)
    past = forecasts.loc[others], actuals.loc[others]
    return pypsa_ocd.Scenarios.from_errors(forecasts.loc[day], *past, n=count, seed=0)


def measure(folder: Path, day: str, method: str, commit: bool) -> dict[str, object]:
    """Clear the day, in a process of its own so that its peak memory is that method's."""
    market = network(folder, day, commit), scenarios(folder, day, 5 if commit else 20)
    start = time.perf_counter()
    result = pypsa_ocd.clear(*market, method=method, commitment="integer" if commit else "linear")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    facts = {
        name: getattr(result, name)
        for name in ("method", "status", "iterations", "total_cost", "bound")
    }
    return {**facts, "seconds": round(time.perf_counter() - start, 1), "peak MiB": peak // 2**20}


def main() -> None:
    """Print cost, time and peak memory by method."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--day", default="2020-07-15")
    parser.add_argument("--methods", nargs="+", default=["central", "auto"])
    parser.add_argument("--commit", action="store_true", help="with 5 scenarios in place of 20")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = [
            pool.submit(measure, arguments.folder, arguments.day, m, arguments.commit).result()
            for m in arguments.methods
        ]
    table = pd.DataFrame(rows, arguments.methods)
    table["gap"] = (table.total_cost / table.total_cost.iloc[0] - 1).map("{:.1e}".format)
    print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
