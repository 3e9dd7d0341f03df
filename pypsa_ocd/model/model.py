"""The market under construction: named families of variables and constraints, in two stages.

A linopy operation costs tens of milliseconds whatever its size, and the market needs hundreds.
So the equations are written on arrays of labels by (snapshot, name), with -1 for "absent".
Values broadcast against labels, and may have one more axis, for the scenario.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pypsa_ocd.data.case import Case
from pypsa_ocd.model.conventions import BALANCE
from pypsa_ocd.optim.programme import Bounds, Entries, Programme, stack

_CANCELLED = 1e-13  # what is left of two terms that were meant to cancel
# Shedding is free in a scenario that weighs nothing, which leaves its dispatch undefined.
_LEAST_PROBABILITY = 1e-10

Term = tuple[ArrayLike, np.ndarray]


class Stage(StrEnum):
    """When a decision is taken."""

    DAY_AHEAD = "day_ahead"
    REAL_TIME = "real_time"


@dataclass(frozen=True, eq=False)
class Family:
    """Labels by (snapshot, name); a family that is not `timed` has a single row of them."""

    labels: np.ndarray
    names: pd.Index
    timed: bool = True

    def __getitem__(self, names: Iterable[str]) -> np.ndarray:
        position = self.names.get_indexer(pd.Index(names))
        return np.c_[self.labels, np.full(len(self.labels), -1)][:, position]


@dataclass(frozen=True, eq=False)
class BorderVariable:
    """One border quantity of an area, in each snapshot or, for a limit, over all of them.

    `columns` holds its variables by (snapshot, stage). Over all areas they add up to the `total`,
    by (snapshot, day-ahead or scenario). `unit` is how much of it weighs like 1 MW. A potential
    also has the variables of its island's `reference` bus, and says whether that island `floats`.
    `circuits` names the ties that it stands for.
    """

    area: str
    kind: str
    component: str
    name: str
    port: str
    columns: np.ndarray
    owned: bool = False
    total: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    unit: float = 1.0
    reference: np.ndarray | None = None
    floats: bool = False
    circuits: tuple[str, ...] = ()


class Families(dict[tuple[Stage, str], Family]):
    """Families by stage and name; one that does not exist has no members."""

    def __init__(self, snapshots: int) -> None:
        super().__init__()
        self._empty = Family(np.zeros((snapshots, 0), int), pd.Index([], dtype=object))

    def __missing__(self, key: tuple[Stage, str]) -> Family:
        return self._empty

    def of(self, stage: Stage) -> Iterator[tuple[str, Family]]:
        """Yield the families of one stage, by name."""
        yield from [(name, family) for (own, name), family in self.items() if own == stage]

    def places(self, count: int) -> np.ndarray:
        """Return the (snapshot, member) of each of `count` labels, as in a `TimeIndex`."""
        places, members = np.c_[np.full(count, -1), np.arange(count)], count
        # A decision taken once also stands in a real-time family, which comes later.
        for family in reversed(self.values()):
            snapshot, member = np.nonzero(family.labels >= 0)
            if family.timed:
                places[family.labels[snapshot, member]] = np.c_[snapshot, members + member]
            members += family.labels.shape[1]
        return places

    def identities(self, count: int) -> np.ndarray:
        """Return a number for each label, which is the same in any model with the same member."""
        found = np.zeros(count, np.uint64)
        for (stage, name), family in self.items():
            time = np.arange(len(family.labels), dtype=np.uint64)[:, None]
            kind = pd.util.hash_array(np.array([f"{stage} {name}"], object))
            own = (pd.util.hash_array(family.names.to_numpy()) ^ kind) + time
            found[family.labels[family.labels >= 0]] = own[family.labels >= 0]
        return found

    def find(self, label: int) -> tuple[Stage, str, str, int | None]:
        """Return the stage, family, name and snapshot position of a label."""
        for (stage, name), family in self.items():
            for snapshot, member in np.argwhere(family.labels == label):
                return stage, name, family.names[member], snapshot if family.timed else None
        raise KeyError(label)


class MarketModel:
    """A programme that grows family by family.

    It may start from a `base`, which holds the market of the snapshots at some `positions`. Its
    families are then those that have been added since. Beside the programme it lists its `shared`
    border variables, the `integer` ones, and the rows whose duals are read as `priced`.
    """

    def __init__(
        self, case: Case, positions: range | None = None, base: Programme | None = None
    ) -> None:
        self.case = case
        self.n = case.network
        self._some = slice(None) if positions is None else slice(positions.start, positions.stop)
        self.snapshots = self.n.snapshots[self._some]
        self.weights = self.n.snapshot_weightings.objective.to_numpy()[self._some, None]
        self.variables = Families(len(self.weights))
        self.constraints = Families(len(self.weights))
        nothing, none = np.zeros((0, 1)), np.zeros(0, int)
        self.shared: list[BorderVariable] = []
        self.integer, self.priced = none, {BALANCE}
        empty = Bounds(nothing, nothing, none.astype(bool))
        probabilities = case.uncertainty.probabilities.to_numpy().clip(_LEAST_PROBABILITY)
        self.programme = base or Programme(
            probabilities, empty, nothing, nothing, empty, Entries(none, none, nothing)
        )

    @property
    def stages(self) -> list[Stage]:
        """Without scenarios there is no real-time stage."""
        return list(Stage) if len(self.case.uncertainty) else [Stage.DAY_AHEAD]

    def data(self, stage: Stage, component: str, attr: str, names: pd.Index) -> np.ndarray:
        """Return an attribute in a stage, by (snapshot, name, scenario)."""
        known = self.case.uncertainty
        if stage == Stage.DAY_AHEAD:
            known = replace(known, data={})
        return known.values(self.n, component, attr, names)[self._some]

    def add_columns(self, limits: Bounds, cost: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Append columns and return their labels."""
        old = self.programme
        self.programme = replace(
            old,
            columns=old.columns + limits,
            cost=stack([old.cost, cost]),
            curvature=stack([old.curvature, curvature]),
        )
        return len(old.columns) + np.arange(len(limits))

    def add_rows(self, limits: Bounds) -> np.ndarray:
        """Append rows and return their labels."""
        old = self.programme
        self.programme = replace(old, rows=old.rows + limits)
        return len(old.rows) + np.arange(len(limits))

    def add_entries(self, entries: Entries) -> None:
        """Append terms; those of one row and column add up."""
        self.programme = replace(self.programme, entries=self.programme.entries + entries)

    def add_variables(
        self,
        stage: Stage,
        name: str,
        names: pd.Index,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        where: ArrayLike = True,
        timed: bool = True,
    ) -> np.ndarray:
        """Add a family of variables, and return its labels."""
        present = np.broadcast_to(where, (len(self.weights) if timed else 1, len(names)))
        limits = _ranges(stage, lower, upper, present)
        labels = np.full(present.shape, -1)
        labels[present] = self.add_columns(limits, _at(cost, present), _at(0.0, present))
        self.variables[stage, name] = Family(labels, names, timed)
        return labels

    def add_constraints(
        self,
        stage: Stage,
        name: str,
        names: pd.Index,
        terms: Iterable[Term],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        where: ArrayLike = True,
        timed: bool = True,
    ) -> np.ndarray:
        """Add the family `lower ≤ Σ coefficient · variable ≤ upper`, and return its labels."""
        present = np.broadcast_to(where, (len(self.weights) if timed else 1, len(names)))
        labels = np.full(present.shape, -1)
        labels[present] = self.add_rows(_ranges(stage, lower, upper, present))
        self.constraints[stage, name] = Family(labels, names, timed)
        self.add_terms(labels, terms)
        return labels

    def add_terms(self, rows: np.ndarray, terms: Iterable[Term]) -> None:
        """Add `coefficient · variable` to existing rows."""
        for coefficient, variables in terms:
            row, column = np.broadcast_arrays(rows, variables)
            both = (row >= 0) & (column >= 0)
            self.add_entries(Entries(row[both], column[both], _at(coefficient, both)))

    def copy_constraints(self, name: str, names: pd.Index, rows: np.ndarray) -> np.ndarray:
        """Add a day-ahead family that repeats existing rows, and return its labels."""
        old, present = self.programme, rows >= 0
        copy_of = np.full(len(old.rows) + 1, -1)
        copy_of[rows[present]] = self.add_rows(old.rows[rows[present]])
        entries = old.entries[copy_of[old.entries.row] >= 0]
        self.add_entries(replace(entries, row=copy_of[entries.row]))
        self.constraints[Stage.DAY_AHEAD, name] = Family(copy_of[rows], names)
        return copy_of[rows]

    def move_terms(
        self, stage: Stage, component: str, names: pd.Index, old: np.ndarray, new: np.ndarray
    ) -> None:
        """Move each named asset's terms from its `old` rows to its `new` ones."""
        assets, entries = names.unique(), self.programme.entries
        asset = np.full(len(self.programme.columns) + 1, -1)
        for name, family in self.variables.of(stage):
            if name.startswith(f"{component}-"):
                asset[family.labels] = assets.get_indexer(family.names)
        wanted = pd.Series(new.ravel(), (old * len(assets) + assets.get_indexer(names)).ravel())
        wanted = wanted[~wanted.index.duplicated(keep="last")]  # two ports at one bus
        terms = np.flatnonzero(asset[entries.column] >= 0)
        found = wanted.index.get_indexer(
            entries.row[terms] * len(assets) + asset[entries.column[terms]]
        )
        entries.row[terms[found >= 0]] = wanted.to_numpy()[found[found >= 0]]

    def shift_limits(self, rows: np.ndarray, amount: ArrayLike) -> None:
        """Add to both limits of rows; an amount for a row that stands twice counts twice."""
        present, old = rows >= 0, self.programme.rows
        amounts = _at(amount, present)
        shift = np.zeros((len(old), amounts.shape[1]))
        np.add.at(shift, rows[present], amounts)
        shifted = replace(old, lower=old.lower + shift, upper=old.upper + shift)
        self.programme = replace(self.programme, rows=shifted)

    def add_costs(self, columns: np.ndarray, amount: ArrayLike) -> None:
        """Add to the cost of variables."""
        cost = self.programme.cost.copy()
        cost[columns[columns >= 0]] += _at(amount, columns >= 0)
        self.programme = replace(self.programme, cost=cost)

    def set_bounds(
        self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike, where: ArrayLike = True
    ) -> None:
        """Replace the bounds of variables, in the scenarios that `where` marks."""
        changed = _replaced(self.programme.columns, columns, lower, upper, where)
        self.programme = replace(self.programme, columns=changed)

    def set_limits(
        self, rows: np.ndarray, lower: ArrayLike, upper: ArrayLike, where: ArrayLike = True
    ) -> None:
        """Replace the limits of rows, in the scenarios that `where` marks."""
        changed = _replaced(self.programme.rows, rows, lower, upper, where)
        self.programme = replace(self.programme, rows=changed)

    def drop_constraints(self, rows: np.ndarray) -> None:
        """Let rows limit nothing."""
        self.programme.rows.lower[rows[rows >= 0]] = -np.inf
        self.programme.rows.upper[rows[rows >= 0]] = np.inf

    def finish(self) -> None:
        """Add up the terms that share a row and a column."""
        entries, width = self.programme.entries, len(self.programme.columns)
        keys, target = np.unique(entries.row * width + entries.column, return_inverse=True)
        adding = (np.ones(len(target)), (target, np.arange(len(target))))
        value = sparse.csr_array(adding, shape=(len(keys), len(target))) @ entries.value
        merged = Entries(*np.divmod(keys, width), value)
        self.programme = replace(
            self.programme, entries=merged[(np.abs(value) > _CANCELLED).any(axis=1)]
        )


def _at(values: ArrayLike, present: np.ndarray) -> np.ndarray:
    """Pick the values of the present members, with a last axis for the scenario."""
    array = np.asarray(values, float)
    array = array if array.ndim > present.ndim else array[..., None]
    return np.broadcast_to(array, (*present.shape, array.shape[-1]))[present]


def _replaced(
    old: Bounds, labels: np.ndarray, lower: ArrayLike, upper: ArrayLike, where: ArrayLike
) -> Bounds:
    present, sides = labels >= 0, []
    marked = _at(np.array(where, ndmin=present.ndim + 1), present) > 0
    for side, values in ((old.lower, lower), (old.upper, upper)):
        new = np.where(marked, _at(values, present), side[labels[present]])
        sides.append(stack([side, new[:0]]))
        sides[-1][labels[present]] = new
    return Bounds(sides[0], sides[1], old.second_stage)


def _ranges(stage: Stage, lower: ArrayLike, upper: ArrayLike, present: np.ndarray) -> Bounds:
    real_time = np.full(present.sum(), stage == Stage.REAL_TIME)
    return Bounds(_at(lower, present), _at(upper, present), real_time)
