"""Losses r T², approximated as PyPSA does. Half is taken from each end, and they use up rating."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_ocd.data.components import CAPACITY, LOSSY, PASSIVE
from pypsa_ocd.data.options import check_count, check_positive
from pypsa_ocd.data.physics import flow_laws
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.losses.curves import Segment, secants, tangents
from pypsa_ocd.model.conventions import BALANCE, power_limits, power_variable
from pypsa_ocd.model.flows import flow
from pypsa_ocd.model.model import Families, MarketModel, Stage

CURVE, TARGET, ABOVE, BELOW = "loss_curve", "loss_target", "loss_above", "loss_below"
_DEFAULTS: dict[str, dict[str, Any]] = {
    "secants": {"atol": 1.0, "rtol": 0.1, "max_segments": 20},
    "tangents": {"segments": None},
}


def read_losses(given: Any) -> dict[str, Any] | None:
    """Return the mode with all its settings, or None for no losses."""
    if not isinstance(given, Mapping | Integral | np.bool_ | None):
        raise InputError(
            "transmission_losses must be True, a number of tangents, or a dict such as "
            f"{{'mode': 'tangents', 'segments': 3}}, not {given!r}."
        )
    if not given:
        return None
    if not isinstance(given, Mapping):
        given = (
            {} if isinstance(given, bool | np.bool_) else {"mode": "tangents", "segments": given}
        )
    if (mode := given.get("mode", "secants")) not in _DEFAULTS:
        raise InputError(f"The mode of transmission_losses is {listed(_DEFAULTS)}, not {mode!r}.")
    if odd := given.keys() - {"mode", *_DEFAULTS[mode]}:
        raise InputError(f"Losses by {mode} take {listed(_DEFAULTS[mode])}, not {listed(odd)}.")
    settings = _DEFAULTS[mode] | dict(given)
    if mode == "tangents":
        return {"mode": mode, "segments": check_count("segments", settings["segments"])}
    if not (isinstance(settings["rtol"], Real) and 0 <= float(settings["rtol"]) < np.inf):
        raise InputError(f"rtol must not be negative, but is {settings['rtol']!r}.")
    return {
        "mode": mode,
        "atol": check_positive("atol", settings["atol"]),
        "rtol": float(settings["rtol"]),
        "max_segments": check_count("max_segments", settings["max_segments"]),
    }


def resistances(n: pypsa.Network) -> dict[str, pd.Series]:
    """Return, by component, the resistance per unit on 1 MVA of each branch that loses power."""
    laws, found = flow_laws(n), {}
    for component in laws.index.unique("component"):
        r = laws.impedance[component]
        r = n.c[component].static.r_pu_eff[r.index] if component in PASSIVE else r
        if (r > 0).any():
            found[component] = r[r > 0].astype(float)
    return found


def largest_size(n: pypsa.Network, component: str) -> pd.Series:
    """Return the size up to which a branch's losses are approximated."""
    static, size = n.c[component].static, CAPACITY[component]
    return static[f"{size}_max"].where(static[f"{size}_extendable"], static[size]).astype(float)


def define_losses(model: MarketModel, settings: Mapping[str, Any]) -> None:
    """Loss ≥ ± slope · T + offset for each segment,   |T| + loss ≤ rating,   loss ≤ r rating².

    That is a relaxation. With scenarios, day-ahead energy has no cost of its own, so that stage
    would use it to invent losses. It gets no segments: `ExpectedLossLoop` finds its losses.
    """
    last = model.stages[-1]
    for component, every in resistances(model.n).items():
        lossy = every[(flow(model, Stage.DAY_AHEAD, component, every.index) >= 0).any(axis=0)]
        if lossy.empty:
            continue
        names, r = lossy.index, lossy.to_numpy()[:, None]
        most = _largest_flow(model, last, component, names)
        most = most * model.in_service(component, names)[..., None]
        if settings["mode"] == "tangents":
            segments = tangents(r, most, settings)
        else:
            segments = secants(r, most, settings, not model.case.has_legacy_rules)
        cap = r * most**2
        for stage in model.stages:
            upper = cap if stage == last else cap.max(axis=2)
            loss = model.add_variables(stage, f"{component}-loss", names, 0, upper)
            _charge(model, stage, component, names, loss)
            if has_targets(model):
                _define_target(model, stage, component, names, loss)
        _define_curve(model, component, names, segments)


def has_targets(model: MarketModel) -> bool:
    """Tell whether the day-ahead losses are to be found, as they have no curve and are not held."""
    return Stage.REAL_TIME in model.stages and not model.case.variant.held


def loss_labels(families: Families, stage: Stage, attr: str) -> np.ndarray:
    """Return the labels of one family of all lossy branches, by (snapshot, branch)."""
    return np.hstack([families[stage, f"{component}-{attr}"].labels for component in LOSSY])


def loss_findings(
    model: MarketModel, values: np.ndarray, duals: np.ndarray, kept: int
) -> pd.DataFrame:
    """Return, by branch, what marginal prices earn beyond its losses, and the most MW `burnt`."""
    stage, programme, found = model.stages[-1], model.programme, []
    for component in LOSSY:
        loss = model.variables[stage, f"{component}-loss"]
        if loss.names.empty:
            continue
        rows = model.constraints[stage, f"{component}-{CURVE}"].labels[:kept]
        rows = rows.reshape(kept, -1, len(loss.names))
        terms = programme.entries[np.isin(programme.entries.row, rows)]
        above = np.zeros(duals.shape)
        np.add.at(above, terms.row, terms.value * values[terms.column])
        holds = rows[..., None] >= 0
        offset = np.where(holds, programme.rows.lower[rows], 0.0)
        above = np.where(holds, above[rows] - offset, np.inf).min(axis=1)
        columns = {
            "surplus": -(duals[rows] * offset).sum(axis=(0, 1, 3)),
            "burnt": np.minimum(above, values[loss.labels[:kept]]).max(axis=(0, 2)),
        }
        found.append(
            pd.DataFrame({"component": component, "name": loss.names.astype(str), **columns})
        )
    empty = pd.DataFrame(columns=["component", "name"], dtype=str).assign(surplus=0.0, burnt=0.0)
    return pd.concat(found or [empty], ignore_index=True)


def _largest_flow(model: MarketModel, stage: Stage, component: str, names: pd.Index) -> np.ndarray:
    size = CAPACITY[component]
    is_built = model.n.c[component].static[f"{size}_extendable"][names].to_numpy(bool)[:, None]
    sizes = np.where(
        is_built,
        largest_size(model.n, component)[names].to_numpy()[:, None],
        model.data(stage, component, size, names),
    )
    if (unlimited := ~np.isfinite(sizes).all(axis=(0, 2))).any():
        raise InputError(
            f"Losses are approximated up to a branch's size, and {component} "
            f"{listed(names[unlimited])} has none. Give it a finite {size}, or {size}_max if it is "
            "extendable."
        )
    if component != "Link":
        return sizes * model.data(stage, component, "s_max_pu", names)
    return sizes * np.maximum(
        *(abs(model.data(stage, component, f"p_{end}_pu", names)) for end in ("min", "max"))
    )


def _charge(
    model: MarketModel, stage: Stage, component: str, names: pd.Index, loss: np.ndarray
) -> None:
    static, attr = model.n.c[component].static, power_variable(component).partition("-")[2]
    for end in ("bus0", "bus1"):
        model.add_terms(model.constraints[stage, BALANCE][static[end][names]], [(-0.5, loss)])
    for side, sign in (("upper", 1.0), ("lower", -1.0)):
        for name, limits in model.constraints.of(stage):
            if power_limits(component, attr, side).fullmatch(name):
                model.add_terms(limits[names], [(sign, loss)])


def _define_curve(
    model: MarketModel, component: str, names: pd.Index, segments: list[Segment]
) -> None:
    stage, copies = model.stages[-1], 2 * len(segments)
    slope, offset, used = (np.concatenate(parts, axis=1) for parts in zip(*segments, strict=True))
    loss = np.tile(model.variables[stage, f"{component}-loss"].labels, copies)
    power = np.tile(flow(model, stage, component, names), copies)
    terms = [(np.ones(1), loss), (np.hstack([slope, -slope]), power)]
    members = names.append([names] * (copies - 1))
    lower, where = np.hstack([offset, offset]), np.hstack([used, used])
    model.add_constraints(stage, f"{component}-{CURVE}", members, terms, lower, where=where)
    model.priced.add(f"{component}-{CURVE}")


def _define_target(
    model: MarketModel, stage: Stage, component: str, names: pd.Index, loss: np.ndarray
) -> None:
    """Loss − above + below = target. Each round sets the target, and what missing it costs."""
    above, below = (
        model.add_variables(stage, f"{component}-{a}", names, 0) for a in (ABOVE, BELOW)
    )
    terms = [(1.0, loss), (-1.0, above), (1.0, below)]
    model.add_constraints(stage, f"{component}-{TARGET}", names, terms, 0, 0)
