"""Where the grid binds, judged by the shadow prices of the branches' ratings."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import BRANCHES, PASSIVE
from pypsa_ocd.data.periods import cost_weights
from pypsa_ocd.engine.duals import LEVELS, TIE_ENDS, shadow_price_columns
from pypsa_ocd.engine.solution import priced_probabilities
from pypsa_ocd.methods import method_class
from pypsa_ocd.optim.scales import typical
from pypsa_ocd.results.stage_view import StageView, stage_views
from pypsa_ocd.results.tables import ResultData, context_of

FULL = 0.999  # the share of its rating from which a branch counts as full
_IN_USE = 1e-4  # of its rating; a smaller flow is a solver's noise
_NO_RATING = 5e-3  # MW; what is left of an extendable branch that was not built
# Of a typical price: a shadow price below the first is no congestion, and below the second none.
_NOISE, _ROUNDING = 1e-4, 1e-7


def loading(view: StageView, branches: pd.Index) -> np.ndarray:
    """Return each flow over its rating, by (scenario, snapshot, branch); 0 without a rating."""
    tables = {}
    for component in BRANCHES:
        flow = view.power(component)
        if component in PASSIVE:
            rating = view.given(component, "s_max_pu")
        else:
            backward = -view.given(component, "p_min_pu")
            rating = view.given(component, "p_max_pu").where(flow >= 0, backward)
        limit, used = rating * view.capacity(component), flow.abs() + view.losses(component)
        tables[component] = (used / limit.where(limit > _NO_RATING)).fillna(0.0)
    return view.cube(pd.concat(tables, axis=1)[branches].astype(float))


def has_shadow_prices(result: ResultData) -> bool:
    """Tell whether a result has shadow prices. One of an earlier release does not."""
    return result.day_ahead.shadow_prices is not None


@dataclass(frozen=True, eq=False)
class Congestion:
    """Arrays by (snapshot, branch). Without shadow prices, a branch is congested if it is full.

    Attributes
    ----------
    day_ahead, real_time
        Whether its rating binds in the schedule, and the probability that it does in real time.
    after_outage, outages
        What one more MW after an outage would save per hour, and whether its own outage binds.
    value
        What one more MW of rating would save per hour, in all stages and after outages.
    """

    day_ahead: np.ndarray
    real_time: np.ndarray
    after_outage: np.ndarray
    outages: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, result: ResultData, branches: pd.Index) -> Self:
        """Judge some branches of a result."""
        views = stage_views(result)
        after_outage, outages = np.zeros((2, len(views[0].index), len(branches)))
        for extension in views[0].case.options:
            if (limits := extension.contingencies(result)) is not None:
                when = views[0].index.get_indexer(limits.snapshot)
                for total, role in ((after_outage, "branch"), (outages, "outage")):
                    at = branches.get_indexer(
                        list(zip(limits[f"{role}_component"], limits[role], strict=True))
                    )
                    np.add.at(total, (when[at >= 0], at[at >= 0]), limits.value[at >= 0])
        if has_shadow_prices(result):
            by_stage, value = _rating_values(views, branches)
            binds = [values > _NOISE * _typical_price(result) for values in by_stage]
            value *= np.any([marks.any(axis=0) for marks in binds], axis=0)
        else:
            binds, value = [loading(view, branches) >= FULL for view in views], 0 * outages
        often = np.tensordot(views[-1].probabilities, binds[-1], 1) * (len(views) > 1)
        return cls(binds[0][0], often, after_outage, outages > 0, value + after_outage)

    @property
    def anywhere(self) -> np.ndarray:
        """Mark what is congested in any stage, or after an outage."""
        return self.day_ahead | (self.real_time > 0) | (self.after_outage > 0)


def _rating_values(
    views: list[StageView], branches: pd.Index
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return what a MW of rating is worth per hour in each stage alone, and in expectation.

    A one-way Link that is idle is at a limit, but its rating has no value.
    """
    hours = cost_weights(views[0].n).to_numpy()[:, None]
    records = context_of(views[0].solved).records
    probabilities = priced_probabilities(records, views[-1].probabilities)
    upper, lower = (
        [_by_branch(view, side, branches) for view in views] for side in ("mu_upper", "mu_lower")
    )
    for total, *actual in (upper, lower):  # the day-ahead table has the sum over all stages
        total -= sum(np.tensordot(probabilities, duals, 1) for duals in actual)
    values = []
    for view, forward, backward in zip(views, upper, lower, strict=True):
        value = np.where(view.cube(view.tables.flows[branches]) > 0, -forward, backward)
        is_used = loading(view, branches) > _IN_USE
        values.append(value.clip(min=0) * is_used / np.where(hours > 0, hours, np.inf))
    return values, values[0][0] + sum(np.tensordot(probabilities, v, 1) for v in values[1:])


def with_whole_ties(result: ResultData) -> ResultData:
    """Add to each tie's shadow price the part that the area at its far end holds."""
    if not has_shadow_prices(result) or (ties := result.ties.index).empty:
        return result
    views = stage_views(result)
    parts = [_far_part(view, ties) for view in views]
    if len(views) > 1:  # the day-ahead stage has the sum over all stages, and needs only its own
        probabilities = priced_probabilities(context_of(result).records, views[1].probabilities)
        parts[0] = parts[0] - np.tensordot(probabilities, parts[1], 1)
    sides = [_at_rating(view, ties, part) for view, part in zip(views, parts, strict=True)]
    if len(views) > 1:
        sides[0] = sides[0] + np.tensordot(sides[1], probabilities, (1, 0))[:, None]
    for view, by_side in zip(views, sides, strict=True):
        table = view.tables.shadow_prices
        assert table is not None
        tables = [table.loc[:, ~table.columns.isin(TIE_ENDS.values(), level="attribute")]]
        for attribute, values in zip(("mu_lower", "mu_upper"), by_side, strict=True):
            added = pd.concat({attribute: view.frame(values, ties)}, axis=1, names=["attribute"])
            tables.append(added.reorder_levels(LEVELS, axis=1).loc[:, values.any(axis=(0, 1))])
        table = pd.concat(tables, axis=1).T.groupby(level=LEVELS).sum().T
        stage = replace(view.tables, shadow_prices=table.set_axis(view.index))
        result = replace(result, **{view.stage.value: stage})  # type: ignore[arg-type]
    return result


def _far_part(view: StageView, ties: pd.Index) -> np.ndarray:
    return _by_branch(view, TIE_ENDS[True], ties) - _by_branch(view, TIE_ENDS[False], ties)


def _at_rating(view: StageView, ties: pd.Index, duals: np.ndarray) -> np.ndarray:
    """Sort duals into those of lower and of upper limits. Away from a limit, they are noise."""
    leeway = method_class(view.solved.method).tie_tolerance + _NO_RATING
    least = _ROUNDING * _typical_price(view.solved) * cost_weights(view.n)
    flows, sides = view.cube(view.tables.flows[ties]), []
    for attr, sign in (("p_min_pu", -1.0), ("p_max_pu", 1.0)):
        limits = {
            c: view.absolute(c, "s_max_pu") if c in PASSIVE else sign * view.absolute(c, attr)
            for c in ties.unique("component")
        }
        limit = view.cube(pd.concat(limits, axis=1)[ties].fillna(0.0))
        is_near = sign * flows >= np.minimum(limit, FULL * limit) - leeway
        sides.append(np.where(is_near & (-sign * duals > least.to_numpy()[:, None]), duals, 0.0))
    return np.array(sides)


def _by_branch(view: StageView, attribute: str, branches: pd.Index) -> np.ndarray:
    table = view.tables.shadow_prices
    assert table is not None
    columns = shadow_price_columns([(c, attribute, name) for c, name in branches])
    return np.array(view.cube(table.reindex(columns=columns, fill_value=0.0)), float)


def _typical_price(result: ResultData) -> float:
    return typical(result.day_ahead.prices.to_numpy(), 0.75) or 1.0
