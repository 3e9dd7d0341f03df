"""Checking a result against the network, from its tables alone.

Nothing here shares code with the market's equations, so a fault in one shows in the other. Each
check yields tables of violations, positive where something is broken.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_ocd.inputs.bids import BIDDERS, DIRECTIONS, bound_units, read_bids, reserve_columns
from pypsa_ocd.inputs.grid import electric_buses, flow_laws, voltage_limits
from pypsa_ocd.inputs.networks import CONTROLLABLE, PASSIVE, STORAGE
from pypsa_ocd.market.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import Solved, stages_of

Violations = Iterator[tuple[str, pd.DataFrame]]
_TOLERANCE = 1e-3  # MW or MWh
_VOLTAGE_TOLERANCE = 1e-6  # per unit


def verify(solved: Solved, tolerance: float | None = None) -> pd.DataFrame:
    """Return the worst violation of each kind, where it is, and whether that passes."""
    if tolerance is None:
        # A converged run may leave a mismatch on each tie, and several can meet at one bus.
        tolerance = _TOLERANCE + solved.converged * float(solved.ties.worst_mismatch.sum())
    checks = {
        "balance": (_balances, "MW", tolerance),
        "flow_law": (_flow_laws, "MW", tolerance),
        "limit": (_limits, "MW", tolerance),
        "voltage_limit": (_voltages, "p.u.", _VOLTAGE_TOLERANCE),
        "reserve": (_reserves, "MW", tolerance),
        "storage": (_storage, "MWh", tolerance),
    }
    views = [StageView(solved, stage) for stage in stages_of(solved)]
    rows = {}
    for kind, (check, unit, allowed) in checks.items():
        found = [_worst(view, *violation) for view in views for violation in check(view)]
        amount, where = max(found, default=(0.0, ""))
        rows[kind] = amount, unit, amount <= allowed, where
    columns = ["violation", "unit", "passed", "where"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("kind")


def _worst(view: StageView, what: str, table: pd.DataFrame) -> tuple[float, str]:
    values = np.nan_to_num(table.to_numpy(float), nan=np.inf, posinf=np.inf)
    if not (values > 0).any():
        return 0.0, ""
    row, column = np.unravel_index(values.argmax(), values.shape)
    label = table.index[row]
    when = (
        f"scenario '{label[0]}', snapshot '{label[1]}'"
        if view.is_real_time
        else f"day-ahead, snapshot '{label}'"
    )
    return float(values[row, column]), f"{what} '{table.columns[column]}', {when}"


def _outside(value: pd.DataFrame, lower: object, upper: object) -> pd.DataFrame:
    return np.maximum(lower - value, value - upper)


def _scaled(view: StageView, component: str, attr: str) -> pd.DataFrame:
    """Return a per-unit limit in MW; nothing of an unlimited size is still nothing."""
    return (view.given(component, attr) * view.capacity(component)).fillna(0.0)


def _balances(view: StageView) -> Violations:
    injections = view.injections()
    yield "Bus", view.by_bus(injections).abs().mask(view.by_bus(injections.isna()) > 0)


def _angles(view: StageView, component: str, laws: pd.DataFrame) -> pd.DataFrame:
    ends = (view.tables.potentials[laws[end]].to_numpy() for end in ("bus0", "bus1"))
    return view.frame(np.subtract(*ends), laws.index)


def _flow_laws(view: StageView) -> Violations:
    every = flow_laws(view.n)
    for component in every.index.unique("component"):
        laws = every.loc[component]
        drop = _angles(view, component, laws)
        if component == "Transformer":
            shift = view.given(component, "phase_shift").copy()
            shift.update(view.tables.details.get("Transformer-phase_shift", shift))
            drop -= np.radians(shift[laws.index])
        impedance = laws.impedance.abs()
        error = (drop - view.power(component)[laws.index] * laws.impedance).abs()
        yield component, error / impedance.replace(0, impedance.max() or 1.0)


def _power_range(view: StageView, component: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return P_min and P_max, which scale with the status of a committable unit."""
    if component == "Store":
        unlimited = view.given(component, "sign").abs() * np.inf
        return -unlimited, unlimited
    least, most = (_scaled(view, component, attr) for attr in ("p_min_pu", "p_max_pu"))
    status = view.solved.day_ahead.details.get(f"{component}-status")
    if status is not None:
        # With an extendable size, PyPSA's relaxation binds the status only loosely.
        loose = view.n.c[component].static.p_nom_extendable[status.columns].to_numpy()
        on = view.repeat(status)
        least[on.columns] = np.where(
            loose, np.minimum(least[on.columns], 0), least[on.columns] * on
        )
        most[on.columns] *= np.where(loose, 1.0, on)
    return least, most


def _limits(view: StageView) -> Violations:
    for component in PASSIVE:
        yield component, view.power(component).abs() - _scaled(view, component, "s_max_pu")
    for component in ("Generator", *STORAGE, *CONTROLLABLE):
        power, (least, most) = view.power(component), _power_range(view, component)
        held = view.n.c[component].static.query("active").index
        if component == "Generator" and view.is_real_time:
            wind = view.solved.real_time.spill.columns
            least[wind], most[wind] = 0.0, _scaled(view, component, "p_max_pu")[wind]
            held = held.difference(wind)
            yield (
                "Spill of",
                (power[wind] + view.solved.real_time.spill - most[wind])
                .abs()
                .mask(np.isinf(most[wind]), 0),
            )
        yield component, _outside(power, least, most)
        yield (
            f"Set point of {component}",
            (power - view.given(component, "p_set").fillna(power))[held].abs(),
        )
        if component not in STORAGE:
            yield f"Ramp of {component}", _ramps(view, component)[held]
    if view.is_real_time:
        loads = view.n.loads
        sheddable = loads.active & loads.bus.isin(
            electric_buses(view.n, view.case.electric_carriers)
        )
        demand = (view.given("Load", "p_set") * -loads.sign * sheddable).clip(lower=0)
        yield "Shedding of", _outside(view.solved.real_time.shed[loads.index], 0, demand)


def _ramps(view: StageView, component: str) -> pd.DataFrame:
    power, static = view.power(component), view.n.c[component].static
    cube = view.cube(power)
    change = view.frame(np.diff(cube, axis=1, prepend=cube[:, :1]), power.columns)
    down, up = (
        (view.given(component, f"ramp_limit_{way}") * view.capacity(component)).fillna(np.inf)
        for way in ("down", "up")
    )
    return _outside(change, -down, up).clip(lower=0) * ~static.committable


def _voltages(view: StageView) -> Violations:
    limits = voltage_limits(view.n)
    yield (
        "Bus",
        _outside(
            view.tables.potentials[limits.index], limits.lower.to_numpy(), limits.upper.to_numpy()
        ),
    )


def _reserves(view: StageView) -> Violations:
    solved, n = view.solved, view.n
    electric, columns = electric_buses(n, view.case.electric_carriers), reserve_columns(n)
    for component in BIDDERS:
        names = bound_units(n, component, electric, solved.real_time.spill.columns)
        labels, power = columns[component], view.power(component)
        up, down = (
            view.repeat(
                getattr(solved.reserves, way)[labels].set_axis(labels.index, axis=1)
            ).reindex(columns=power.columns, fill_value=0.0)
            for way in DIRECTIONS
        )
        if view.is_real_time:
            schedule = view.repeat(StageView(solved, Stage.DAY_AHEAD).power(component))
            yield (
                f"Deployment of {component}",
                _outside(power, schedule - down, schedule + up)[names],
            )
            continue
        for way, held in zip(DIRECTIONS, (up, down), strict=True):
            yield f"Bid of {component}", _outside(held, 0, read_bids(n, component, way).maximum)
        least, most = _power_range(view, component)
        # A schedule beyond its limits is reported as such, and not again as missing headroom.
        beyond = _outside(power, least + down, most - up) - _outside(power, least, most).clip(
            lower=0
        )
        yield f"Headroom of {component}", beyond[names]


def _storage(view: StageView) -> Violations:
    hours = view.repeat(view.n.snapshot_weightings[["stores"]]).to_numpy()
    electric, details = electric_buses(view.n, view.case.electric_carriers), view.tables.details
    for component, attr, cyclic in (
        ("StorageUnit", "state_of_charge", "cyclic_state_of_charge"),
        ("Store", "e", "e_cyclic"),
    ):
        if (level := details.get(f"{component}-{attr}")) is None:
            continue
        names, static = level.columns, view.n.c[component].static.loc[level.columns]
        gain, least, most = _storage_terms(view, component)
        cube, final = (
            view.cube(level),
            view.solved.day_ahead.details[f"{component}-{attr}"].to_numpy()[-1],
        )
        bound = static.bus.isin(electric).to_numpy()
        initial = view.cube(view.given(component, f"{attr}_initial")[names])[:, 0]
        start = np.where(static[cyclic], np.where(bound, final, cube[:, -1]), initial)
        # PyPSA applies no standing loss to a given initial level.
        kept = view.cube((1 - view.given(component, "standing_loss")[names]) ** hours).copy()
        kept[:, 0] = np.where(static[cyclic], kept[:, 0], 1.0)
        before = view.frame(kept * np.concatenate([start[:, None], cube[:, :-1]], axis=1), names)
        yield f"Energy balance of {component}", (level - before - gain[names] * hours).abs()
        yield f"Level of {component}", _outside(level, least[names], most[names])
        is_last = np.arange(cube.shape[1])[:, None] == cube.shape[1] - 1
        yield f"Final level of {component}", view.frame((final - cube) * bound * is_last, names)


def _storage_terms(
    view: StageView, component: str
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the MW that reach the reservoir, and the least and most MWh that it holds."""
    power = view.power(component)
    if component == "Store":
        return -power, _scaled(view, component, "e_min_pu"), _scaled(view, component, "e_max_pu")
    stored, spilled = (
        view.tables.details.get(f"StorageUnit-{attr}", 0 * power).reindex(
            columns=power.columns, fill_value=0.0
        )
        for attr in ("p_store", "spill")
    )
    gain = (
        stored * view.given(component, "efficiency_store")
        + view.given(component, "inflow")
        - spilled
    )
    gain -= (power + stored) / view.given(component, "efficiency_dispatch")
    return gain, 0 * power, _scaled(view, component, "max_hours")
