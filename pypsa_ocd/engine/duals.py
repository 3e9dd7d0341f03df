"""The shadow prices of the assets' limits, under PyPSA's names and with its signs and weights.

Presolve turns most limits into bounds, for which a solver returns no dual. A variable's reduced
cost is that dual, so it is handed back to the row that the variable has reached.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.components import ASSETS
from pypsa_ocd.model.conventions import COMMITMENT, is_pypsas_row
from pypsa_ocd.model.flows import POTENTIAL
from pypsa_ocd.model.formulation import Market
from pypsa_ocd.model.model import Family, Stage

SHADOW_PRICES = "Market-shadow_prices"  # the name of the table among a solution's
LEVELS = ["component", "attribute", "name"]
# Both ends of a tie hold its rating, so its dual is split. These are the reduced costs of the two
# ends' border variables. Their difference is the part of the dual that the far end holds.
TIE_ENDS = {True: "owner_end", False: "far_end"}
_NOISE = 1e-7  # of a typical price
_AT_LIMIT = 1e-4  # of a typical power; a row with more slack does not bind
# PyPSA's attribute, by the name of the rows after their component. It reports a storage unit's
# limits on its level only.
_ATTRIBUTES = {
    r"(?:fix|ext|com|com-ext)-(?:[pse]|state_of_charge)-(lower|upper).*": r"mu_\1",
    r"v_ang-(?:var-)?(lower|upper)": r"mu_\1",
    r"availability": "mu_upper",
    r"output": "mu_lower",
    r"p-(ramp_limit_(?:up|down)).*": r"mu_\1",
    r"(\w+_set|energy_balance)": r"mu_\1",
}


@dataclass(eq=False)
class DualInputs:
    """What the areas add to a market's solution, so that the duals of all rows can be found.

    `gradient` is that of the solved objective, less what the extensions' added rows account for.
    `is_solved` marks the rows that had a dual. `power` and `price` are typical ones.
    """

    gradient: np.ndarray
    is_solved: np.ndarray
    power: float = 1.0
    price: float = 1.0


class ShadowPriceReader:
    """Reads a solved market. `values` and `duals` end in a row of zeros, for the label -1."""

    def __init__(
        self,
        market: Market,
        values: np.ndarray,
        duals: np.ndarray,
        inputs: DualInputs,
        probabilities: np.ndarray,
    ) -> None:
        self._market, self._model, self._inputs, self._duals = market, market.model, inputs, duals
        programme, self._probabilities = self._model.programme, probabilities
        reduced = inputs.gradient - programme.dual_activity(duals[:-1])
        self._reduced = np.pad(reduced, ((0, 1), (0, 0)))
        self._values = values
        self._activity = programme.entries.times(values[:-1], len(programme.rows))
        self._column, self._coefficient = self._bounded_variables()

    def read(self) -> dict[Stage, tuple[np.ndarray, pd.Index]]:
        """Return each stage's nonzero shadow prices by (snapshot, column, scenario), and columns.

        As with nodal prices, the day-ahead value is the sum over all stages, and a scenario's is
        divided by its probability.
        """
        found: dict[Stage, list[tuple]] = {stage: [] for stage in Stage}
        found |= {
            stage: [*self._limits(stage), *self._voltages(stage), *self._tie_ends(stage)]
            for stage in self._model.stages
        }
        actual = found[Stage.REAL_TIME]
        found[Stage.DAY_AHEAD] += [(*key, dual.sum(axis=2, keepdims=True)) for *key, dual in actual]
        tables = {stage: self._summed(found[stage], stage) for stage in self._model.stages}
        if Stage.REAL_TIME in tables:
            duals, columns = tables[Stage.REAL_TIME]
            weights = np.where(self._probabilities > 0, self._probabilities, np.inf)
            tables[Stage.REAL_TIME] = duals / weights, columns
        return tables

    def _limits(self, stage: Stage) -> Iterator[tuple[str, str, pd.Index, np.ndarray]]:
        for name, family in self._model.constraints.of(stage):
            component, _, rest = name.partition("-")
            if component in ASSETS and family.timed and (attribute := self._attribute(name, rest)):
                yield component, attribute, family.names, self._row_duals(family, stage)

    def _attribute(self, name: str, rest: str) -> str | None:
        for pattern, attribute in _ATTRIBUTES.items():
            if found := re.fullmatch(pattern, rest):
                return found.expand(attribute)
        family = self._market.template.constraints.get(name)
        is_users = family is not None and family.names.is_unique and not is_pypsas_row(name)
        return f"mu_{rest.rpartition('-')[2]}" if is_users else None

    def _row_duals(self, family: Family, stage: Stage) -> np.ndarray:
        """Return a family's duals where its rows bind."""
        rows, limits = family.labels, self._model.programme.rows
        width = slice(1 if stage == Stage.DAY_AHEAD else None)
        column, coefficient = self._column[rows], self._coefficient[rows][..., width]
        recovered = self._reduced[column][..., width] / np.where(coefficient, coefficient, np.inf)
        duals = np.where((column >= 0)[..., None], recovered, self._duals[rows][..., width])
        activity = self._activity[rows][..., width]
        above, below = (
            sign * (activity - side[rows][..., width])
            for sign, side in ((1, limits.lower), (-1, limits.upper))
        )
        is_equation = (limits.lower[rows] == limits.upper[rows])[..., width]
        slack = np.where(is_equation, 0.0, np.where(duals > 0, above, below))
        binds = self._binds(duals, slack, stage)
        snapshot, member, scenario = np.nonzero(binds)
        self._reduced[column[snapshot, member], scenario] = 0.0  # no other row may take it too
        return np.where(binds, duals, 0.0)

    def _voltages(self, stage: Stage) -> Iterator[tuple[str, str, pd.Index, np.ndarray]]:
        """Yield the duals of the DC buses' voltage limits, per unit of voltage."""
        family, bounds = self._model.variables[stage, POTENTIAL], self._model.programme.columns
        labels, width = family.labels, slice(1 if stage == Stage.DAY_AHEAD else None)
        buses = self._market.grid.buses.reindex(family.names)
        for attribute, side, sign in (("min", bounds.lower, 1), ("max", bounds.upper, -1)):
            duals = self._reduced[labels][..., width]
            slack = sign * (self._values[labels] - side[labels])[..., width]
            binds = self._binds(duals, slack, stage) & (sign * duals > 0)
            binds &= ~buses.floats.to_numpy(bool)[:, None]
            per_unit = np.where(binds, duals, 0.0) / buses.unit.to_numpy(float)[:, None]
            yield "Bus", f"mu_v_mag_pu_{attribute}", family.names, per_unit

    def _binds(self, duals: np.ndarray, slack: np.ndarray, stage: Stage) -> np.ndarray:
        """Mark where the dual is larger than the slack. An interior point leaves some of both."""
        weights = self._model.weights[..., None] * self._inputs.price
        weights = weights * (self._probabilities if stage == Stage.REAL_TIME else 1.0)
        slack = np.minimum(slack / self._inputs.power, _AT_LIMIT)
        return (np.abs(duals) > np.maximum(slack, _NOISE) * weights) & (slack < _AT_LIMIT)

    def _tie_ends(self, stage: Stage) -> Iterator[tuple[str, str, pd.Index, np.ndarray]]:
        model = self._model
        for share in model.shared:
            if (share.kind, share.port) == ("flow", "bus1"):
                reduced = self._reduced[share.columns[:, model.stages.index(stage)], None]
                reduced = reduced[..., : 1 if stage == Stage.DAY_AHEAD else None]
                names = pd.Index(share.circuits)
                yield share.component, TIE_ENDS[share.owned], names, reduced.repeat(len(names), 1)

    def _bounded_variables(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each row that presolve made a bound, its variable and the coefficient."""
        model, programme = self._model, self._model.programme
        is_status = np.zeros(len(programme.columns) + 1, bool)
        for name, family in model.variables.of(Stage.DAY_AHEAD):
            is_status[family.labels] = bool(COMMITMENT.fullmatch(name)) or not family.timed
        entries = programme.entries
        entries = entries[~self._inputs.is_solved[entries.row] & ~is_status[entries.column]]
        is_single = np.bincount(entries.row, minlength=len(programme.rows)) == 1
        later = programme.rows.second_stage[entries.row]
        is_own_stage = later == programme.columns.second_stage[entries.column]
        entries = entries[is_single[entries.row] & is_own_stage]
        column = np.full(len(programme.rows) + 1, -1)
        coefficient = np.zeros((len(column), entries.value.shape[1]))
        column[entries.row], coefficient[entries.row] = entries.column, entries.value
        return column, coefficient

    def _summed(self, found: list[tuple], stage: Stage) -> tuple[np.ndarray, pd.Index]:
        """Add up the rows that stand for one limit, and leave out the limits that never bind."""
        scenarios = 1 if stage == Stage.DAY_AHEAD else len(self._probabilities)
        keys, parts = [], [np.zeros((len(self._model.snapshots), 0, scenarios))]
        for component, attribute, names, duals in found:
            binds = duals.any(axis=(0, 2))
            keys += [(component, attribute, str(name)) for name in names[binds]]
            parts.append(duals[:, binds])
        position = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        total = np.zeros((len(position), len(parts[0]), scenarios))
        np.add.at(
            total, np.array([position[key] for key in keys], int), np.hstack(parts).swapaxes(0, 1)
        )
        return total.swapaxes(0, 1), shadow_price_columns(list(position))


def shadow_price_columns(keys: list[tuple[str, str, str]]) -> pd.MultiIndex:
    """Return the columns of a table of shadow prices."""
    return pd.MultiIndex.from_frame(pd.DataFrame(keys, columns=LEVELS, dtype=str))
