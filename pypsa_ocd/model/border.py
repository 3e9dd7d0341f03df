"""The border quantities of an area. Over the areas that share one, they add up to a total.

| Kind | An area's value | Total |
|---|---|---|
| flow | What it exports over a tie, in MW | 0 |
| potential | ± the potential at mid-line over the tie's impedance, in MW | 0 |
| limit | Its allowance under a global constraint | The constraint's constant |

Extensions add kinds of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_ocd.areas.cloning import is_local
from pypsa_ocd.areas.ties import own_ties
from pypsa_ocd.data.components import CAPACITY, OPERATIONAL_LIMITS, PASSIVE, series
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.model.conventions import BALANCE, global_constraint
from pypsa_ocd.model.flows import POTENTIAL, Grid, flow, phase_shift, potential
from pypsa_ocd.model.model import BorderVariable, Family, MarketModel, Stage
from pypsa_ocd.model.naming import NAME_SEPARATOR
from pypsa_ocd.model.ownership import asset_owners
from pypsa_ocd.optim.scales import magnitude


def _label(ties: pd.DataFrame) -> pd.Index:
    """Name the members of the border's families; parallel circuits have their lead's."""
    parts = zip(ties.component, ties.lead, ties.port, strict=True)
    return pd.Index([NAME_SEPARATOR.join(part) for part in parts], dtype=object)


def define_border(model: MarketModel, grid: Grid) -> None:
    """Add the quantities that each area shares with others; a grid cleared as one has none."""
    if not model.case.apart:
        return
    model.shared += _define_allowances(model)
    for (component, owned), ties in own_ties(model.case).groupby(["component", "owned"]):
        group = _Ties(model, str(component), bool(owned), ties)
        exports = {stage: group.define_exports(stage) for stage in model.stages}
        model.shared += group.describe("flow", exports)
        has_law = group.table.impedance.notna().to_numpy()
        group = replace(group, circuits=ties[ties.impedance.notna()])
        potentials = {
            stage: group.define_potentials(stage, grid, exports[stage][:, has_law])
            for stage in model.stages
        }
        model.shared += group.describe("potential", potentials, grid)
    foreign = model.n.buses.index[~model.n.buses.area.isin(model.case.apart)]
    for stage in model.stages:
        model.drop_constraints(model.constraints[stage, BALANCE][foreign])


@dataclass(frozen=True, eq=False)
class _Ties:
    """Ends of ties of one component, which are either all their owners' or all not."""

    model: MarketModel
    component: str
    owned: bool
    circuits: pd.DataFrame

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ties that lead."""
        return self.circuits[self.circuits["name"] == self.circuits.lead]

    @cached_property
    def members(self) -> np.ndarray:
        """For each circuit, the position of its lead."""
        return _label(self.table).get_indexer(_label(self.circuits))

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.table["name"])

    @property
    def own_bus(self) -> pd.Series:
        return self.table.bus0 if self.owned else self.table.bus1

    def family(self, kind: str) -> str:
        return f"Border-{kind}-{self.component}-{'out' if self.owned else 'in'}"

    def define_exports(self, stage: Stage) -> np.ndarray:
        """Make the export E what an own tie feeds into its far end; withdraw it at another's."""
        model, name, members = self.model, self.family("flow"), _label(self.table)
        limits = (-np.inf, np.inf) if self.owned else self._rating(stage)
        export = model.add_variables(stage, name, members, *limits)
        balances = model.constraints[stage, BALANCE]
        if not self.owned:
            model.add_terms(balances[self.own_bus], [(-1.0, export)])
            return export
        rows = model.add_constraints(stage, name, members, [(-1.0, export)], 0, 0)
        fed = balances[self.circuits.bus1]
        model.move_terms(
            stage, self.component, pd.Index(self.circuits["name"]), fed, rows[:, self.members]
        )
        return export

    def define_potentials(self, stage: Stage, grid: Grid, export: np.ndarray) -> np.ndarray:
        """Each area models its half of the tie.

        φ = (δ0 − shift) / x − T + E / 2 for the owner, and φ = −δ1 / x + E / 2 for the other

        With E = T on one side and E = −T on the other, they cancel just if the flow law holds.
        For parallel circuits, x is that of all together. The owner holds the equation for each,
        with T scaled by the circuit's own impedance over x.
        """
        model, name, members = self.model, self.family("potential"), self.members
        per_mw = np.bincount(members, 1 / self.circuits.impedance, len(self.table))
        mid_line = model.add_variables(stage, name, _label(self.table))
        if not self.owned:
            terms = [
                potential(model, grid, stage, self.own_bus, -per_mw),
                (0.5, export),
                (-1, mid_line),
            ]
            model.add_constraints(stage, name, self.names, terms, 0, 0)
            return mid_line
        names, per_mw = pd.Index(self.circuits["name"]), per_mw[members]
        shifter, shift = phase_shift(model, stage, self.component, names, per_mw)
        terms = [
            potential(model, grid, stage, self.circuits.bus0, per_mw),
            shifter,
            (
                -per_mw * self.circuits.impedance.to_numpy(),
                flow(model, stage, self.component, names),
            ),
            (0.5, export[:, members]),
            (-1, mid_line[:, members]),
        ]
        model.add_constraints(stage, name, names, terms, shift, shift)
        return mid_line

    def describe(
        self, kind: str, columns: dict[Stage, np.ndarray], grid: Grid | None = None
    ) -> list[BorderVariable]:
        ends = zip(self.table.area, self.names, self.table.port, strict=True)
        labels = np.stack(list(columns.values()), axis=-1)
        circuits = self.circuits["name"].to_numpy()
        shared = [
            BorderVariable(
                area,
                kind,
                self.component,
                name,
                port,
                labels[:, i],
                self.owned,
                circuits=tuple(circuits[self.members == i]),
            )
            for i, (area, name, port) in enumerate(ends)
        ]
        if grid is None:
            return shared
        buses = grid.buses.loc[self.own_bus]
        references = np.stack(
            [self.model.variables[s, POTENTIAL][buses.island] for s in columns], -1
        )
        return [
            replace(own, reference=references[:, i], floats=bool(floats))
            for i, (own, floats) in enumerate(zip(shared, buses.floats, strict=True))
        ]

    def _rating(self, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits on the export over a neighbour's tie, where it has a plain rating."""
        n, component, names, size = (
            self.model.n,
            self.component,
            pd.Index(self.circuits["name"]),
            CAPACITY[self.component],
        )
        static = n.c[component].static.loc[names]
        plain = ~static[f"{size}_extendable"].to_numpy(bool) & np.isfinite(static[size].to_numpy())
        capacity = np.where(plain[:, None], self.model.data(stage, component, size, names), 0.0)
        if component in PASSIVE:
            most = self.model.data(stage, component, "s_max_pu", names)
            least = -most
        else:
            least, most = (
                self.model.data(stage, component, f"p_{m}_pu", names) for m in ("min", "max")
            )
            lossless = (series(n, component, "efficiency")[names] == 1).all().to_numpy()
            known = self.model.case.uncertainty.names
            certain = ~names.isin([*known((component, "efficiency")), *known((component, TRIPPED))])
            prompt = series(n, component, "delay")[names].iloc[0].to_numpy() == 0
            plain &= lossless & certain & prompt & ~static.committable.to_numpy(bool)
            plain &= self.circuits.port.to_numpy() == "bus1"
        with np.errstate(invalid="ignore"):  # an unlimited rating of a tie that is not plain
            lower = np.where(plain[:, None], -most * capacity, -np.inf)
            upper = np.where(plain[:, None], -least * capacity, np.inf)
        return self._together(lower), self._together(upper)

    def _together(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((len(values), len(self.table), values.shape[2]))
        np.add.at(total.swapaxes(0, 1), self.members, values.swapaxes(0, 1))
        return total


def _define_allowances(model: MarketModel) -> list[BorderVariable]:
    """Hold each area's part of a global constraint to an allowance, not to the constant."""
    limits, shared = model.n.global_constraints, []
    for name in limits.index[~is_local(limits)]:
        family, member = global_constraint(name), pd.Index([name])
        if not (model.constraints[Stage.DAY_AHEAD, family].labels >= 0).any():
            continue
        areas, units = _split_by_area(model, family)
        operational = limits.type[name] in OPERATIONAL_LIMITS
        columns, totals = [], []
        for stage in model.stages:
            # A limit on capacities has one price, so its real-time allowance is idle.
            binds = operational or stage == Stage.DAY_AHEAD
            constant = model.data(stage, "GlobalConstraint", "constant", member)[:1] * binds
            rows = model.constraints[stage, family].labels
            reach = np.inf if binds else 0.0
            allowance = model.add_variables(
                stage, f"Border-limit-{name}", areas, -reach, reach, timed=False
            )
            model.add_terms(rows, [(-1.0, allowance)])
            model.shift_limits(rows[:, :1], -constant)
            columns.append(allowance)
            copies = len(model.case.uncertainty) if stage == Stage.REAL_TIME else 1
            totals.append(np.broadcast_to(constant.ravel(), copies))
        units *= np.sqrt(len(model.weights)) if operational else 1.0
        units = magnitude(units)
        labels, total = np.stack(columns, axis=-1), np.concatenate(totals)[None]
        shared += [
            BorderVariable(
                area, "limit", "GlobalConstraint", name, "", labels[:, i], total=total, unit=unit
            )
            for i, (area, unit) in enumerate(zip(areas, units.tolist(), strict=True))
        ]
    return shared


def _split_by_area(model: MarketModel, family: str) -> tuple[pd.Index, np.ndarray]:
    """Give each area's terms a row of their own; the first area's keeps the limit.

    Returns the areas, and the largest coefficient of each.
    """
    rows = [model.constraints[stage, family].labels.item() for stage in model.stages]
    entries = model.programme.entries
    terms = np.flatnonzero(np.isin(entries.row, rows))
    found, owner = np.unique(
        asset_owners(model)[entries.column[terms]].clip(0), return_inverse=True
    )
    areas = pd.Index(model.case.apart)[found if len(found) else [0]]
    for stage, row in zip(model.stages, rows, strict=True):
        labels = np.full(len(areas), row)
        if row >= 0:
            old = model.programme.rows[labels[1:]]
            lower, upper = (np.where(np.isinf(side), side, 0.0) for side in (old.lower, old.upper))
            labels[1:] = model.add_rows(replace(old, lower=lower, upper=upper))
            own = entries.row[terms] == row
            entries.row[terms[own]] = labels[owner[own]]
        model.constraints[stage, family] = Family(labels[None], pd.Index([""] * len(areas)), False)
    largest = np.zeros(len(areas))
    np.maximum.at(largest, owner, np.abs(entries.value[terms]).max(axis=1))
    return areas, np.where(largest > 0, largest, 1.0)
