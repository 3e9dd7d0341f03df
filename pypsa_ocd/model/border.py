"""An area's border variables. Coupling constraints make them add up to a total over the areas.

| Kind | An area's value | Total |
|---|---|---|
| flow | What it exports over a tie, in MW | 0 |
| potential | ± the potential at mid-line over the tie's impedance, in MW | 0 |
| limit | Its allowance under a global constraint | The constraint's constant |

Extensions add kinds of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pypsa_ocd.areas.cloning import shared_limits
from pypsa_ocd.areas.ties import own_ties
from pypsa_ocd.data.components import CAPACITY, OPERATIONAL_LIMITS, PASSIVE, series
from pypsa_ocd.data.scenarios.uncertainty import TRIPPED
from pypsa_ocd.model.conventions import BALANCE, global_constraint
from pypsa_ocd.model.flows import POTENTIAL, Grid, flow, phase_shift, potential
from pypsa_ocd.model.model import BorderVariable, Family, MarketModel, Stage
from pypsa_ocd.model.naming import NAME_SEPARATOR
from pypsa_ocd.model.ownership import asset_owners
from pypsa_ocd.optim.scales import magnitude


def _border_names(ties: pd.DataFrame) -> pd.Index:
    """Name the ties' border variables. Parallel circuits share the name of their `lead`."""
    parts = zip(ties.component, ties.lead, ties.port, strict=True)
    return pd.Index([NAME_SEPARATOR.join(part) for part in parts], dtype=object)


def define_border(model: MarketModel, grid: Grid) -> None:
    """Add the variables that each area shares with others. A grid cleared as one has none."""
    if not model.case.apart:
        return
    model.shared += _define_allowances(model)
    for (component, owned), ties in own_ties(model.case).groupby(["component", "owned"]):
        ends = _TieEnds(model, str(component), bool(owned), ties)
        exports = {stage: ends.define_exports(stage) for stage in model.stages}
        model.shared += ends.border_variables("flow", list(exports.values()))
        has_law = ends.leads.impedance.notna().to_numpy()
        ends = replace(ends, circuits=ties[ties.impedance.notna()])
        potentials = [ends.define_potentials(s, grid, exports[s][:, has_law]) for s in model.stages]
        model.shared += ends.with_references(ends.border_variables("potential", potentials), grid)
    foreign = model.n.buses.index[~model.n.buses.area.isin(model.case.apart)]
    for stage in model.stages:
        model.drop_constraints(model.constraints[stage, BALANCE][foreign])


def define_shares(
    model: MarketModel,
    key: tuple[str, str, str],
    members: pd.MultiIndex,
    rows: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Make day-ahead `rows` by (area, zone) each an area's share in its zone's total.

    `key` is the (kind, component, name) of these border quantities. In real time they are idle.
    """
    zones, shares = members.get_level_values(1), []
    for stage in model.stages:
        most = np.where((rows >= 0) & (stage == Stage.DAY_AHEAD), np.inf, 0.0)
        shares.append(model.add_variables(stage, f"Share-{key[2]}", zones, -most, most))
    model.add_terms(rows, [(-1.0, shares[0])])
    columns = np.stack(shares, axis=-1)
    for i, (area, zone) in enumerate(members):
        total = np.pad(totals[:, [i]], ((0, 0), (0, len(model.case.uncertainty))))
        model.shared.append(BorderVariable(area, *key, zone, columns[:, i], total=total))


@dataclass(frozen=True, eq=False)
class _TieEnds:
    """The ends of one component's ties: the owners' at `bus0` if `owned`, else the far ones."""

    model: MarketModel
    component: str
    owned: bool
    circuits: pd.DataFrame

    @cached_property
    def leads(self) -> pd.DataFrame:
        """The first of each group of parallel circuits."""
        return self.circuits[self.circuits["name"] == self.circuits.lead]

    @cached_property
    def lead_of(self) -> np.ndarray:
        """For each circuit, its position in `leads`."""
        return _border_names(self.leads).get_indexer(_border_names(self.circuits))

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.circuits["name"])

    @property
    def own_bus(self) -> pd.Series:
        return self.leads.bus0 if self.owned else self.leads.bus1

    def family(self, kind: str) -> str:
        return f"Border-{kind}-{self.component}-{'out' if self.owned else 'in'}"

    def define_exports(self, stage: Stage) -> np.ndarray:
        """Add the export E: what the owner's tie feeds into `bus1`, or a withdrawal there."""
        model, name, members = self.model, self.family("flow"), _border_names(self.leads)
        limits = (-np.inf, np.inf) if self.owned else self._export_limits(stage)
        export = model.add_variables(stage, name, members, *limits)
        balances = model.constraints[stage, BALANCE]
        if not self.owned:
            model.add_terms(balances[self.own_bus], [(-1.0, export)])
            return export
        rows = model.add_constraints(stage, name, members, [(-1.0, export)], 0, 0)
        far_balances = balances[self.circuits.bus1]
        model.move_terms(stage, self.component, self.names, far_balances, rows[:, self.lead_of])
        return export

    def define_potentials(self, stage: Stage, grid: Grid, export: np.ndarray) -> np.ndarray:
        """Each area models its half of the tie, up to the potential φ at mid-line.

        φ = (δ0 − shift) / x − T + E / 2 for the owner, and φ = −δ1 / x + E / 2 for the other

        With E = T on one side and E = −T on the other, they cancel exactly if the flow law holds.
        For parallel circuits, x is that of all together. The owner holds the equation for each,
        with T scaled by the circuit's own impedance over x.
        """
        model, name, lead_of = self.model, self.family("potential"), self.lead_of
        per_mw = np.bincount(lead_of, 1 / self.circuits.impedance, len(self.leads))
        serves = model.in_service(self.component, pd.Index(self.leads["name"]))
        most = np.where(serves, np.inf, 0.0)  # a tie that is not in service obeys no law
        mid_line = model.add_variables(stage, name, _border_names(self.leads), -most, most)
        if not self.owned:
            at_bus1 = potential(model, grid, stage, self.own_bus, -per_mw)
            terms = [at_bus1, (0.5, export), (-1, mid_line)]
            model.add_constraints(stage, name, pd.Index(self.leads["name"]), terms, 0, 0, serves)
            return mid_line
        names, per_mw = self.names, per_mw[lead_of]
        at_bus0 = potential(model, grid, stage, self.circuits.bus0, per_mw)
        shifter, shift = phase_shift(model, stage, self.component, names, per_mw)
        flows = flow(model, stage, self.component, names)
        drop = -per_mw * self.circuits.impedance.to_numpy(), flows
        terms = [at_bus0, shifter, drop, (0.5, export[:, lead_of]), (-1, mid_line[:, lead_of])]
        model.add_constraints(stage, name, names, terms, shift, shift, serves[:, lead_of])
        return mid_line

    def border_variables(self, kind: str, by_stage: list[np.ndarray]) -> list[BorderVariable]:
        labels, names, shared = np.stack(by_stage, axis=-1), self.names.to_numpy(), []
        ends = zip(self.leads.area, self.leads["name"], self.leads.port, strict=True)
        sizes = self.model.n.c[self.component].static[CAPACITY[self.component]][self.names]
        ratings = np.nan_to_num(np.bincount(self.lead_of, sizes, len(self.leads)), posinf=0.0)
        for i, (area, name, port) in enumerate(ends):
            key = area, kind, self.component, name, port, labels[:, i], self.owned
            circuits = tuple(names[self.lead_of == i])
            shared.append(BorderVariable(*key, circuits=circuits, rating=float(ratings[i])))
        return shared

    def with_references(self, potentials: list[BorderVariable], grid: Grid) -> list[BorderVariable]:
        model, buses = self.model, grid.buses.loc[self.own_bus]
        labels = np.stack([model.variables[s, POTENTIAL][buses.island] for s in model.stages], -1)
        return [
            replace(variable, reference=labels[:, i], floats=bool(floats))
            for i, (variable, floats) in enumerate(zip(potentials, buses.floats, strict=True))
        ]

    def _export_limits(self, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        """Bound the export over a neighbour's tie, where a fixed rating alone limits its flow."""
        n, component, names = self.model.n, self.component, self.names
        static, size = n.c[component].static.loc[names], CAPACITY[component]
        data = partial(self.model.data, stage, component, names=names)
        rated = ~static[f"{size}_extendable"].to_numpy(bool) & np.isfinite(static[size].to_numpy())
        capacity = np.where(rated[:, None], data(size), 0.0)
        if component in PASSIVE:
            most = data("s_max_pu")
            least = -most
        else:
            least, most = data("p_min_pu"), data("p_max_pu")
            lossless = (series(n, component, "efficiency")[names] == 1).all().to_numpy()
            varied = self.model.case.uncertainty.names
            uncertain = [*varied((component, "efficiency")), *varied((component, TRIPPED))]
            no_delay = series(n, component, "delay")[names].iloc[0].to_numpy() == 0
            rated &= lossless & no_delay & ~names.isin(uncertain)
            rated &= ~static.committable.to_numpy(bool) & (self.circuits.port.to_numpy() == "bus1")
        with np.errstate(invalid="ignore"):  # inf · 0, on ties that get no bound anyway
            lower = np.where(rated[:, None], -most * capacity, -np.inf)
            upper = np.where(rated[:, None], -least * capacity, np.inf)
        serves = self.model.in_service(component, names)[..., None]
        lower, upper = (self._sum_parallel(np.where(serves, side, 0.0)) for side in (lower, upper))
        return lower, upper

    def _sum_parallel(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((len(values), len(self.leads), values.shape[2]))
        np.add.at(total.swapaxes(0, 1), self.lead_of, values.swapaxes(0, 1))
        return total


def _define_allowances(model: MarketModel) -> list[BorderVariable]:
    """Σ an area's terms ≤ its allowance, for each global constraint; likewise for ≥ and =."""
    limits, shared = shared_limits(model.n), []
    for name in limits.index:
        family, member = global_constraint(name), pd.Index([name])
        if not (model.constraints[Stage.DAY_AHEAD, family].labels >= 0).any():
            continue
        areas, units = _split_by_area(model, family)
        operational = limits.type[name] in OPERATIONAL_LIMITS
        border_name, columns, totals = f"Border-limit-{name}", [], []
        for stage in model.stages:
            # A limit on capacities has one price, so its real-time allowance is fixed at 0.
            binds = operational or stage == Stage.DAY_AHEAD
            constant = np.full((1, 1, 1), float(limits.constant[name]) * binds)
            if operational:
                constant = model.data(stage, "GlobalConstraint", "constant", member)[:1]
            rows = model.constraints[stage, family].labels
            bound = np.inf if binds else 0.0
            allowance = model.add_variables(stage, border_name, areas, -bound, bound, timed=False)
            model.add_terms(rows, [(-1.0, allowance)])
            model.shift_limits(rows[:, :1], -constant)
            columns.append(allowance)
            copies = len(model.case.uncertainty) if stage == Stage.REAL_TIME else 1
            totals.append(np.broadcast_to(constant.ravel(), copies))
        units *= np.sqrt(len(model.weights)) if operational else 1.0
        labels, total = np.stack(columns, axis=-1), np.concatenate(totals)[None]
        key = "limit", "GlobalConstraint", name, ""
        for i, (area, unit) in enumerate(zip(areas, magnitude(units).tolist(), strict=True)):
            shared.append(BorderVariable(area, *key, labels[:, i], total=total, unit=unit))
    return shared


def _split_by_area(model: MarketModel, family: str) -> tuple[pd.Index, np.ndarray]:
    """Split a global constraint into a row per area. The first area's row keeps the constant.

    Returns the areas, and the largest coefficient of each.
    """
    rows = [model.constraints[stage, family].labels.item() for stage in model.stages]
    entries = model.programme.entries
    terms = np.flatnonzero(np.isin(entries.row, rows))
    area_numbers = asset_owners(model)[entries.column[terms]].clip(0)
    found, owner = np.unique(area_numbers, return_inverse=True)
    areas = pd.Index(model.case.apart)[found if len(found) else [0]]
    for stage, row in zip(model.stages, rows, strict=True):
        labels = np.full(len(areas), row)
        if row >= 0:
            old = model.programme.rows[labels[1:]]
            lower, upper = (np.where(np.isinf(side), side, 0.0) for side in (old.lower, old.upper))
            labels[1:] = model.add_rows(replace(old, lower=lower, upper=upper))
            in_row = entries.row[terms] == row
            entries.row[terms[in_row]] = labels[owner[in_row]]
        model.constraints[stage, family] = Family(labels[None], pd.Index([""] * len(areas)), False)
    largest = np.zeros(len(areas))
    np.maximum.at(largest, owner, np.abs(entries.value[terms]).max(axis=1))
    return areas, np.where(largest > 0, largest, 1.0)
