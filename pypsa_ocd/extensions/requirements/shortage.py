"""Saying which requirement the bids cannot meet, where, and by how much."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from pypsa_ocd.data.periods import spelled
from pypsa_ocd.engine.agent import AreaAgent, AreaExtension, NoiseThreshold, TypicalValues
from pypsa_ocd.engine.clearing import Loop
from pypsa_ocd.engine.diagnosis import Diagnosis
from pypsa_ocd.engine.infeasibility import with_elastic_rows
from pypsa_ocd.engine.method_runner import SolveRequest
from pypsa_ocd.errors import InfeasibleError
from pypsa_ocd.methods.border import BorderDeclaration
from pypsa_ocd.methods.run import Run
from pypsa_ocd.model.model import Stage

_SHOWN = 3


@dataclass(frozen=True)
class ReserveShortage:
    """From an area: the `mw` that it misses of its share in a `requirement`."""

    requirement: str
    zone: str
    snapshot: str
    mw: float


def shortage_error(shortages: Iterable[ReserveShortage]) -> InfeasibleError:
    """Return the error. It names the worst snapshot of each requirement and zone."""
    table = (
        pd.DataFrame(list(shortages))
        .groupby(["requirement", "zone", "snapshot"], sort=False)
        .mw.sum()
    )
    worst, told = table.sort_values(ascending=False, kind="stable"), []
    for (name, zone), missing in worst.groupby(level=[0, 1], sort=False):
        more = f", and some in {len(missing) - 1:,} more" * (len(missing) > 1)
        told.append(
            f"'{name}' in zone '{zone}': {missing.iloc[0]:.6g} MW are missing at snapshot "
            f"'{missing.index[0][2]}'{more}"
        )
    rest = f"; and {len(told) - _SHOWN} more" * (len(told) > _SHOWN)
    return InfeasibleError(
        f"The bids cannot meet the reserve requirement {'; nor '.join(told[:_SHOWN])}{rest}. Lower "
        "it, or add bids (the reserve_* columns, add_reserve_bids(), --add-bids)."
    )


class ShortageDiagnosis(Loop):
    """If a run fails, has the areas clear the market in which only requirements may be missed."""

    def __init__(self, inner: Loop, families: Mapping[str, str]) -> None:
        super().__init__(inner)
        self._areas = self.clearing.areas.attach(partial(AreaRequirements, families))

    def solve(self, request: SolveRequest) -> Run:
        return self.inner.solve(replace(request, diagnoses=(self._diagnose, *request.diagnoses)))

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        threshold = diagnosis.solve(self._areas.call(AreaRequirements.relax, self.clearing.typical))
        found = self._areas.call(AreaRequirements.shortages, threshold) if threshold else {}
        if shortages := list(chain(*found.values())):
            raise shortage_error(shortages)


class AreaRequirements(AreaExtension):
    """An area's side of that. `families` gives the requirements' names by their rows' family."""

    def __init__(self, families: Mapping[str, str], agent: AreaAgent) -> None:
        super().__init__(agent)
        self._families = families

    def relax(self, typical: TypicalValues) -> BorderDeclaration:
        block = self.agent.base
        rows = [block.market.model.constraints[Stage.DAY_AHEAD, name] for name in self._families]
        self._rows = np.flatnonzero(np.isin(block.rows, np.hstack([one.labels for one in rows])))
        form = with_elastic_rows(block.programme, self._rows, np.ones(1))
        return self.agent.offer_form(block, form, typical.power)

    def shortages(self, order: NoiseThreshold) -> list[ReserveShortage]:
        block, found = self.agent.base, []
        model, missing = block.market.model, self.agent.iterate.values[len(block.columns) :, 0]
        for row, mw in zip(block.rows[self._rows], missing.tolist(), strict=False):
            if mw > order.threshold:
                _, family, zone, snapshot = model.constraints.find(row)
                when = spelled(model.snapshots[snapshot])
                found.append(ReserveShortage(self._families[family], zone, when, mw))
        return found
