"""The checks of what must hold in each snapshot."""

from functools import partial

import numpy as np
import pandas as pd

from pypsa_ocd.areas.ties import find_ties
from pypsa_ocd.data.bids import BIDDERS, DIRECTIONS, bound_units, read_bids
from pypsa_ocd.data.components import CONTROLLABLE, CYCLIC, LEVEL, PASSIVE, STORAGE
from pypsa_ocd.data.physics import (
    BRANCH_INDEX,
    electric_buses,
    flow_laws,
    open_branches,
    voltage_limits,
)
from pypsa_ocd.model.model import Stage
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import context_of, cyclic_starts, reserves_by_component
from pypsa_ocd.results.verification.violations import (
    Violation,
    Violations,
    mismatch_allowed,
    outside,
)


def _mismatches(view: StageView) -> pd.DataFrame:
    """Return the ties, each with the MW of mismatch that the run explains."""
    ties = find_ties(view.n)
    left = view.solved.ties.worst_mismatch.reindex(pd.MultiIndex.from_frame(ties[BRANCH_INDEX]))
    return ties.assign(left=left.fillna(0).clip(upper=mismatch_allowed(view.solved)).to_numpy())


def _scaled(view: StageView, component: str, attr: str) -> pd.DataFrame:
    """Return a per-unit limit in MW; nothing of an unlimited size is still nothing."""
    return (view.given(component, attr) * view.capacity(component)).fillna(0.0)


def balances(view: StageView) -> Violations:
    """Check every bus's balance."""
    injections = view.injections()
    missing = view.by_bus(injections).abs().mask(view.by_bus(injections.isna()) > 0)
    # A tie's flow is its owner's, so the mismatch shows at its far end.
    left = _mismatches(view).groupby("bus1").left.sum().reindex(missing.columns, fill_value=0.0)
    yield Violation("Bus", missing, left.to_numpy())


def _angles(view: StageView, component: str, laws: pd.DataFrame) -> pd.DataFrame:
    ends = (view.tables.potentials[laws[end]].to_numpy() for end in ("bus0", "bus1"))
    return view.frame(np.subtract(*ends), laws.index)


def physics(view: StageView) -> Violations:
    """Check the AC and DC flow laws."""
    every, ties = flow_laws(view.n), _mismatches(view).query("port == 'bus1'")
    for component, names in open_branches(view.n).items():
        yield Violation(f"Open {component}", view.power(component)[names].abs())
    for component in every.index.unique("component"):
        laws = every.loc[component]
        drop = _angles(view, component, laws)
        if component == "Transformer":
            shift = view.given(component, "phase_shift").copy()
            if (chosen := view.tables.details.get("Transformer-phase_shift")) is not None:
                shift.update(chosen)
            drop -= np.radians(shift[laws.index])
        impedance = laws.impedance.abs()
        error = (drop - view.power(component)[laws.index] * laws.impedance).abs()
        # A tie's law is missed by its potentials' mismatch, plus half that of its flows.
        left = (
            ties[ties.component == component].set_index("name").left.reindex(laws.index).fillna(0)
        )
        in_mw = error / impedance.replace(0, impedance.max() or 1.0)
        yield Violation(component, in_mw, 1.5 * left.to_numpy())


def power_range(view: StageView, component: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return P_min and P_max, which scale with the status of a committable unit."""
    if component == "Store":
        unlimited = view.given(component, "sign").abs() * np.inf
        unlimited = view.unless_tripped(component, unlimited)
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
    return view.unless_tripped(component, least), view.unless_tripped(component, most)


def limits(view: StageView) -> Violations:
    """Check ratings, output, spill, set points, ramps and shedding."""
    for component in PASSIVE:
        yield Violation(
            component,
            view.power(component).abs()
            + view.losses(component)
            - _scaled(view, component, "s_max_pu"),
        )
    for component in ("Generator", *STORAGE, *CONTROLLABLE):
        power, (least, most) = view.power(component), power_range(view, component)
        held = view.n.c[component].static.query("active").index
        if component == "Generator" and view.is_real_time:
            wind = view.solved.real_time.spill.columns
            available = view.unless_tripped(component, _scaled(view, component, "p_max_pu"))
            least[wind], most[wind] = 0.0, available[wind]
            held = held.difference(wind)
            yield Violation(
                "Spill of",
                (power[wind] + view.solved.real_time.spill - most[wind])
                .abs()
                .mask(np.isinf(most[wind]), 0),
            )
        yield Violation(component, outside(power, least, most))
        missed = (power - view.given(component, "p_set").fillna(power))[held].abs()
        yield Violation(f"Set point of {component}", view.unless_tripped(component, missed))
        if component not in STORAGE:
            yield Violation(f"Ramp of {component}", _ramps(view, component)[held])
    if view.is_real_time:
        loads = view.n.loads
        sheddable = loads.active & loads.bus.isin(
            electric_buses(view.n, view.case.electric_carriers)
        )
        demand = (view.given("Load", "p_set") * -loads.sign * sheddable).clip(lower=0)
        demand *= view.case.voll < np.inf
        yield Violation("Shedding of", outside(view.solved.real_time.shed[loads.index], 0, demand))


def _ramps(view: StageView, component: str) -> pd.DataFrame:
    power, static = view.power(component), view.n.c[component].static
    cube = view.cube(power)
    scheduled = StageView(view.solved, Stage.DAY_AHEAD).power(component).to_numpy()
    change = view.frame(cube - _before(view, cube, scheduled, cube[:, 0]), power.columns)
    down, up = (
        (view.given(component, f"ramp_limit_{way}") * view.capacity(component)).fillna(np.inf)
        for way in ("down", "up")
    )
    return outside(change, -down, up).clip(lower=0) * ~static.committable


def _edges(view: StageView) -> np.ndarray:
    """Mark the snapshots with which a later window begins."""
    position = np.arange(len(view.n.snapshots))
    length, overlap = view.case.options.window or (len(position), 0)
    return (position % (length - overlap) == 0) & (position > 0)


def _before(
    view: StageView, cube: np.ndarray, scheduled: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Return the values of the snapshot before; a window starts from the `scheduled` ones."""
    before = np.where(_edges(view)[1:, None], scheduled[:-1], cube[:, :-1])
    return np.concatenate([first[:, None], before], axis=1)


def voltages(view: StageView) -> Violations:
    """Check DC voltages."""
    limits = voltage_limits(view.n)
    yield Violation(
        "Bus",
        outside(
            view.tables.potentials[limits.index], limits.lower.to_numpy(), limits.upper.to_numpy()
        ),
    )


def reserves(view: StageView) -> Violations:
    """Check bids, headroom and deployment."""
    solved, n = view.solved, view.n
    electric, bought = electric_buses(n, view.case.electric_carriers), reserves_by_component(solved)
    for component in BIDDERS:
        names = bound_units(n, component, electric, solved.real_time.spill.columns)
        power = view.power(component)
        up, down = (
            view.repeat(table).reindex(columns=power.columns, fill_value=0.0)
            for table in bought[component].values()
        )
        if view.is_real_time:
            schedule = view.repeat(StageView(solved, Stage.DAY_AHEAD).power(component))
            beyond = outside(power, schedule - down, schedule + up)[names]
            yield Violation(f"Deployment of {component}", view.unless_tripped(component, beyond))
            continue
        for way, held in zip(DIRECTIONS, (up, down), strict=True):
            yield Violation(
                f"Bid of {component}", outside(held, 0, read_bids(n, component, way).maximum)
            )
        least, most = power_range(view, component)
        # A schedule beyond its limits is reported as such, and not again as missing headroom.
        beyond = outside(power, least + down, most - up) - outside(power, least, most).clip(lower=0)
        yield Violation(f"Headroom of {component}", beyond[names])


def storage(view: StageView) -> Violations:
    """Check energy balances, set points and levels."""
    hours = view.repeat(view.n.snapshot_weightings[["stores"]]).to_numpy()
    electric, details = electric_buses(view.n, view.case.electric_carriers), view.tables.details
    starts, edges = cyclic_starts(context_of(view.solved).records), _edges(view)
    for component, attr in LEVEL.items():
        if (level := details.get(f"{component}-{attr}")) is None:
            continue
        names, static = level.columns, view.n.c[component].static.loc[level.columns]
        gain, least, most = _storage_terms(view, component)
        cube, cyclic = view.cube(level), static[CYCLIC[component]].to_numpy(bool)
        scheduled = view.solved.day_ahead.details[f"{component}-{attr}"][names].to_numpy()
        bound = static.bus.isin(electric).to_numpy() | bool(starts)
        initial = view.cube(view.given(component, f"{attr}_initial")[names])[:, 0]
        first = starts[component].reindex(names).to_numpy() if starts else scheduled[-1]
        start = np.where(cyclic, np.where(bound, first, cube[:, -1]), initial)
        # PyPSA applies no standing loss to a given initial level.
        kept = view.cube((1 - view.given(component, "standing_loss")[names]) ** hours)
        kept = np.where(np.r_[True, edges[1:]][:, None] & ~cyclic, 1.0, kept)
        before = view.frame(kept * _before(view, cube, scheduled, start), names)
        yield Violation(
            f"Energy balance of {component}",
            (level - before - gain[names] * hours).abs(),
            scale=hours.clip(1),
        )
        running = partial(view.unless_tripped, component)
        for variable, values in _set_variables(view, component).items():
            missed = values - view.given(component, f"{variable}_set")[names].fillna(values)
            yield Violation(f"Set point {variable}_set of {component}", running(missed.abs()))
        yield Violation(f"Level of {component}", running(outside(level, least[names], most[names])))
        short = (scheduled - cube) * bound * np.r_[edges[1:], True][:, None]
        if not context_of(view.solved).is_truncated:
            short[:, -1] = np.fmax(short[:, -1], (first - cube[:, -1]) * (cyclic & bound))
        yield Violation(f"Final level of {component}", running(view.frame(short, names)))


def _set_variables(view: StageView, component: str) -> dict[str, pd.DataFrame]:
    attrs = ["e"] if component == "Store" else ["state_of_charge", "p_dispatch", "p_store"]
    return {attr: view.tables.details[f"{component}-{attr}"] for attr in attrs}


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
