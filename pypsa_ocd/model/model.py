"""The market's optimisation model: named families of variables and constraints, in two stages.

A linopy operation costs tens of milliseconds whatever its size, and the market needs hundreds.
So the equations use arrays of labels (column or row numbers) by (snapshot, name), with -1 for
"absent". Values broadcast against labels, and may have one more axis, for the scenario.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pypsa_ocd.data.case import Case
from pypsa_ocd.data.periods import cost_weights, in_service
from pypsa_ocd.model.conventions import BALANCE
from pypsa_ocd.optim.programme import Bounds, Entries, Programme, stack

_CANCELLED = 1e-13  # a smaller coefficient is the rounding error of terms that cancel
# At probability zero, shedding would be free and the scenario's dispatch undefined.
_LEAST_PROBABILITY = 1e-10

Term = tuple[ArrayLike, np.ndarray]  # coefficients, and the labels of their variables


class Stage(StrEnum):
    """When a decision is taken."""

    DAY_AHEAD = "day_ahead"
    REAL_TIME = "real_time"


@dataclass(frozen=True, eq=False)
class Family:
    """Variables or rows of one kind: labels by (snapshot, name), or by name if not `timed`."""

    labels: np.ndarray
    names: pd.Index
    timed: bool = True

    def __getitem__(self, names: Iterable[str]) -> np.ndarray:
        position = self.names.get_indexer(pd.Index(names))
        return np.c_[self.labels, np.full(len(self.labels), -1)][:, position]


@dataclass(frozen=True, eq=False)
class BorderVariable:
    """One area's part of a coupling constraint, by snapshot or, for a limit, over all snapshots.

    `columns` holds its variables by (snapshot, stage), or -1 where it is not shared. Their sum over
    the areas must equal `total`, by (snapshot, day-ahead or scenario).
    A mismatch of `unit` counts as 1 MW. A potential also has
    the variables of its island's `reference` bus, and `floats` as that island does (see `Grid`).
    `circuits` names the parallel ties that share it, and `rating` is their MW, or 0 if unknown.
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
    rating: float = 0.0


class Families(dict[tuple[Stage, str], Family]):
    """Families by stage and name; one that does not exist has no members."""

    def __init__(self, snapshots: int) -> None:
        super().__init__()
        self._empty = Family(np.zeros((snapshots, 0), int), pd.Index([], dtype=object))

    def __missing__(self, key: tuple[Stage, str]) -> Family:
        return self._empty

    def of(self, stage: Stage) -> Iterator[tuple[str, Family]]:
        """Yield the families of one stage, by name."""
        yield from [(key[1], family) for key, family in self.items() if key[0] == stage]

    def places(self, count: int) -> np.ndarray:
        """Return the (snapshot, member) of each of `count` labels, as in a `TimeIndex`."""
        places, members = np.c_[np.full(count, -1), np.arange(count)], count
        # A day-ahead variable may be in a real-time family too. In reverse order, day-ahead wins.
        for family in reversed(self.values()):
            snapshot, member = np.nonzero(family.labels >= 0)
            if family.timed:
                places[family.labels[snapshot, member]] = np.c_[snapshot, members + member]
            members += family.labels.shape[1]
        return places

    def identities(self, count: int) -> np.ndarray:
        """Hash each label's (stage, family, name, snapshot), to match labels across models."""
        hashes = np.zeros(count, np.uint64)
        for (stage, name), family in self.items():
            time = np.arange(len(family.labels), dtype=np.uint64)[:, None]
            kind = pd.util.hash_array(np.array([f"{stage} {name}"], object))
            keys = (pd.util.hash_array(family.names.to_numpy()) ^ kind) + time
            hashes[family.labels[family.labels >= 0]] = keys[family.labels >= 0]
        return hashes

    def find(self, label: int) -> tuple[Stage, str, str, int | None]:
        """Return the stage, family, name and snapshot position of a label."""
        for (stage, name), family in self.items():
            for snapshot, member in np.argwhere(family.labels == label):
                return stage, name, family.names[member], snapshot if family.timed else None
        raise KeyError(label)


class MarketModel:
    """A two-stage programme, built family by family.

    It may extend a `base`: the programme of the snapshots at some `positions`. It then lists only
    the families added since. `shared` holds the border variables, `integer` the labels of integer
    variables, and `priced` the names of the constraints whose duals are prices. `secondary_costs`
    holds labels with their weights, for a choice among the optimal solutions.
    """

    def __init__(
        self, case: Case, positions: range | None = None, base: Programme | None = None
    ) -> None:
        self.case = case
        self.n = case.network
        self._period = slice(None) if positions is None else slice(positions.start, positions.stop)
        self.snapshots = self.n.snapshots[self._period]
        self.weights = cost_weights(self.n).to_numpy()[self._period, None]
        self.variables = Families(len(self.weights))
        self.constraints = Families(len(self.weights))
        no_values, no_labels = np.zeros((0, 1)), np.zeros(0, int)
        self.shared: list[BorderVariable] = []
        self.secondary_costs: list[tuple[np.ndarray, np.ndarray]] = []
        self.integer, self.priced = no_labels, {BALANCE}
        empty = Bounds(no_values, no_values, no_labels.astype(bool))
        entries = Entries(no_labels, no_labels, no_values)
        weights = case.uncertainty.probabilities.to_numpy().clip(_LEAST_PROBABILITY)
        self.programme = base or Programme(weights, empty, no_values, no_values, empty, entries)

    @property
    def stages(self) -> list[Stage]:
        """Without scenarios there is no real-time stage."""
        return list(Stage) if len(self.case.uncertainty) else [Stage.DAY_AHEAD]

    def data(self, stage: Stage, component: str, attr: str, names: pd.Index) -> np.ndarray:
        """Return an attribute in a stage, by (snapshot, name, scenario)."""
        uncertainty = self.case.uncertainty
        if stage == Stage.DAY_AHEAD:
            uncertainty = replace(uncertainty, data={})
        return uncertainty.values(self.n, component, attr, names)[self._period]

    def in_service(self, component: str, names: pd.Index) -> np.ndarray:
        """Mark, by (snapshot, name), the assets that are built and not yet retired."""
        return in_service(self.n, component)[names].to_numpy(bool)[self._period]

    def add_columns(self, limits: Bounds, cost: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Append columns and return their labels."""
        old = self.programme
        cost, curvature = stack([old.cost, cost]), stack([old.curvature, curvature])
        self.programme = replace(old, columns=old.columns + limits, cost=cost, curvature=curvature)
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
        limits = _bounds(stage, lower, upper, present)
        labels = np.full(present.shape, -1)
        labels[present] = self.add_columns(limits, _select(cost, present), _select(0.0, present))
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
        labels[present] = self.add_rows(_bounds(stage, lower, upper, present))
        self.constraints[stage, name] = Family(labels, names, timed)
        self.add_terms(labels, terms)
        return labels

    def add_terms(self, rows: np.ndarray, terms: Iterable[Term]) -> None:
        """Add `coefficient · variable` to existing rows."""
        for coefficient, variables in terms:
            row, column = np.broadcast_arrays(rows, variables)
            both = (row >= 0) & (column >= 0)
            self.add_entries(Entries(row[both], column[both], _select(coefficient, both)))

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
        # The key of a term is its row · the number of assets + its asset.
        new_row = pd.Series(new.ravel(), (old * len(assets) + assets.get_indexer(names)).ravel())
        new_row = new_row[~new_row.index.duplicated(keep="last")]  # two ports at one bus
        terms = np.flatnonzero(asset[entries.column] >= 0)
        keys = entries.row[terms] * len(assets) + asset[entries.column[terms]]
        found = new_row.index.get_indexer(keys)
        entries.row[terms[found >= 0]] = new_row.to_numpy()[found[found >= 0]]

    def shift_limits(self, rows: np.ndarray, amount: ArrayLike) -> None:
        """Add an amount to both limits of rows. A row that is listed twice gets both amounts."""
        present, old = rows >= 0, self.programme.rows
        amounts = _select(amount, present)
        shift = np.zeros((len(old), amounts.shape[1]))
        np.add.at(shift, rows[present], amounts)
        shifted = replace(old, lower=old.lower + shift, upper=old.upper + shift)
        self.programme = replace(self.programme, rows=shifted)

    def add_costs(self, columns: np.ndarray, amount: ArrayLike) -> None:
        """Add to the cost of variables."""
        cost = self.programme.cost.copy()
        cost[columns[columns >= 0]] += _select(amount, columns >= 0)
        self.programme = replace(self.programme, cost=cost)

    def set_bounds(
        self, columns: np.ndarray, lower: ArrayLike, upper: ArrayLike, where: ArrayLike = True
    ) -> None:
        """Replace the bounds of variables, in the scenarios that `where` marks."""
        changed = _with_bounds(self.programme.columns, columns, lower, upper, where)
        self.programme = replace(self.programme, columns=changed)

    def set_limits(
        self, rows: np.ndarray, lower: ArrayLike, upper: ArrayLike, where: ArrayLike = True
    ) -> None:
        """Replace the limits of rows, in the scenarios that `where` marks."""
        changed = _with_bounds(self.programme.rows, rows, lower, upper, where)
        self.programme = replace(self.programme, rows=changed)

    def drop_constraints(self, rows: np.ndarray) -> None:
        """Switch rows off by making their limits infinite, so that all labels stay valid."""
        self.programme.rows.lower[rows[rows >= 0]] = -np.inf
        self.programme.rows.upper[rows[rows >= 0]] = np.inf

    def finish(self) -> None:
        """Add up the terms that share a row and a column."""
        entries, width = self.programme.entries, len(self.programme.columns)
        keys, target = np.unique(entries.row * width + entries.column, return_inverse=True)
        summation = (np.ones(len(target)), (target, np.arange(len(target))))
        value = sparse.csr_array(summation, shape=(len(keys), len(target))) @ entries.value
        merged = Entries(*np.divmod(keys, width), value)[(np.abs(value) > _CANCELLED).any(axis=1)]
        self.programme = replace(self.programme, entries=merged)


def _select(values: ArrayLike, present: np.ndarray) -> np.ndarray:
    """Broadcast values and return the `present` ones, with a last axis for the scenario."""
    array = np.asarray(values, float)
    array = array if array.ndim > present.ndim else array[..., None]
    return np.broadcast_to(array, (*present.shape, array.shape[-1]))[present]


def _with_bounds(
    old: Bounds, labels: np.ndarray, lower: ArrayLike, upper: ArrayLike, where: ArrayLike
) -> Bounds:
    present, sides = labels >= 0, []
    marked = _select(np.array(where, ndmin=present.ndim + 1), present) > 0
    for side, values in ((old.lower, lower), (old.upper, upper)):
        new = np.where(marked, _select(values, present), side[labels[present]])
        sides.append(stack([side, new[:0]]))
        sides[-1][labels[present]] = new
    return Bounds(sides[0], sides[1], old.second_stage)


def _bounds(stage: Stage, lower: ArrayLike, upper: ArrayLike, present: np.ndarray) -> Bounds:
    real_time = np.full(present.sum(), stage == Stage.REAL_TIME)
    return Bounds(_select(lower, present), _select(upper, present), real_time)
