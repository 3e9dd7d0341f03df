"""MATPOWER cases, with MatACDC's DC grids, as PyPSA networks."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.case import area_name
from pypsa_ocd.errors import InputError, listed, quiet, warn
from pypsa_ocd.io.matpower_tables import CaseFile, load_case, parse_case

_ISOLATED = 4  # the bus type
_PIECEWISE, _POLYNOMIAL = 1, 2  # the cost models
_ROUNDED_SLOPE = 1e-3  # a fall in slope this small comes from rounding the points of a line
_MAPPED = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dcpol"}
_DC_GRIDS = {"busdc", "convdc", "branchdc"}


def read_matpower(path: Path) -> pypsa.Network:
    """Read a case, and warn once about what a linear model drops from it."""
    case = load_case(path) if path.suffix.lower() == ".mat" else parse_case(path)
    with quiet():
        reader = _MatpowerReader(case)
        reader.add_buses()
        reader.add_generators()
        reader.add_branches()
        reader.add_dc_lines()
        reader.add_dc_grids()
    mapped = _MAPPED | (_DC_GRIDS if case.rows("busdc") else {"busdc"})
    if unread := sorted(set(case.values) - mapped):
        reader.dropped.append("the tables " + ", ".join(f"'{name}'" for name in unread))
    warn(f"'{path.name}' is read as a linear model, which drops: {'; '.join(reader.dropped)}.")
    return reader.n


class _MatpowerReader:
    def __init__(self, case: CaseFile) -> None:
        self.case, self.path, self.base = case, case.path, case.number("baseMVA")
        self.n = pypsa.Network(name=case.path.stem)
        self.n.add("Carrier", ["AC", "DC"])
        self.dropped = ["reactive power, AC voltage magnitudes and line losses"]
        self.isolated = pd.Series([])

    def add(self, component: str, prefix: str, **attrs: object) -> None:
        """Add one asset per row, named by the prefix and the row's label."""
        table = pd.DataFrame(attrs).rename(index=lambda label: f"{prefix}{label}")
        if len(twice := table.index[table.index.duplicated()]):
            raise InputError(f"'{self.path}' lists {component} {listed(twice)} twice.")
        for port in table.filter(regex=r"^bus\d*$"):
            for name, bus in table[port][~table[port].isin(self.n.buses.index)].head(1).items():
                raise InputError(f"In '{self.path}', '{name}' is at the unknown bus {bus}.")
        if not table.empty:
            self.n.add(component, table.index, **table)

    def in_service(self, status: pd.Series, *buses: pd.Series) -> pd.Series:
        return (status > 0) & ~np.any([bus.isin(self.isolated) for bus in buses], axis=0)

    def add_buses(self) -> None:
        buses = self.case.table("bus")
        if buses.empty:
            raise InputError(f"'{self.path}' is no MATPOWER case: it has no mpc.bus.")
        buses.index = pd.Index(_names(buses.id))
        self.isolated = buses.id[buses.type == _ISOLATED]
        regions = {column: buses[column].map(area_name) for column in ("area", "zone")}
        self.add("Bus", "", v_nom=buses.kv.where(buses.kv > 0, 1.0), **regions)
        # As in MATPOWER's DC model, a shunt's conductance is a demand at nominal voltage.
        for prefix, demand in (("load ", buses.pd), ("shunt ", buses.gs)):
            at = buses[demand != 0]
            p_set, active = demand[at.index], at.type != _ISOLATED
            self.add("Load", prefix, bus=_names(at.id), p_set=p_set, active=active)

    def add_generators(self) -> None:
        units = self.case.table("gen")
        costs = self.case.rows("gencost")[: len(units)]
        if 0 < len(costs) < len(units):
            raise InputError(f"'{self.path}' has {len(units)} generators but {len(costs)} costs.")
        active, limits = self.in_service(units.status, units.bus), _limits(units.pmin, units.pmax)
        self.add("Generator", "gen ", bus=_names(units.bus), active=active, **limits)
        terms = np.zeros((len(units), 3))  # the constant, linear and quadratic cost
        curves = {}
        for i, (name, row) in enumerate(zip(self.n.generators.index, costs, strict=False)):
            values = self._cost_values(name, row)
            if row[0] == _POLYNOMIAL:
                terms[i, : len(values)] = values[::-1]
            elif (curve := self._curve(name, values)) is not None:
                terms[i, 0], curves[name] = curve
        self.n.generators["marginal_cost"] = terms[:, 1]
        self.n.generators["marginal_cost_quadratic"] = terms[:, 2]
        if curves:
            table = pd.concat(curves, axis=1, names=["name", "attribute"])
            self.n.c.generators.piecewise["marginal_cost"] = table.rename_axis("breakpoint")
        if not np.allclose(terms[:, 0], 0) or any(row[1] or row[2] for row in costs):
            self.dropped.append("constant, start-up and shut-down costs")
        if not costs:
            self.dropped.append("no costs, because the file has none")

    def _cost_values(self, name: str, row: list[float]) -> np.ndarray:
        has_count = len(row) > 3 and row[3].is_integer()
        count = int(row[3]) * (2 if row[0] == _PIECEWISE else 1) if has_count else -1
        if row[0] not in (_PIECEWISE, _POLYNOMIAL) or not 0 <= count <= len(row) - 4:
            raise InputError(f"In '{self.path}', the gencost row of '{name}' is malformed.")
        values = np.array(row[4 : 4 + count])
        if not np.isfinite(values).all():
            raise InputError(f"In '{self.path}', the gencost row of '{name}' holds NaN or Inf.")
        if row[0] == _PIECEWISE:
            if count < 4 or (np.diff(values[::2]) <= 0).any():
                raise InputError(f"In '{self.path}', the cost points of '{name}' must ascend.")
            return values
        if values[:-3].any():
            raise InputError(
                f"In '{self.path}', the cost of '{name}' has degree {count - 1}. "
                "At most quadratic costs are supported."
            )
        return values[-3:]

    def _curve(self, name: str, points: np.ndarray) -> tuple[float, pd.DataFrame] | None:
        """Return the cost at the curve's start, and its slopes in PyPSA's layout.

        PyPSA's curves start from no cost, so a dispatchable load is mirrored to start at 0 MW.
        """
        units, (power, cost) = self.n.generators, points.reshape(-1, 2).T
        size, lower, upper = units.loc[name, ["p_nom", "p_min_pu", "p_max_pu"]]
        if not size:
            return None
        if upper <= 0:
            units.loc[name, ["sign", "p_min_pu", "p_max_pu"]] = -1.0, -upper, -lower
            power, cost, lower, upper = -power[::-1], cost[::-1], -upper, -lower
        slopes = np.diff(cost) / np.diff(power)
        if all(after >= before - _ROUNDED_SLOPE for before, after in pairwise(slopes)):
            slopes = np.maximum.accumulate(slopes)
        kinks, first = power[1:-1] / size, min(lower, 0.0)
        ends = np.r_[first, kinks[(kinks > first) & (kinks < upper)], upper]
        used = slopes[np.searchsorted(kinks, ends[:-1], side="right")]
        curve = pd.DataFrame({"p_pu": ends, "marginal_cost": np.r_[0.0, used]})
        return cost[0] + slopes[0] * (first * size - power[0]), curve

    def add_branches(self) -> None:
        table = self.case.table("branch")
        bus0, bus1 = _names(table["from"]), _names(table["to"])
        kv = bus0.map(self.n.buses.v_nom)
        # MATPOWER lifts a limit at 360 degrees, and both limits only if both are 0.
        angle = pd.concat([-table.angmin, table.angmax], axis=1).fillna(np.inf)
        angle = angle.where(angle < 360, np.inf)
        angle[(angle == 0).all(axis=1)] = np.inf
        widest = angle.max(axis=1)
        widest[table.x < 0] = np.inf  # PyPSA would swap the lower and the upper bound
        if (lopsided := angle.min(axis=1) < widest).any():
            names = listed(f"branch {row}" for row in table.index[lopsided])
            self.dropped.append(f"the angle limits of {names}, lopsided or on a negative reactance")
        common = pd.DataFrame({"bus0": bus0, "bus1": bus1, "v_ang_max": widest})
        common["active"] = self.in_service(table.status, table["from"], table["to"])
        transforms = (table.tap != 0) | (table["shift"] != 0) | (kv != bus1.map(self.n.buses.v_nom))
        lines, ohm = table[~transforms], kv[~transforms] ** 2 / self.base
        x, r, rating = lines.x * ohm, lines.r * ohm, lines.rate.replace(0, np.inf)
        self.add("Line", "branch ", **common[~transforms], x=x, r=r, s_nom=rating, carrier="AC")
        # A transformer's s_nom is also the base of its reactance, so it must stay finite.
        rated = table[transforms]
        limited = np.isfinite(rated.rate) & (rated.rate > 0)
        size = rated.rate.where(limited, self.base)
        self.add(
            "Transformer",
            "branch ",
            **common[transforms],
            x=rated.x * size / self.base,
            r=rated.r * size / self.base,
            s_nom=size,
            s_max_pu=limited.map({True: 1.0, False: np.inf}),
            tap_ratio=rated.tap.replace(0, 1),
            phase_shift=rated["shift"],
        )

    def add_dc_lines(self) -> None:
        table = self.case.table("dcline")
        if table[["loss0", "loss1"]].fillna(0).any(axis=None):
            self.dropped.append("the losses of DC lines")
        ends = {"bus0": _names(table["from"]), "bus1": _names(table["to"])}
        active = self.in_service(table.status, table["from"], table["to"])
        limits = _limits(table.pmin, table.pmax)
        self.add("Link", "dcline ", **ends, active=active, carrier="DC", **limits)

    def add_dc_grids(self) -> None:
        buses, converters, lines = map(self.case.table, ("busdc", "convdc", "branchdc"))
        if buses.empty:
            return
        self.dropped.append("converter losses and controls")
        # A back-to-back station is written with an idle line to a bus that does not exist.
        has_buses = lines[["fbusdc", "tbusdc"]].isin(set(buses.busdc_i)).all(axis=1)
        lines = lines[(lines.status > 0) | has_buses]
        buses.index = pd.Index(_names(buses.busdc_i, "dc"))
        dc_bus = _names(converters.busdc_i, "dc")
        ac_bus = dc_bus.map(buses.busac_i) if "busac_i" in buses else converters.busac_i
        bus0, bus1 = _names(lines.fbusdc, "dc"), _names(lines.tbusdc, "dc")
        served = _names(ac_bus).map(self.n.buses.area).groupby(dc_bus).first()
        area = buses.area.dropna().map(area_name).combine_first(served).reindex(buses.index)
        limits = {"v_mag_pu_min": buses.vdcmin, "v_mag_pu_max": buses.vdcmax}
        area = _spread(area.astype(object), bus0, bus1).fillna(self.n.buses.area.iloc[0])
        zone = _names(ac_bus).map(self.n.buses.zone).groupby(dc_bus).first().reindex(buses.index)
        zone = _spread(zone.astype(object), bus0, bus1).fillna(self.n.buses.zone.iloc[0])
        self.add("Bus", "", v_nom=buses.basekvdc, carrier="DC", area=area, zone=zone, **limits)
        drawing = buses[buses.pdc != 0]
        self.add("Load", "load ", bus=drawing.index.to_series(), p_set=drawing.pdc)

        rating = converters.imax * self.base
        limits = _limits(converters.pacmin.fillna(-rating), converters.pacmax.fillna(rating))
        ends = {"bus0": _names(ac_bus), "bus1": dc_bus}
        active = self.in_service(converters.status, ac_bus)
        self.add("Link", "converter ", **ends, active=active, carrier="DC", **limits)

        # Two poles carry twice the power at the same voltage drop.
        ohm = bus0.map(buses.basekvdc) ** 2 / self.base / self.case.number("dcpol", 2)
        rating = lines.ratea.replace(0, np.inf)
        attrs = {"carrier": "DC", "resistance": lines.r * ohm, **_limits(-rating, rating)}
        self.add("Link", "dc branch ", bus0=bus0, bus1=bus1, active=lines.status > 0, **attrs)


def _names(numbers: pd.Series, prefix: str = "") -> pd.Series:
    return numbers.map(lambda number: prefix + area_name(number)).astype(object)


def _limits(lower: pd.Series, upper: pd.Series) -> dict[str, pd.Series]:
    """Express limits in MW as a finite `p_nom` and limits per unit, which may be infinite."""
    sizes = pd.concat([lower.abs(), upper.abs()], axis=1)
    size = sizes.where(np.isfinite(sizes)).max(axis=1).fillna(1.0)
    size = size.mask((size == 0) & np.isinf(sizes).any(axis=1), 1.0)
    p_min_pu, p_max_pu = (lower / size).fillna(0), (upper / size).fillna(1)
    return {"p_nom": size, "p_min_pu": p_min_pu, "p_max_pu": p_max_pu}


def _spread(area: pd.Series, bus0: pd.Series, bus1: pd.Series) -> pd.Series:
    """Give a DC bus without a converter the area of its nearest neighbour that has one."""
    here, there = pd.concat([bus0, bus1]).to_numpy(), pd.concat([bus1, bus0])
    while True:
        grown = area.fillna(there.map(area).groupby(here).first())
        if grown.count() == area.count():
            return area
        area = grown
