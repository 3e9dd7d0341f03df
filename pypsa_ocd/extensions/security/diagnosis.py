"""Saying why a market is insecure, from the solution of one in which outages may break limits."""

from collections.abc import Iterable

import numpy as np

from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.extensions.security.area import AreaSecurity
from pypsa_ocd.extensions.security.messages import LimitQuery, PostOutageViolation
from pypsa_ocd.methods.messenger import Post
from pypsa_ocd.model.model import MarketModel
from pypsa_ocd.model.naming import when

_SHOWN = 3


def find_breaches(
    sentry: AreaSecurity, model: MarketModel, missed: np.ndarray, threshold: float
) -> list[PostOutageViolation]:
    """Describe the worst of a block's rows, given by how much each is `missed`."""
    table, missed = sentry.table, np.abs(sentry.by_row(missed))
    snapshot, stage = np.divmod(missed.argmax(axis=1), model.programme.scenarios + 1)
    worst, limit = missed.max(axis=1), np.r_[np.full(table.equations, -1), table.limit]
    branch = sentry.patch.outages[table.outages[table.outage]]
    return [
        PostOutageViolation(
            int(stage[row]),
            when(model, stage[row], snapshot[row]),
            sentry.spell(branch[row]),
            int(limit[row]),
            float(worst[row]),
        )
        for row in np.argsort(-worst, kind="stable")[:_SHOWN]
        if worst[row] > threshold
    ]


def explain_breaches(
    breaches: Iterable[PostOutageViolation], sentries: Post, areas: list[str]
) -> InfeasibleError:
    """Return the error. Each broken limit is named by its own area."""
    told, is_rating = [], []
    for own in sorted(breaches, key=lambda own: -own.amount)[:_SHOWN]:
        what = f"{own.amount:.6g} MW of its flow have no other way"
        if own.limit >= 0:
            asked = {areas[own.limit % len(areas)]: LimitQuery(own.limit, own.amount)}
            (reply,) = sentries.ask(AreaSecurity.describe, asked).values()
            what = reply.what
        is_rating.append(own.limit >= 0 and reply.is_rating)
        told.append(f"{own.when}: after the outage of {own.outage}, {what}")
    advice = (
        "To accept overloads at a price, give Security a penalty (penalty=, --penalty)."
        if all(is_rating)
        else "A penalty (penalty=, --penalty) lifts only ratings; name other outages (outages=, "
        "--outages)."
    )
    return InfeasibleError(f"The market is insecure {'; '.join(dict.fromkeys(told))}. {advice}")
