"""The grid as the flow-based auction sees it: linear in a few variables.

    value of an element = F0 + Σ PTDF · variable

The *elements* are the flows of the branches with a flow law, and then the limited angle
differences and DC voltages. The *variables* are the positions of the zones, the flows of the
converters and HVDC links, the optimised phase shifts, and the voltage levels of the DC grids.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.data.components import PASSIVE, active, series
from pypsa_ocd.data.physics import (
    BRANCH_INDEX,
    islands,
    nominal_potential,
    phase_shifters,
    voltage_limits,
)
from pypsa_ocd.designs.zones import ZonalGrid
from pypsa_ocd.extensions.security.grid import incidence, nonzero_impedances, typical_impedance

FLOW, ANGLE, VOLTAGE = "flow", "angle", "voltage"
POSITION, LINK, SHIFT, LEVEL = "position", "link", "shift", "level"
_LARGEST_KEY = 1e12  # MW, for a generator without a limit


@dataclass(frozen=True, eq=False)
class Response:
    """Some quantities as `constant` + `ptdf` · variables, by snapshot and by variable.

    A Link gives only its efficiency at `bus1`. `at_bus1` has the part of the PTDFs from there.
    """

    constant: np.ndarray
    ptdf: np.ndarray
    at_bus1: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Response":
        return Response(self.constant[:, rows], self.ptdf[rows], self.at_bus1[rows])

    def by_snapshot(self, efficiency: np.ndarray) -> np.ndarray:
        """Return the PTDFs by (snapshot, quantity, variable), given each variable's efficiency."""
        return self.ptdf + self.at_bus1 * (efficiency[:, None] - 1)

    def at(self, values: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
        """Return the quantities by snapshot, given the variables."""
        return self.constant + values @ self.ptdf.T + (values * (efficiency - 1)) @ self.at_bus1.T


class GridSensitivities:
    """Takes the `base` case's injections by (snapshot, bus), and the `uncertain` generators."""

    def __init__(self, grid: ZonalGrid, base: np.ndarray, uncertain: pd.Index) -> None:
        self.grid, self.n, self.buses = grid, grid.n, grid.buses.index
        has_law = grid.branches.impedance.notna()
        self.laws, self.links = grid.branches[has_law], grid.branches[~has_law]
        self.island = islands(self.buses, self.laws).to_numpy()
        self._incidence = incidence(self.laws, self.buses)
        self._susceptance = 1 / nonzero_impedances(self.laws)
        self.positions, self.keys = self._shift_keys(uncertain)
        self.elements = self._list_elements()
        self.variables = self._list_variables()
        # What stays of the base case where each position is 0, and its part that no key offsets.
        self.residual = base - (base @ self._is_member) @ self.keys.T
        self.fixed_injections = base * ~self._is_member.any(axis=1)

    @cached_property
    def efficiency(self) -> np.ndarray:
        """By (snapshot, variable): a Link's efficiency, and else 1."""
        values = np.ones((len(self.n.snapshots), len(self.variables)))
        is_link = (self.variables.kind == LINK).to_numpy()
        values[:, is_link] = series(self.n, "Link", "efficiency")[self.variables["name"][is_link]]
        return values

    @cached_property
    def injections(self) -> Response:
        """Of each bus."""
        kind = self.variables.kind.to_numpy()
        at_links = incidence(self.links, self.buses).T.toarray()
        ptdf, at_bus1 = np.zeros((2, len(self.buses), len(kind)))
        ptdf[:, kind == POSITION], ptdf[:, kind == LINK] = self.keys, -at_links
        at_bus1[:, kind == LINK] = at_links < 0
        return Response(self.residual, ptdf, at_bus1)

    @cached_property
    def balances(self) -> Response:
        """Of each island; they must be 0."""
        sums, each = np.eye(self.island.max() + 1)[self.island], self.injections
        return Response(self.fixed_injections @ sums, sums.T @ each.ptdf, sums.T @ each.at_bus1)

    @cached_property
    def potentials(self) -> Response:
        """Of each bus, less its nominal value."""
        each, pushed = self.injections, self._incidence.T * self._susceptance
        fixed, optimised = self._shifts
        ptdf = self._solve(each.ptdf + pushed @ optimised)
        is_level = (self.variables.kind == LEVEL).to_numpy()
        ptdf[:, is_level] = np.equal.outer(self.island, self.variables.island[is_level].to_numpy())
        ptdf[:, is_level] *= self._voltage_unit
        constant = self._solve(each.constant.T + pushed @ fixed.T).T
        return Response(constant, ptdf, self._solve(each.at_bus1))

    @cached_property
    def values(self) -> Response:
        """Of each element, in MW."""
        potentials, measure, (fixed, optimised) = self.potentials, self._measure, self._shifts
        constant, ptdf = (measure @ potentials.constant.T).T, measure @ potentials.ptdf
        constant[:, : len(self.laws)] -= fixed * self._susceptance
        ptdf[: len(self.laws)] -= optimised * self._susceptance[:, None]
        return Response(constant, ptdf, measure @ potentials.at_bus1)

    def of_transfers(self, branches: np.ndarray) -> np.ndarray:
        """Return each element's change per MW sent from `bus0` to `bus1` of some `laws`."""
        return self._measure @ self._solve(self._incidence[branches].T.toarray())

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of each element, by snapshot."""
        least, most = self.grid.ratings(self.laws)
        others = self.elements[self.elements.kind != FLOW]
        constant = (
            np.tile(others[side].to_numpy(float), (len(least), 1)) for side in ("least", "most")
        )
        return np.c_[least, next(constant)], np.c_[most, next(constant)]

    def _shift_keys(self, uncertain: pd.Index) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the (zone, island) of each position, and the keys by (bus, position)."""
        zones, n = self.grid.buses, self.n
        is_ac = n.buses.carrier[self.buses] != "DC"
        takes_part = (is_ac | ~is_ac.groupby(zones).transform("any")).to_numpy()
        table = pd.DataFrame({"zone": zones.to_numpy(), "island": self.island})
        positions = table[takes_part].value_counts(sort=False).rename("buses").reset_index()
        positions = positions.sort_values(
            ["zone", "buses"], ascending=[True, False], ignore_index=True
        )
        self._is_member = takes_part[:, None] & np.all(
            [np.equal.outer(table[key].to_numpy(), positions[key].to_numpy()) for key in table],
            axis=0,
        )
        units = active(n, "Generator").drop(uncertain, errors="ignore")
        size = (units.p_nom * units.sign).clip(0, _LARGEST_KEY).groupby(units.bus).sum()
        keys = self._is_member * size.reindex(self.buses, fill_value=0.0).to_numpy(float)[:, None]
        keys = np.where(keys.any(axis=0), keys, self._is_member)
        return positions, keys / keys.sum(axis=0)

    def _list_elements(self) -> pd.DataFrame:
        """List each one's `kind`, its `position` among the laws or the buses, and its `island`."""
        n, laws = self.n, self.laws.reset_index().assign(position=range(len(self.laws)))
        laws["is_dc"] = self.grid.is_dc(self.laws)
        laws["island"] = self.island[self.buses.get_indexer(laws.bus0)]
        laws["is_between"] = laws.zone0 != laws.zone1
        degrees = pd.concat({c: n.c[c].static.v_ang_max for c in PASSIVE}).reindex(self.laws.index)
        most = np.radians(degrees.to_numpy(float)) * np.abs(self._susceptance)
        has_limit = np.isfinite(most) & ~laws.is_dc & (laws.impedance != 0)
        angles = laws.assign(least=-most, most=most)[has_limit]
        range_ = voltage_limits(n).astype(float).sub(nominal_potential(n), axis=0).loc[self.buses]
        at = np.flatnonzero(
            np.isfinite(range_).any(axis=1) & (abs(self._incidence).sum(axis=0) > 0)
        )
        least, most = range_.iloc[at].to_numpy().T / self._voltage_unit
        voltages = pd.DataFrame(
            {"name": self.buses[at], "position": at, "least": least, "most": most}
        )
        voltages = voltages.assign(
            component="Bus", island=self.island[at], is_dc=True, is_between=False
        )
        parts = laws.assign(kind=FLOW), angles.assign(kind=ANGLE), voltages.assign(kind=VOLTAGE)
        columns = [
            *BRANCH_INDEX,
            "kind",
            "position",
            "island",
            "is_dc",
            "is_between",
            "least",
            "most",
        ]
        table = pd.concat([part.reindex(columns=columns) for part in parts], ignore_index=True)
        return table.astype({"position": int, "island": int, "is_dc": bool, "is_between": bool})

    def _list_variables(self) -> pd.DataFrame:
        """List each one's `kind`, `name` and `label`. A zone's further positions are numbered."""
        zones, count = self.positions.zone, self.positions.groupby("zone").cumcount()
        labels = [f"{zone} ({i + 1})" if i else zone for zone, i in zip(zones, count, strict=True)]
        shifters = [
            name for name in phase_shifters(self.n) if ("Transformer", name) in self.laws.index
        ]
        levels = self.elements.island[self.elements.kind == VOLTAGE].unique()
        rows = [
            *zip([POSITION] * len(zones), zones, labels, self.positions.island, strict=True),
            *((LINK, name, f"Link {name}", -1) for _, name in self.links.index),
            *((SHIFT, name, f"Transformer {name}", -1) for name in shifters),
            *((LEVEL, "", f"voltage level {i + 1}", island) for i, island in enumerate(levels)),
        ]
        return pd.DataFrame(rows, columns=["kind", "name", "label", "island"])

    @cached_property
    def _voltage_unit(self) -> float:
        """A resistance, by which voltages are divided to be about as large as flows."""
        return typical_impedance(self.laws[self.grid.is_dc(self.laws)])

    @cached_property
    def _shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The radians of each law: fixed by snapshot, and per degree of each variable."""
        degrees = pd.concat({"Transformer": series(self.n, "Transformer", "phase_shift")}, axis=1)
        fixed = np.radians(degrees.reindex(columns=self.laws.index, fill_value=0.0).to_numpy(float))
        optimised = np.zeros((len(self.laws), len(self.variables)))
        for variable, name in self.variables["name"][self.variables.kind == SHIFT].items():
            law = self.laws.index.get_loc(("Transformer", name))
            fixed[:, law], optimised[law, variable] = 0.0, np.radians(1.0)
        return fixed, optimised

    @cached_property
    def _measure(self) -> sparse.csr_array:
        """Each element's value per unit of each bus's potential."""
        angles, voltages = (
            self.elements.position[self.elements.kind == k] for k in (ANGLE, VOLTAGE)
        )
        flows = sparse.diags_array(self._susceptance) @ self._incidence
        drops = sparse.diags_array(np.abs(self._susceptance)) @ self._incidence
        at_buses = sparse.eye_array(len(self.buses), format="csr") / self._voltage_unit
        return sparse.vstack(
            [flows, drops[angles.to_numpy()], at_buses[voltages.to_numpy()]], "csr"
        )

    def _solve(self, injections: np.ndarray) -> np.ndarray:
        """Return the potentials, with each island's first bus at 0."""
        potentials = np.zeros(injections.shape)
        if len(self._free):
            potentials[self._free] = self._factors.solve(np.asarray(injections[self._free], float))
        return potentials

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factors, which cannot be sent to a worker. They are made again there."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @cached_property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(pd.Series(self.island).duplicated())

    @cached_property
    def _factors(self) -> sparse.linalg.SuperLU:
        inner = self._incidence[:, self._free]
        return splu(sparse.csc_array(inner.T @ sparse.diags_array(self._susceptance) @ inner))
