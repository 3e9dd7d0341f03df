"""Seeded random AC/DC markets that always clear."""

import re

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.scenarios.scenarios import Scenarios


def random_market(seed, snapshots=1, coupled=False):
    """Return (network, scenarios): one or two AC grids, a DC grid, and 2 to 4 areas at random.

    Each load has a dear unit beside it, so the day-ahead stage is feasible whatever binds.
    """
    rng = np.random.default_rng(seed)
    scale = rng.choice([0.1, 1, 1, 10])
    n = pypsa.Network()
    n.set_snapshots(range(snapshots))
    n.snapshot_weightings.loc[:, :] = rng.choice([1, 1, 3], (snapshots, 1))
    ac = _add_ac_grids(n, rng, scale)
    _add_dc_grid(n, rng, scale, ac)
    n.buses["area"] = _areas(n, rng)
    _add_units(n, rng, scale, ac)
    if coupled:
        _add_coupling(n, rng, scale, ac)
    return n, _add_wind(n, rng, scale)


def coupled_market(seed, kinds):
    """Return (network, scenarios, extra_functionality), with the named kinds of coupling."""
    n, scenarios = random_market(seed, snapshots=5)
    rng, size = np.random.default_rng(seed), n.loads_t.p_set.mean(axis=None)
    cheap = n.generators.query("marginal_cost < 70 and carrier == 'fossil'").index
    found = [COUPLINGS[kind](n, rng, size, cheap) for kind in kinds]
    return n, scenarios, next(filter(None, found), None)


def extreme_market(seed):
    """Return (network, scenarios, voll), linear, with the numbers that real workflows write.

    About one in ten is infeasible, and a few are unbounded.
    """
    rng = np.random.default_rng([seed, 1])
    coupled = rng.random() < 0.6
    n, scenarios = random_market(seed, 3 if coupled else 1, coupled)
    units, lines = n.generators, n.lines
    units["marginal_cost_quadratic"] = 0.0
    hours = rng.choice([1, 1, 24, 243.3, 4380])
    n.snapshot_weightings = 0 * n.snapshot_weightings + hours
    units["capital_cost"] *= hours * rng.choice([1, 10])
    n.global_constraints["constant"] *= hours * rng.choice([1, 1, 1e4, 1e7])
    if rng.random() < 0.15:
        units.loc[units.marginal_cost > 70, "p_nom"] *= 0.2
    if rng.random() < 0.3:
        units.loc[rng.choice(units.index[units.carrier != ""]), "p_nom"] = rng.choice(
            [1e6, 1e9, 1e12]
        )
    if rng.random() < 0.3:
        lines.loc[rng.choice(lines.index, 2), "s_nom"] = rng.choice([1e6, 1e9, np.inf])
    if rng.random() < 0.3:
        units["p_nom_max"], lines["s_nom_max"] = 1e9, 1e9
        n.stores["e_nom"] = rng.choice([1e9, np.inf])
    if rng.random() < 0.4:
        sign = rng.choice([1, 1e-3])
        dear = {"marginal_cost": sign * rng.choice([1e3, 1e4, 1e5]), "p_nom": 1e9, "sign": sign}
        n.add("Generator", "shed " + n.loads.index, bus=n.loads.bus.tolist(), **dear)
    if rng.random() < 0.03:
        n.add("Generator", "paid", bus=n.buses.index[0], p_nom_extendable=True, capital_cost=-1)
    power, money = rng.choice([1, 1, 1, 1e3, 1e-3]), rng.choice([1, 1, 1, 1e-3, 1e2])
    in_other_units(n, power, money, single=rng.random() < 0.3)
    return n, scenarios if rng.random() < 0.8 else None, 1000 * money / power


def in_other_units(n, power, money, single=False):
    """Write a linear market with `power` units to the MW and `money` units to the euro."""
    factors = {
        r"[pse]_(nom|nom_max|set)|reserve_\w+_max|constant": power,
        r"(marginal|capital|reserve_\w+)_cost": money / power,
        r"resistance": 1 / power,
    }
    n.lines[["x", "r"]] /= power
    for c in n.components:
        for pattern, factor in factors.items() if not c.name.endswith("Type") else ():
            for tables in (c.static, c.dynamic):
                for attr in filter(re.compile(pattern).fullmatch, list(tables)):
                    values = (tables[attr] * factor).astype(np.float32 if single else float)
                    tables[attr] = values.astype(float)


def _storage(n, rng, size, cheap):
    at = rng.choice(n.loads.bus, 4)
    unit = {"p_nom": size, "max_hours": 2, "efficiency_store": 0.9, "reserve_up_cost": [1, np.nan]}
    n.add("StorageUnit", ["s1", "s2"], bus=at[:2], cyclic_state_of_charge=[True, False], **unit)
    n.add("Store", ["s3", "s4"], bus=at[2:], e_nom=size, e_cyclic=[True, False], reserve_up_cost=2)


def _ramps(n, rng, size, cheap):
    n.generators.loc[cheap, "ramp_limit_up"] = rng.uniform(0.02, 1.2, len(cheap))
    n.generators.loc[cheap[::2], "ramp_limit_down"] = 0.1


def _commitment(n, rng, size, cheap):
    times = {"min_up_time": [3, 0], "min_down_time": [2, 2], "up_time_before": 0}
    costs = {"marginal_cost": 15, "start_up_cost": 20 * size, "reserve_up_cost": 2.0}
    limits = {"p_nom": size, "p_min_pu": 0.4, "ramp_limit_up": [0.5, np.nan], "committable": True}
    n.add("Generator", ["c1", "c2"], bus=rng.choice(n.loads.bus, 2), **times, **costs, **limits)


def _delays(n, rng, size, cheap):
    ends = {"bus0": n.generators.bus[cheap[0]], "bus1": n.loads.bus.iloc[-1]}
    delay = int(n.snapshot_weightings.generators.max())
    n.add("Link", ["d1", "d2"], p_nom=size, delay=delay, cyclic_delay=[True, False], **ends)


def _energy_limits(n, rng, size, cheap):
    n.generators.loc[cheap, "e_sum_max"] = n.generators.p_nom[cheap] * rng.uniform(0.5, 3)


def _capacities(n, rng, size, cheap):
    growing = {"p_nom_extendable": True, "capital_cost": 30.0, "reserve_up_cost": 3.0}
    n.add("Generator", "new", bus=rng.choice(n.loads.bus), ramp_limit_up=0.3, **growing)
    n.lines.loc[n.lines.index[::3], ["s_nom_extendable", "capital_cost"]] = True, 5.0
    n.generators.loc["wind0", ["p_nom_extendable", "capital_cost"]] = True, 40.0


def _global_constraints(n, rng, size, cheap):
    n.add("Carrier", "coal", co2_emissions=0.9)
    n.generators.loc[cheap, "carrier"] = "coal"
    cap = 0.2 * n.loads_t.p_set.sum(axis=1) @ n.snapshot_weightings.generators
    n.add("GlobalConstraint", "co2", sense="<=", constant=cap)


def _own_rows(n, rng, size, cheap):
    def extra(area, snapshots):
        p = area.model["Generator-p"].sel(name=cheap[0])
        area.model.add_constraints(p + p.roll(snapshot=2) <= size, name="every other hour")
        peak = area.model.add_variables(lower=0, name="peak")
        area.model.add_constraints(p - peak <= 0, name="below the peak")
        area.model.objective += 7 * peak

    return {n.buses.area[n.generators.bus[cheap[0]]]: extra}


COUPLINGS = {
    "storage": _storage,
    "ramps": _ramps,
    "commitment": _commitment,
    "delays": _delays,
    "energy limits": _energy_limits,
    "capacities": _capacities,
    "global constraints": _global_constraints,
    "own rows": _own_rows,
}


def _mesh(rng, buses):
    edges = [(buses[rng.integers(max(0, i - 3), i)], buses[i]) for i in range(1, len(buses))]
    edges += [tuple(rng.choice(buses, 2, replace=False)) for _ in range(len(buses) // 2)]
    return [str(a) for a, _ in edges], [str(b) for _, b in edges]


def _add_ac_grids(n, rng, scale):
    grids = [[f"ac{g}.{i}" for i in range(rng.integers(3, 12))] for g in range(rng.integers(1, 3))]
    buses = [bus for grid in grids for bus in grid]
    n.add("Bus", buses, v_nom=380.0)
    bus0, bus1 = (
        np.concatenate(ends) for ends in zip(*(_mesh(rng, g) for g in grids), strict=True)
    )
    count = len(bus0)
    n.add(
        "Line",
        [f"line{i}" for i in range(count)],
        bus0=bus0,
        bus1=bus1,
        x=10 ** rng.uniform(0, 2, count),
        s_nom=scale * rng.uniform(20, 200, count),
    )
    if rng.random() < 0.4:
        shift = rng.choice([0, 0.1]) * min(scale, 1)
        ends = {"bus0": grids[0][0], "bus1": grids[0][-1]}
        n.add(
            "Transformer", "transformer", x=0.1, s_nom=scale * 150, phase_shift=shift / 10, **ends
        )
    return buses


def _add_dc_grid(n, rng, scale, ac):
    dc = [f"dc{i}" for i in range(rng.integers(2, 6))]
    limits = {"v_mag_pu_min": 0.95, "v_mag_pu_max": 1.05} if rng.random() < 0.7 else {}
    n.add("Bus", dc, carrier="DC", v_nom=320.0, **limits)
    stations = rng.choice(ac, len(dc))
    sizes = scale * rng.uniform(50, 200, len(dc))
    n.add("Link", [f"converter{i}" for i in dc], bus0=stations, bus1=dc, p_nom=sizes, p_min_pu=-1)
    bus0, bus1 = _mesh(rng, dc)
    names = [f"cable{i}" for i in range(len(bus0))]
    ohm = 10 ** rng.uniform(0, 2.5, len(names)) / scale
    sizes = scale * rng.uniform(20, 150, len(names))
    if rng.random() < 0.7:
        n.add("Link", names, bus0=bus0, bus1=bus1, p_nom=sizes, p_min_pu=-1, resistance=ohm)
    else:
        n.add("Line", names, bus0=bus0, bus1=bus1, s_nom=sizes, r=ohm)
    if rng.random() < 0.5:
        n.add("Link", "lossy", bus0=ac[0], bus1=ac[-1], p_nom=scale * 60, efficiency=0.95)


def _areas(n, rng):
    count = rng.integers(2, 5)
    areas = np.sort(np.arange(len(n.buses)) % count)
    return (rng.permutation(areas) if rng.random() < 0.3 else areas).astype(str)


def _add_units(n, rng, scale, ac):
    served = rng.choice(ac, max(2, len(ac) * 2 // 3), replace=False)
    loads = [f"load {bus}" for bus in served]
    peak = scale * rng.uniform(10, 120, len(loads))
    demand = peak * rng.uniform(0.6, 1, (len(n.snapshots), len(loads)))
    n.add("Load", loads, bus=served, p_set=pd.DataFrame(demand, n.snapshots, loads))
    cheap = rng.choice(ac, len(ac) // 2 + 1)
    costs = np.r_[rng.uniform(80, 300, len(served)), rng.uniform(-10, 60, len(cheap))]
    sizes = np.r_[1.2 * peak, scale * rng.uniform(30, 250, len(cheap))]
    count = len(sizes)

    def sometimes(values, chance):
        return np.where(rng.random(count) < chance, values, np.nan)

    n.add(
        "Generator",
        [f"unit{i}" for i in range(count)],
        bus=np.r_[served, cheap],
        carrier="fossil",
        p_nom=sizes,
        marginal_cost=costs.round(-1) if rng.random() < 0.3 else costs,
        marginal_cost_quadratic=rng.choice([0, 1]) * rng.uniform(0, 0.1, count) / scale,
        reserve_up_max=sometimes(sizes * rng.uniform(0, 0.4, count), 0.6),
        reserve_down_max=sometimes(sizes * rng.uniform(0, 0.4, count), 0.6),
        reserve_up_cost=np.r_[5, sometimes(rng.uniform(0, 20, count), 0.6)[1:]],
        reserve_down_cost=sometimes(rng.uniform(0, 20, count), 0.6),
    )


def _add_coupling(n, rng, scale, ac):
    bid = {"reserve_up_cost": 2.0, "reserve_down_cost": 1.0} if rng.random() < 0.6 else {}
    n.add(
        "StorageUnit",
        "battery",
        bus=rng.choice(ac),
        p_nom=scale * 40,
        max_hours=2,
        efficiency_store=rng.choice([0.9, 1]),
        standing_loss=rng.choice([0, 0.02]),
        cyclic_state_of_charge=bool(rng.integers(2)),
        **bid,
    )
    n.add("Store", "store", bus=rng.choice(ac), e_nom=scale * 50, e_cyclic=bool(rng.integers(2)))
    n.generators.loc[n.generators.index[-1], ["ramp_limit_up", "ramp_limit_down"]] = 0.2
    growing = {"p_nom_extendable": True, "capital_cost": 30.0, "reserve_up_cost": 3.0}
    n.add("Generator", "new", bus=rng.choice(ac), marginal_cost=20, **growing)
    n.lines.loc[rng.choice(n.lines.index), ["s_nom_extendable", "capital_cost"]] = True, 5.0
    n.add("Carrier", "coal", co2_emissions=0.9)
    n.generators.loc[n.generators.marginal_cost < 70, "carrier"] = "coal"
    cap = 0.3 * n.loads_t.p_set.sum(axis=1) @ n.snapshot_weightings.generators
    n.add("GlobalConstraint", "co2", sense="<=", constant=cap)


def _add_wind(n, rng, scale):
    farms = [f"wind{i}" for i in range(rng.integers(1, 5))]
    sizes = scale * rng.uniform(30, 200, len(farms))
    n.add("Generator", farms, bus=rng.choice(n.buses.index, len(farms)), p_nom=sizes, p_max_pu=0.5)
    count = rng.integers(1, 12)
    index = pd.MultiIndex.from_product([range(count), n.snapshots], names=["scenario", "snapshot"])
    wind = pd.DataFrame(rng.uniform(-0.1, 1.1, (len(index), len(farms))).clip(0, 1), index, farms)
    return Scenarios(wind, probabilities=rng.dirichlet(np.ones(count)))


def committed_market(seed):
    """Return (network, scenarios) with a few large committable units, and little else to spare."""
    rng = np.random.default_rng([seed, 16])
    n, scenarios = random_market(seed, snapshots=int(rng.integers(3, 7)))
    n.generators["marginal_cost_quadratic"] = 0.0
    n.generators.loc[n.generators.marginal_cost > 70, "p_nom"] *= rng.choice([0.6, 1.0])
    n.generators.loc[n.generators.marginal_cost < 70, "p_nom"] *= 0.15
    count, size = rng.integers(3, 7), n.loads_t.p_set.mean(axis=None)
    n.add(
        "Generator",
        [f"block{i}" for i in range(count)],
        bus=rng.choice(n.loads.bus, count),
        committable=True,
        p_nom=size * rng.uniform(1, 3, count),
        p_min_pu=rng.uniform(0.2, 0.8, count),
        marginal_cost=rng.uniform(5, 60, count),
        start_up_cost=size * rng.uniform(0, 40, count),
        stand_by_cost=size * rng.uniform(0, 8, count),
        min_up_time=rng.integers(0, 4, count),
        min_down_time=rng.integers(0, 4, count),
        up_time_before=rng.choice([0, 0, 5], count),
        ramp_limit_up=rng.choice([np.nan, 0.4], count),
        reserve_up_cost=rng.choice([np.nan, 3.0], count),
        reserve_down_cost=2.0,
    )
    return n, scenarios.reduce(3) if rng.random() < 0.7 else None


def lumpy_units(seed, hours=6, units=6):
    """Few large units with high minima, and dear peakers."""
    r, n, ends = np.random.default_rng(seed), pypsa.Network(snapshots=range(hours)), ["a", "b"]
    n.add("Bus", ends, area=["A", "B"])
    n.add("Line", "tie", bus0="a", bus1="b", x=0.001, s_nom=80)
    n.add(
        "Generator",
        [f"unit {i}" for i in range(units)],
        bus=ends * (units // 2),
        p_nom=r.integers(4, 16, units) * 10.0,
        marginal_cost=r.integers(10, 40, units) * 1.0,
        committable=True,
        p_min_pu=r.choice([0.5, 0.7, 0.9], units),
        start_up_cost=r.integers(1, 9, units) * 100.0,
        min_up_time=r.integers(1, 5, units),
        min_down_time=r.integers(1, 4, units),
        up_time_before=0,
        down_time_before=9,
    )
    n.add("Generator", ends, bus=ends, p_nom=300, marginal_cost=300)
    loads = pd.DataFrame(r.integers(3, 16, (hours, 2)) * 10.0, columns=ends)
    n.add("Load", ends, bus=ends, p_set=loads)
    return n


def planning_year(seed, snapshots=100, buses=3):
    """Return a ring in which wind, gas, batteries, hydrogen and lines are sized under a CO2 cap."""
    rng, n = np.random.default_rng(seed), pypsa.Network(snapshots=range(snapshots))
    names = pd.Index([f"b{i}" for i in range(buses)])

    def series(mean):
        waves = np.sin(np.arange(snapshots)[:, None] / rng.uniform(2, 9, buses))
        return mean * (1 + 0.6 * waves + rng.uniform(-0.4, 0.4, (snapshots, buses)))

    def add(component, kind, cost, size="p_nom", **attrs):
        costs = cost * snapshots * rng.uniform(0.8, 1.2, buses)
        attrs |= {f"{size}_extendable": True, "capital_cost": costs}
        n.add(component, f"{kind} " + names, **attrs)

    at, hydrogen = names.tolist(), ("H2 " + names).tolist()
    n.add("Carrier", ["wind", "gas"], co2_emissions=[0, 0.4])
    n.add("Bus", at, v_nom=380, area=at)
    n.add("Bus", hydrogen, carrier="H2", area=at)
    n.add("Load", at, bus=at, p_set=series(100))
    add("Generator", "wind", 14, bus=at, carrier="wind", p_max_pu=series(0.4))
    add("Generator", "gas", 6, bus=at, carrier="gas", marginal_cost=rng.uniform(50, 70, buses))
    add(
        "StorageUnit",
        "battery",
        9,
        bus=at,
        max_hours=3,
        efficiency_store=0.9,
        cyclic_state_of_charge=True,
    )
    add("Store", "cavern", 0.02, "e_nom", bus=hydrogen, e_cyclic=True)
    add("Link", "electrolyser", 4, bus0=at, bus1=hydrogen, efficiency=0.7)
    add("Link", "turbine", 3, bus0=hydrogen, bus1=at, efficiency=0.5)
    add("Line", "line", 2, "s_nom", bus0=at, bus1=np.roll(at, 1), x=10, s_nom=10, s_nom_min=10)
    n.add("GlobalConstraint", "CO2", sense="<=", constant=2.0 * snapshots * buses)
    return n


def market_with_periods(seed, snapshots=3):
    """Return a `random_market` in three periods, in which branches come late and plants retire."""
    rng = np.random.default_rng([seed, 2030])
    n, wind = random_market(seed, snapshots, coupled=True)
    n.set_investment_periods([2030, 2040, 2050])
    n.investment_period_weightings["objective"] = [8.0, 5.0, 3.0]
    n.investment_period_weightings["years"] = [10.0, 10.0, 5.0]
    n.loads_t.p_set *= np.repeat([0.8, 0.9, 1.0], snapshots)[:, None]
    old = n.lines.iloc[rng.integers(len(n.lines))]
    n.add("Line", "second circuit", **old[["bus0", "bus1", "x", "r", "s_nom"]])
    lasting = n.generators.marginal_cost >= 80  # the dear units beside the loads
    for table in (n.lines, n.links, n.generators, n.storage_units, n.stores):
        changes = rng.random(len(table)) < 0.4
        changes &= ~lasting.to_numpy() if table is n.generators else True
        table.loc[changes, "build_year"] = rng.choice([2010, 2035, 2040, 2060], changes.sum())
        table.loc[changes, "lifetime"] = rng.choice([10, 25, 35, np.inf], changes.sum())
    n.lines.loc["second circuit", ["build_year", "lifetime"]] = 2040, np.inf
    for table, cyclic, level in (
        (n.storage_units, "cyclic_state_of_charge", "state_of_charge"),
        (n.stores, "e_cyclic", "e"),
    ):
        for attr in (cyclic, f"{cyclic}_per_period", f"{level}_initial_per_period"):
            table[attr] = rng.random(len(table)) < 0.4

    size = n.loads_t.p_set.mean(axis=None)
    n.add("Carrier", "new", max_growth=0.3 * size, max_relative_growth=rng.choice([0, 0.5]))
    for period in n.periods:
        buses = pd.Index(n.loads.bus.unique()[:3])
        attrs = {"build_year": period, "lifetime": 15, "p_nom_extendable": True, "carrier": "new"}
        attrs |= {"capital_cost": rng.uniform(5, 20, len(buses)), "marginal_cost": 2.0}
        n.add("Generator", f"new {period} " + buses, bus=list(buses), **attrs)
    cap = {"sense": "<=", "constant": size, "investment_period": 2040}
    n.add("GlobalConstraint", "CO2 in 2040", **cap)
    return n, wind
