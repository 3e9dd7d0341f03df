"""The losses of a result: their check, their cost, and those that lie above their curve."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import CAPACITY, LOSSY, PASSIVE, series
from pypsa_ocd.data.physics import BRANCH_INDEX
from pypsa_ocd.engine.solution import Records
from pypsa_ocd.errors import listed
from pypsa_ocd.extensions.losses.rows import largest_size, resistances
from pypsa_ocd.model.model import Stage
from pypsa_ocd.optim.scales import typical
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import context_of
from pypsa_ocd.results.verification.violations import Violation, Violations, mismatch_allowed

LOSSES = "losses"  # the subject of the records: each lossy branch's surplus, and the MW it burnt
MARGINAL_LOSS = 0.1  # a high one: the MW of loss that a MW of mismatch between areas explains
_LEAST = 1e-3  # of a large load; less is a solver's noise


def burnt_power(case: Case, records: Records) -> list[str]:
    """Warn of losses above their curve, which the approximation allows at negative prices."""
    most = records[LOSSES].groupby("name").burnt.max().sort_values(ascending=False)
    load = typical(series(case.network, "Load", "p_set").to_numpy(), 0.75) or 1.0
    if (most := most[most > _LEAST * load]).empty:
        return []
    where = f"in area '{case.area}'" if case.area else f"on branch {listed(most.index)}"
    return [
        f"Losses lie above their curve {where}, by up to {most.iloc[0]:.3g} MW. The approximation "
        "can burn power where prices are negative, so the cost is too low."
    ]


def loss_costs(views: Sequence[StageView]) -> pd.DataFrame:
    """Have each branch buy its losses: those of the schedule day-ahead, and the rest later."""
    n, records = views[0].n, context_of(views[0].solved).records
    table = records[LOSSES].groupby(BRANCH_INDEX)[["surplus"]].sum().assign(energy=0.0, cost=0.0)
    for component in table.index.unique("component"):
        ends, before = n.c[component].static.loc[table.loc[component].index], None
        cost = pd.Series(0.0, ends.index)
        for view in views:
            lost = view.losses(component)[ends.index]
            price = sum(view.tables.prices[ends[end]].to_numpy() for end in ("bus0", "bus1")) / 2
            bought = lost if before is None else lost - view.repeat(before)
            cost, before = cost + view.expected(bought * price, as_priced=True), lost
        table.loc[component, ["energy", "cost"]] = np.c_[view.energy(lost), cost]
    return table[["energy", "cost", "surplus"]]


def check_losses(settings: Mapping[str, Any], view: StageView) -> Violations:
    """Check that no loss is further below r T² than tangents allow, or so high as to cut a rating.

    In the stochastic market, a day-ahead loss must equal the expected real-time loss instead.
    """
    if (
        not view.is_real_time
        and len(view.case.uncertainty)
        and not view.case.options.is_redispatched
    ):
        if not view.case.has_legacy_rules:
            yield from _unexpected_losses(view)
        return
    for component, r in resistances(view.n).items():
        loss, flow = view.losses(component)[r.index], view.power(component)[r.index]
        ends = ["s_max_pu"] if component in PASSIVE else ["p_min_pu", "p_max_pu"]
        share = np.max([view.given(component, end)[r.index].abs() for end in ends], axis=0)
        static, size = view.n.c[component].static, CAPACITY[component]
        is_built = static[f"{size}_extendable"][r.index].to_numpy(bool)
        fixed = view.given(component, size)[r.index]
        rating = share * np.where(is_built, largest_size(view.n, component)[r.index], fixed)
        step = rating / settings.get("segments", np.inf)
        yield Violation(component, np.maximum((flow**2 - (step / 2) ** 2) * r, 0) - loss)
        if not view.case.has_legacy_rules:
            yield _steep_losses(view, component, r, rating)


def _steep_losses(view: StageView, component: str, r: pd.Series, rating: np.ndarray) -> Violation:
    """Find the losses that rise so steeply that their cap, r · rating², would limit the flow.

    A curve that keeps the rating is convex, and is still below the cap at T = rating − cap. So it
    lies below the chord to that point. Power that is burnt lies above, and has its own warning.
    """
    found = context_of(view.solved).records[LOSSES]
    burnt = found[found.component == component].groupby("name").burnt.max()
    burnt = burnt.reindex(r.index.astype(str), fill_value=0.0).to_numpy().clip(min=0)
    share = r.to_numpy() * rating  # of the rating, that the cap is
    slope = np.divide(share, 1 - share, out=np.full(share.shape, np.nan), where=share < 1)
    excess = view.losses(component)[r.index] - burnt - slope * view.power(component)[r.index].abs()
    explained = MARGINAL_LOSS * mismatch_allowed(view.solved)
    return Violation(f"Loss curve of {component}", excess.fillna(0.0), explained)


def _unexpected_losses(day_ahead: StageView) -> Violations:
    real_time = StageView(day_ahead.solved, Stage.REAL_TIME)
    explained = MARGINAL_LOSS * mismatch_allowed(day_ahead.solved)
    for component in LOSSY:
        actual = real_time.cube(real_time.losses(component))
        error = day_ahead.losses(component) - np.tensordot(real_time.probabilities, actual, 1)
        yield Violation(f"Expected loss of {component}", error.abs(), explained)
