"""The checks of what must hold in each snapshot."""

from functools import partial

import numpy as np
import pandas as pd

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data import physics
from pypsa_ocd.data.bids import BIDDERS, bound_units, read_bids
from pypsa_ocd.data.components import CONTROLLABLE, DIRECTIONS, LEVEL, PASSIVE, STORAGE
from pypsa_ocd.data.periods import period_starts, storage_cycles
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import context_of, cyclic_starts, reserves_by_component
from pypsa_ocd.results.verification import violations
from pypsa_ocd.results.verification.violations import Violation, Violations, outside


def _mismatches(view: StageView) -> pd.DataFrame:
    """Return the ties, each with its remaining `mismatch` in MW, up to what the method allows."""
    ties, allowed = find_ties(view.n), violations.mismatch_allowed(view.solved)
    keys = pd.MultiIndex.from_frame(ties[physics.BRANCH_INDEX])
    mismatch = view.solved.ties.worst_mismatch.reindex(keys).fillna(0).clip(upper=allowed)
    return ties.assign(mismatch=mismatch.to_numpy())


def _limit(view: StageView, component: str, attr: str) -> pd.DataFrame:
    """Return a per-unit limit in MW or MWh, where 0 times an infinite capacity is 0."""
    return view.absolute(component, attr).fillna(0.0)


def balances(view: StageView) -> Violations:
    """Check every bus's balance."""
    injections = view.injections()
    missing = view.by_bus(injections).abs().mask(view.by_bus(injections.isna()) > 0)
    # A tie's flow is its owner's, so the mismatch shows at its far end.
    mismatch = _mismatches(view).groupby("bus1").mismatch.sum()
    yield Violation("Bus", missing, mismatch.reindex(missing.columns, fill_value=0.0).to_numpy())


def flow_laws(view: StageView) -> Violations:
    """Check that potential0 − potential1 − shift = impedance · flow, on AC and DC branches."""
    all_laws, ties = physics.flow_laws(view.n), _mismatches(view).query("port == 'bus1'")
    for component, names in physics.open_branches(view.n, view.case.has_legacy_rules).items():
        yield Violation(f"Open {component}", view.power(component)[names].abs())
    for component in all_laws.index.unique("component"):
        laws = all_laws.loc[component]
        at0, at1 = (view.tables.potentials[laws[end]].to_numpy() for end in ("bus0", "bus1"))
        drop = view.frame(at0 - at1, laws.index)
        if component == "Transformer":
            shift = view.given(component, "phase_shift").copy()
            if (chosen := view.tables.details.get("Transformer-phase_shift")) is not None:
                shift.update(chosen)
            drop -= np.radians(shift[laws.index])
        impedance = laws.impedance.abs()
        error = (drop - view.power(component)[laws.index] * laws.impedance).abs()
        in_mw = error / impedance.replace(0, impedance.max() or 1.0)
        in_mw = in_mw.where(view.in_service(component)[laws.index], 0.0)
        # A tie's law is missed by its potentials' mismatch, plus half that of its flows.
        mismatch = ties[ties.component == component].set_index("name").mismatch
        yield Violation(component, in_mw, 1.5 * mismatch.reindex(laws.index).fillna(0).to_numpy())


def power_range(view: StageView, component: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return P_min and P_max, which scale with the status of a committable unit."""
    if component == "Store":
        unlimited = view.given(component, "sign").abs() * np.inf
        unlimited = view.unless_tripped(component, unlimited)
        unlimited = unlimited.where(view.in_service(component), 0.0)
        return -unlimited, unlimited
    least, most = (_limit(view, component, attr) for attr in ("p_min_pu", "p_max_pu"))
    status = view.solved.day_ahead.details.get(f"{component}-status")
    if status is not None:
        # With an extendable size, PyPSA's relaxation binds the status only loosely.
        loose = view.n.c[component].static.p_nom_extendable[status.columns].to_numpy()
        on = view.repeat(status)
        minimum = least[on.columns]
        least[on.columns] = np.where(loose, np.minimum(minimum, 0), minimum * on)
        most[on.columns] *= np.where(loose, 1.0, on)
    return view.unless_tripped(component, least), view.unless_tripped(component, most)


def limits(view: StageView) -> Violations:
    """Check ratings, output, spill, set points, ramps and shedding."""
    real_time = view.solved.real_time
    for component in PASSIVE:
        carried = view.power(component).abs() + view.losses(component)
        yield Violation(component, carried - _limit(view, component, "s_max_pu"))
    for component in ("Generator", *STORAGE, *CONTROLLABLE):
        power, (least, most) = view.power(component), power_range(view, component)
        firm = view.n.c[component].static.query("active").index
        if component == "Generator" and view.is_real_time:
            wind = real_time.spill.columns
            available = view.unless_tripped(component, _limit(view, component, "p_max_pu"))
            least[wind], most[wind] = 0.0, available[wind]
            firm = firm.difference(wind)
            unaccounted = (power[wind] + real_time.spill - most[wind]).abs()
            yield Violation("Spill of", unaccounted.mask(np.isinf(most[wind]), 0))
        elif component == "Generator" and view.case.options.is_redispatched:
            least[real_time.spill.columns] = 0.0
            firm = firm.difference(real_time.spill.columns)
        yield Violation(component, outside(power, least, most))
        missed = (power - view.given(component, "p_set").fillna(power))[firm].abs()
        missed = missed.where(view.in_service(component)[firm], 0.0)
        yield Violation(f"Set point of {component}", view.unless_tripped(component, missed))
        if component not in STORAGE:
            yield Violation(f"Ramp of {component}", _ramps(view, component)[firm])
    if view.is_real_time:
        yield Violation("Shedding of", outside(view.shed(), 0, view.sheddable()))


def _ramps(view: StageView, component: str) -> pd.DataFrame:
    power, static = view.power(component), view.n.c[component].static
    cube = view.cube(power)
    scheduled = StageView(view.solved, Stage.DAY_AHEAD).power(component).to_numpy()
    change = view.frame(cube - _previous(view, cube, scheduled, cube[:, 0]), power.columns)
    down = view.absolute(component, "ramp_limit_down").fillna(np.inf)
    up = view.absolute(component, "ramp_limit_up").fillna(np.inf)
    beyond = outside(change, -down, up).clip(lower=0) * ~static.committable
    beyond[np.tile(period_starts(view.n), len(cube))] = 0.0
    return view.unless_tripped(component, beyond)


def window_starts(view: StageView) -> np.ndarray:
    """Mark the first snapshot of each window of a rolling horizon, except that of the first."""
    position = np.arange(len(view.n.snapshots))
    length, overlap = view.case.options.window or (len(position), 0)
    return (position % (length - overlap) == 0) & (position > 0)


def _previous(
    view: StageView, cube: np.ndarray, scheduled: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Return the values of the snapshot before; a window starts from the `scheduled` ones."""
    before = np.where(window_starts(view)[1:, None], scheduled[:-1], cube[:, :-1])
    return np.concatenate([first[:, None], before], axis=1)


def voltages(view: StageView) -> Violations:
    """Check DC voltages."""
    limits = physics.voltage_limits(view.n)
    voltage = view.tables.potentials[limits.index]
    yield Violation("Bus", outside(voltage, limits.lower.to_numpy(), limits.upper.to_numpy()))


def reserves(view: StageView) -> Violations:
    """Check bids, headroom and deployment. With foresight there is no schedule to depart from."""
    if view.case.variant.foresight:
        return
    result, n, bought = view.solved, view.n, reserves_by_component(view.solved)
    for component in BIDDERS:
        names = bound_units(n, component, view.electric, result.real_time.spill.columns)
        power = view.power(component)
        up, down = (
            view.repeat(table).reindex(columns=power.columns, fill_value=0.0)
            for table in bought[component].values()
        )
        if view.is_real_time:
            schedule = view.repeat(StageView(result, Stage.DAY_AHEAD).power(component))
            beyond = outside(power, schedule - down, schedule + up)[names]
            yield Violation(f"Deployment of {component}", view.unless_tripped(component, beyond))
            continue
        for way, held in zip(DIRECTIONS, (up, down), strict=True):
            offered = read_bids(n, component, way).maximum
            yield Violation(f"Bid of {component}", outside(held, 0, offered))
        least, most = power_range(view, component)
        # A schedule beyond its limits is reported as such, and not again as missing headroom.
        beyond = outside(power, least + down, most - up) - outside(power, least, most).clip(lower=0)
        yield Violation(f"Headroom of {component}", beyond[names])


def storage(view: StageView) -> Violations:
    """Check energy balances, set points and levels."""
    for component, attr in LEVEL.items():
        if (level := view.tables.details.get(f"{component}-{attr}")) is not None:
            yield from _storage(view, component, level)


def _storage(view: StageView, component: str, level: pd.DataFrame) -> Violations:
    attr, names, cube = LEVEL[component], level.columns, view.cube(level)
    context, new_window = context_of(view.solved), window_starts(view)
    starts, cycles = cyclic_starts(context.records), storage_cycles(view.n, component, names)
    unit, cyclic = names.get_indexer(cycles.index), cycles.cyclic.to_numpy()
    first, last = (cycles["first"].to_numpy(), unit), (cycles["last"].to_numpy(), unit)
    scheduled = view.solved.day_ahead.details[f"{component}-{attr}"][names].to_numpy()
    # Whether a scenario's first and final levels are tied to the schedule's.
    linked = view.n.c[component].static.bus[names].isin(view.electric).to_numpy() | bool(starts)
    initial = view.cube(view.given(component, f"{attr}_initial")[names])[:, 0, unit]
    planned = starts[component].reindex(cycles.index).to_numpy() if starts else scheduled[last]
    before = _previous(view, cube, scheduled, cube[:, 0])
    before[:, *first] = np.where(cyclic, np.where(linked[unit], planned, cube[:, *last]), initial)

    # PyPSA applies no standing loss to a given initial level.
    is_given = np.zeros(scheduled.shape, bool)
    is_given[first] = ~cyclic
    is_given[new_window & view.case.has_legacy_rules] = is_given[0]
    hours = view.repeat(view.n.snapshot_weightings[["stores"]]).to_numpy()
    kept = view.cube((1 - view.given(component, "standing_loss")[names]) ** hours)
    gain, least, most = _storage_terms(view, component)
    carried = view.frame(np.where(is_given, 1.0, kept) * before, names)
    serves = view.in_service(component)[names]
    imbalance = (level - carried - gain[names] * hours).abs().where(serves, 0.0)
    yield Violation(f"Energy balance of {component}", imbalance, scale=hours.clip(1))

    running = partial(view.unless_tripped, component)
    for variable in [attr] if component == "Store" else [attr, "p_dispatch", "p_store"]:
        values = view.tables.details[f"{component}-{variable}"]
        missed = values - view.given(component, f"{variable}_set")[names].fillna(values)
        missed = running(missed.abs().where(serves, 0.0))
        yield Violation(f"Set point {variable}_set of {component}", missed)
    yield Violation(f"Level of {component}", running(outside(level, least[names], most[names])))
    is_final = np.tile(np.r_[new_window[1:], False][:, None], len(names))
    is_final[last] = True
    short = (scheduled - cube) * linked * is_final
    if not context.is_truncated:
        unreturned = (planned - cube[:, *last]) * (cyclic & linked[unit])
        short[:, *last] = np.fmax(short[:, *last], unreturned)
    yield Violation(f"Final level of {component}", running(view.frame(short, names)))


def _storage_terms(view: StageView, component: str) -> tuple[pd.DataFrame, ...]:
    """Return the MW that reach the reservoir, and the least and most MWh that it holds."""
    power, given = view.power(component), partial(view.given, component)
    if component == "Store":
        return -power, _limit(view, component, "e_min_pu"), _limit(view, component, "e_max_pu")
    tables = (view.tables.details.get(f"StorageUnit-{a}", 0 * power) for a in ("p_store", "spill"))
    stored, spilled = (table.reindex(columns=power.columns, fill_value=0.0) for table in tables)
    gain = stored * given("efficiency_store") + given("inflow") - spilled
    gain -= (power + stored) / given("efficiency_dispatch")
    return gain, 0 * power, _limit(view, component, "max_hours")
