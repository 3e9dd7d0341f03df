"""The flow-based domain: which elements are critical, and the margin that each offers.

A *constraint* is an element in the intact grid, or a pair of an element and an outage.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_ocd.data.case import WHOLE_SYSTEM, Case
from pypsa_ocd.designs.ptdf import (
    FLOW,
    LEVEL,
    LINK,
    POSITION,
    SHIFT,
    VOLTAGE,
    GridSensitivities,
    Response,
)
from pypsa_ocd.designs.sequential import FlowBased
from pypsa_ocd.extensions.security.grid import AreaGrid

INTACT = -1  # in place of an outage
_ROUNDING = 1e-9  # of a PTDF
_PAIRS_AT_ONCE = 2  # of the outages that overload an element, in one round


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each one's `element` and `outage`, its `values`, and their range by snapshot."""

    element: np.ndarray
    outage: np.ndarray
    values: Response
    least: np.ndarray
    most: np.ndarray


class Domain:
    """Makes constraints. An outage is a position in `grid.branches`."""

    def __init__(self, sensitivities: GridSensitivities, coupling: FlowBased, case: Case) -> None:
        self.sensitivities, self._coupling = sensitivities, coupling
        self.security, branches = case.options.keywords()["security"], sensitivities.grid.branches
        self.outages, self.share_lost = np.zeros(0, int), np.ones(len(branches))
        self.is_bridge = np.zeros(len(branches), bool)
        if self.security:
            whole = AreaGrid(case, WHOLE_SYSTEM)
            whole.classify(np.tile(np.arange(len(whole.terminals)), (2, 1)))
            at = branches.index.get_indexer(whole.branches.index)
            self.outages = at[whole.outages][at[whole.outages] >= 0]
            self.share_lost[at[at >= 0]] = whole.share_lost[at >= 0]
            self.is_bridge[at[at >= 0]] = whole.is_bridge[at >= 0]

    @property
    def unbalancing_outages(self) -> np.ndarray:
        """The outages of Links and bridges, whose flow only corrective action can take over."""
        is_link = self.outages >= len(self.sensitivities.laws)
        return self.outages[is_link | self.is_bridge[self.outages]]

    @cached_property
    def controls(self) -> np.ndarray:
        """The variables that may change after an outage."""
        kinds = [LEVEL, *[LINK, SHIFT] * bool(self.security and self.security.corrective)]
        return np.flatnonzero(self.sensitivities.variables.kind.isin(kinds))

    def of_intact_grid(self) -> Constraints:
        """Return the critical elements."""
        every = np.arange(len(self.sensitivities.elements))
        element = every[self._is_critical(every, self.sensitivities.values.ptdf)]
        return self.constraints(element, np.full(len(element), INTACT))

    def constraints(self, element: np.ndarray, outage: np.ndarray) -> Constraints:
        """Return the constraints of some elements, each after an outage or in the intact grid."""
        intact, factor = self.sensitivities.values, self._outage_factors(element, outage)
        own, lost = intact[element], intact[np.where(factor != 0, outage, 0)]
        values = Response(
            own.constant + factor * lost.constant,
            own.ptdf + factor[:, None] * lost.ptdf,
            own.at_bus1 + factor[:, None] * lost.at_bus1,
        )
        return Constraints(
            element, outage, values, *self._ranges(element, outage != INTACT, values.constant)
        )

    def violated_pairs(
        self,
        values: np.ndarray,
        moves: dict[int, np.ndarray],
        known: set[tuple[int, int]],
        tolerance: float,
    ) -> list[tuple[int, int]]:
        """Return the worst critical pairs beyond their margins, given the intact `values`.

        `moves` has the change of the variables after each outage that is enforced already.
        """
        intact, elements = self.sensitivities.values, self.sensitivities.elements
        every, found = np.arange(len(elements)), []
        is_exempt = (elements.kind != VOLTAGE).to_numpy()
        position = elements.position.to_numpy()
        for outage in self.outages.tolist():
            factor = self._outage_factors(every, np.full(len(every), outage))
            lost = outage if factor.any() else 0
            before = values + moves[outage] @ intact.ptdf.T if outage in moves else values
            after = before + before[:, [lost]] * factor
            near = np.flatnonzero(((after < self._inner[0]) | (after > self._inner[1])).any(axis=0))
            if self.share_lost[outage] == 1:
                near = near[~(is_exempt[near] & (position[near] == outage))]
            f0 = intact.constant[:, near] + intact.constant[:, [lost]] * factor[near]
            least, most = self._ranges(near, np.ones(len(near), bool), f0)
            beyond = np.maximum(least - after[:, near], after[:, near] - most)
            excess = beyond.max(axis=0, initial=0)
            near, excess = near[excess > tolerance], excess[excess > tolerance]
            counts = self._is_critical(
                near, intact.ptdf[near] + factor[near, None] * intact.ptdf[lost]
            )
            pairs = zip(near[counts].tolist(), excess[counts], strict=True)
            found += [
                (element, outage, size) for element, size in pairs if (element, outage) not in known
            ]
        table = pd.DataFrame(found, columns=["element", "outage", "excess"])
        worst = (
            table.sort_values("excess", ascending=False, kind="stable")
            .groupby("element")
            .head(_PAIRS_AT_ONCE)
        )
        return list(zip(worst.element, worst.outage, strict=True))

    @cached_property
    def _inner(self) -> tuple[np.ndarray, np.ndarray]:
        """A range within that of every pair of each element, whatever its F0."""
        every = np.arange(len(self.sensitivities.elements))
        least, most, frm, _ = self._ratings(every, np.ones(len(every), bool))
        return _scaled(least, 1 - frm), _scaled(most, 1 - frm)

    def _ratings(self, element: np.ndarray, after_outage: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the ratings, and the `frm` and `min_ram` of each. DC grids keep their limits."""
        chosen = self.sensitivities.elements.iloc[element]
        is_ac, is_flow = ~chosen.is_dc.to_numpy(), (chosen.kind == FLOW).to_numpy()
        overload = np.where(
            after_outage & is_flow, self.security.overload if self.security else 1.0, 1.0
        )
        least, most = (side[:, element] * overload for side in self.sensitivities.limits)
        return (
            least,
            most,
            self._coupling.frm * is_ac,
            np.where(is_ac, self._coupling.min_ram, np.nan),
        )

    def _ranges(
        self, element: np.ndarray, after_outage: np.ndarray, f0: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """F0 − RAM⁻ and F0 + RAM⁺, with RAM = max((1 − frm) · rating ∓ F0, min_ram · rating)."""
        least, most, frm, min_ram = self._ratings(element, after_outage)
        lower = np.fmin(_scaled(least, 1 - frm), f0 + _scaled(least, min_ram))
        return lower, np.fmax(_scaled(most, 1 - frm), f0 + _scaled(most, min_ram))

    def _is_critical(self, element: np.ndarray, ptdf: np.ndarray) -> np.ndarray:
        """Mark what joins two zones, is part of a DC grid, or feels trade within its AC grid."""
        chosen, variables = self.sensitivities.elements.iloc[element], self.sensitivities.variables
        is_position = (variables.kind == POSITION).to_numpy()
        in_grid = np.equal.outer(chosen.island.to_numpy(), variables.island.to_numpy()[is_position])
        zonal = ptdf[:, is_position]
        highest = zonal.max(axis=1, where=in_grid, initial=-np.inf)
        spread = highest - zonal.min(axis=1, where=in_grid, initial=np.inf)
        feels_trade = spread >= self._coupling.threshold - _ROUNDING
        return (chosen.is_between | chosen.is_dc).to_numpy() | feels_trade

    def _outage_factors(self, element: np.ndarray, outage: np.ndarray) -> np.ndarray:
        """Return each element's change per MW on the lost branch. Links and bridges change none."""
        column = self._column[outage]
        return np.where(column >= 0, self._lodf[element, column], 0.0)

    @cached_property
    def _meshed(self) -> np.ndarray:
        return np.setdiff1d(self.outages, self.unbalancing_outages)

    @cached_property
    def _column(self) -> np.ndarray:
        """By outage, its column of the LODFs, or -1. The last entry stands for the intact grid."""
        column = np.full(len(self.share_lost) + 1, -1)
        column[self._meshed] = np.arange(len(self._meshed))
        return column

    @cached_property
    def _lodf(self) -> np.ndarray:
        """The lost share s of a branch is a transfer t = s · flow / (1 − s · its own PTDF)."""
        factors = self.sensitivities.of_transfers(self._meshed)
        share = self.share_lost[self._meshed]
        factors *= share / (1 - share * factors[self._meshed, np.arange(len(share))])
        return np.c_[factors, np.zeros(len(factors))]


def _scaled(limits: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Multiply limits by a share. An infinite one stays so."""
    return np.where(np.isinf(limits), limits, np.where(np.isinf(limits), 0.0, limits) * share)
