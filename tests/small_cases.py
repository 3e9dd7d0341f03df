"""Markets that can be solved on paper, and helpers to compare with PyPSA."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.cases import SHARED
from pypsa_ocd.data.case import prepare
from pypsa_ocd.model.building import build_market


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"{path} may not be shipped, and is not in ../shared/data")
    return SHARED / path


def two_buses(**bid):
    """Wind of 20 or 80 MW, scheduled at 50, serves 150 MW with a unit at 10 per MWh."""
    n = pypsa.Network()
    n.add("Bus", ["west", "east"], area=["W", "E"])
    n.add("Line", "tie", bus0="west", bus1="east", x=0.001, s_nom=500)
    n.add("Generator", "wind", bus="west", p_nom=100, p_min_pu=0.5, p_max_pu=0.5)
    bid = {"reserve_up_cost": 2.0, "reserve_down_cost": 1.0} | bid
    n.add("Generator", "unit", bus="east", p_nom=200, marginal_cost=10, **bid)
    n.add("Load", "load", bus="east", p_set=150)
    return n, pd.DataFrame({"wind": [0.2, 0.8]}, ["low", "high"])


def east_and_west(load, backup=50, tie=True, **line):
    """The load, by snapshot, and a plant of 500 MW at the cost `backup` are in the east."""
    n = pypsa.Network()
    n.set_snapshots(range(len(load)))
    n.add("Bus", ["west", "east"], area=["W", "E"], v_nom=380.0)
    n.add("Load", "city", bus="east", p_set=pd.Series(load, n.snapshots, float))
    if backup:
        n.add("Generator", "backup", bus="east", p_nom=500, marginal_cost=backup)
    if tie:
        n.add("Line", "tie", bus0="west", bus1="east", **{"x": 100.0, "s_nom": 200} | line)
    return n


def wind_across_a_tie():
    """The two buses with a 60 MW tie, and names that trip parsers, pages and spreadsheets."""
    n = pypsa.Network(name="<b>odd</b>")
    n.add("Bus", ["007", "NA"], area=["NA", "Århus"])
    n.add("Line", "=1+1", bus0="007", bus1="NA", x=0.001, s_nom=60)
    n.add("Generator", "007", bus="007", p_nom=100, p_min_pu=0.5, p_max_pu=0.5, carrier="$x^$")
    bid = {"reserve_up_cost": 2.0, "reserve_down_cost": 1.0}
    n.add("Generator", "<script>alert(1)</script>", bus="NA", p_nom=200, marginal_cost=10, **bid)
    n.add("Load", "Århus", bus="NA", p_set=150)
    return n, pd.DataFrame({"007": [0.2, 0.8]}, ["NA", "007"])


def dc_triangle(resistance=np.nan, as_lines=False):
    n = pypsa.Network()
    for name in "abc":
        n.add("Bus", name, area=name)
        limits = {"v_mag_pu_min": 0.9, "v_mag_pu_max": 1.1}
        n.add("Bus", f"dc {name}", carrier="DC", v_nom=320, area=name, **limits)
        n.add("Link", f"converter {name}", bus0=name, bus1=f"dc {name}", p_nom=500, p_min_pu=-1)
    for name, size in {"ab": 300, "bc": 300, "ac": 100}.items():
        ends = {"bus0": f"dc {name[0]}", "bus1": f"dc {name[1]}"}
        if as_lines:
            n.add("Line", name, s_nom=size, r=resistance, **ends)
        else:
            n.add("Link", name, p_nom=size, p_min_pu=-1, resistance=resistance, **ends)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=400, marginal_cost=[10, 50])
    n.add("Load", "load", bus="c", p_set=300)
    return n


def stochastic_two_buses():
    n, _ = two_buses()
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.generators.loc[[("low", "wind"), ("high", "wind")], "p_max_pu"] = [0.2, 0.8]
    return n


def cap_unit(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="unit") <= 120, name="cap")


def everything():
    """Two areas that use nearly every attribute that affects `n.optimize()`, on their ties too."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="2h"))
    n.snapshot_weightings.loc[:, :] = [[3, 2, 2], [1, 2, 2], [2, 2, 2], [2, 2, 2]]
    n.add("Carrier", ["gas", "coal", "AC"], co2_emissions=[0.2, 0.35, 0])
    n.add("Bus", ["a1", "a2", "a3", "b1", "b2", "island"], v_nom=380, area=list("AAABBB"))
    n.add("Bus", ["fuel", "heat", "h2"], carrier=["gas", "heat", "h2"], area=list("ABB"))
    n.add(
        "Line",
        "typed",
        bus0="a1",
        bus1="a2",
        type="Al/St 240/40 4-bundle 380.0",
        length=80,
        s_nom=150,
    )
    n.add("Line", "short", bus0="a2", bus1="a3", x=0, s_nom=300, s_max_pu=[1, 0.5, 0.6, 1])
    n.add(
        "Line",
        "growing",
        bus0="b1",
        bus1="a1",
        x=30,
        s_nom=5,
        s_nom_extendable=True,
        capital_cost=4,
        length=9,
    )
    n.add("Line", "narrow angle", bus0="b1", bus1="a1", x=50, s_nom=500, v_ang_max=0.5)
    n.add("Line", "off", bus0="a1", bus1="b2", x=1, s_nom=900, active=False)
    n.add(
        "Transformer",
        "shifter",
        bus0="a3",
        bus1="b2",
        x=0.1,
        s_nom=60,
        phase_shift_min=-2,
        phase_shift_max=2,
    )
    n.add(
        "Transformer",
        "tapped",
        bus0="b1",
        bus1="b2",
        x=0.1,
        s_nom=200,
        tap_ratio=1.05,
        phase_shift=1,
    )
    n.add(
        "Link",
        "hvdc",
        bus0="b2",
        bus1="a2",
        p_nom=20,
        p_min_pu=-1,
        ramp_limit_up=0.3,
        marginal_cost=0.1,
    )
    chp = {"bus0": "fuel", "bus1": "b1", "bus2": "heat", "efficiency2": 0.4, "reserve_up_cost": 1.0}
    n.add("Link", "chp", p_nom=90, efficiency=[0.4, 0.35, 0.4, 0.3], **chp)
    n.add("Link", "boiler", bus0="b2", bus1="heat", p_nom_extendable=True, capital_cost=2)
    n.add("Process", "electrolysis", bus0="a2", bus1="h2", rate1=0.7, p_nom=40, delay1=2)
    n.add(
        "Generator", "well", bus="fuel", carrier="gas", p_nom=500, marginal_cost=12, e_sum_max=500
    )
    commitment = {
        "committable": True,
        "start_up_cost": 300,
        "stand_by_cost": 20,
        "min_up_time": 2,
        "up_time_before": 0,
    }
    n.add(
        "Generator",
        "coal",
        bus="a1",
        carrier="coal",
        efficiency=0.4,
        p_nom=200,
        p_min_pu=0.3,
        marginal_cost=20,
        **commitment,
    )
    n.add("Generator", "stepped", bus="b1", p_nom=200, marginal_cost={0: 0, 0.2: 35, 1: 90})
    n.add(
        "Generator",
        "peaker",
        bus="a3",
        p_nom_extendable=True,
        capital_cost=30,
        marginal_cost=[70, 60, 80, 75],
        ramp_limit_up=0.6,
    )
    n.add(
        "Generator",
        ["must", "diesel", "idle"],
        bus=["b2", "island", "a1"],
        p_nom=[10, 9, 999],
        marginal_cost=[99, 150, 0],
        active=[True, True, False],
        p_set=[4, np.nan, np.nan],
    )
    n.add("Generator", "wind", bus="a2", p_nom=150, p_max_pu=[0.9, 0.2, 0.4, 0.7])
    n.add(
        "StorageUnit",
        "hydro",
        bus="b2",
        p_nom=30,
        max_hours=3,
        inflow=8,
        efficiency_store=0.8,
        standing_loss=0.01,
        cyclic_state_of_charge=True,
    )
    n.add("Store", "battery", bus="a1", e_nom=40, e_initial=10, marginal_cost_storage=0.01)
    n.add("Store", "cavern", bus="h2", e_nom_extendable=True, capital_cost=0.5, e_cyclic=True)
    n.add("Load", "town", bus="a3", p_set=[90, 140, 160, 100])
    n.add(
        "Load",
        ["city", "homes", "plant", "village"],
        bus=["b2", "heat", "h2", "island"],
        p_set=[110, 25, 10, 5],
    )
    n.add("GlobalConstraint", "co2", sense="<=", constant=520)
    n.add(
        "GlobalConstraint",
        "km",
        type="transmission_volume_expansion_limit",
        carrier_attribute="AC",
        sense="<=",
        constant=180,
    )
    return n


def lopf(network, **options):
    """Return PyPSA's own optimum: its cost, and the solved network."""
    n = network.copy()
    assert n.optimize(**options) == ("ok", "optimal")
    return n.objective + n.objective_constant, n


def by_highs(n, scenarios=None, voll=1000.0, method="highs-ds"):
    """Return the central market's cost by HiGHS, or "infeasible" or "unbounded".

    HiGHS's tolerances are absolute, so it gets the market in units of its mean load and of voll.
    """
    flat = build_market(prepare(n, scenarios, voll=voll)).model.programme.flat()
    power, price = n.get_switchable_as_dense("Load", "p_set").mean(axis=None) / 100, voll / 1000
    tight = {"primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-9}
    equal = flat.row_lower == flat.row_upper
    above, below = (np.isfinite(side) & ~equal for side in (flat.row_upper, flat.row_lower))
    found = linprog(
        flat.cost / price,
        sparse.vstack([flat.matrix[above], -flat.matrix[below]]),
        np.r_[flat.row_upper[above], -flat.row_lower[below]] / power,
        flat.matrix[equal],
        flat.row_lower[equal] / power,
        np.c_[flat.lower, flat.upper] / power,
        method=method,
        options=tight,
    )
    if found.status == 0:
        return found.fun * power * price
    return {2: "infeasible", 3: "unbounded"}[found.status]


def fork(link=50):
    """A cheap bus feeds two loads over two lines each, and a Link joins the loads."""
    n = pypsa.Network()
    n.add("Bus", list("abc"), area=list("ABC"))
    n.add("Generator", list("abc"), bus=list("abc"), p_nom=500, marginal_cost=[10, 50, 50])
    n.add("Load", list("bc"), bus=list("bc"), p_set=100)
    n.add("Line", ["ab1", "ab2", "ac1", "ac2"], bus0="a", bus1=list("bbcc"), x=0.001, s_nom=60)
    n.add("Link", "bc", bus0="b", bus1="c", p_nom=link, p_min_pu=-1)
    return n
