"""Flow laws, written on potentials: angles at AC buses and voltages at DC buses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_ocd.data.periods import branches_by_period
from pypsa_ocd.data.physics import (
    flow_laws,
    islands,
    nominal_potential,
    open_branches,
    voltage_limits,
)
from pypsa_ocd.model.conventions import CYCLES, power_variable
from pypsa_ocd.model.model import MarketModel, Stage, Term

POTENTIAL = "Grid-potential"


@dataclass(frozen=True, eq=False)
class Grid:
    """The branches with a flow law (`laws`), and the `buses` that have a potential.

    A bus's variable is (potential − nominal value) / `unit`, where `unit` is the median impedance
    of its island, so it is about as large as a flow. `island` names the island's reference bus.
    An island `floats` if no voltage limit fixes the level of its potentials. `pinned` marks, by
    (snapshot, bus), the reference of each floating island without ties: its potential is zero.
    Ties between areas that are cleared apart are not in `laws`: `define_border` writes their law.
    """

    laws: pd.DataFrame
    buses: pd.DataFrame
    pinned: np.ndarray


def find_grid(model: MarketModel) -> Grid:
    """Find the flow laws and islands among the buses of a case's areas."""
    n = model.n
    own_buses = n.buses.index[n.buses.area.isin(model.case.areas)]
    laws = flow_laws(n)
    inner = laws.bus0.isin(own_buses) & laws.bus1.isin(own_buses)
    if model.case.apart:
        inner &= laws.bus0.map(n.buses.area) == laws.bus1.map(n.buses.area)
    at_ends = pd.concat([laws.impedance.abs().set_axis(laws[end]) for end in ("bus0", "bus1")])
    names = own_buses[own_buses.isin(at_ends.index)]
    island = _references(names, laws[inner])
    impedances = at_ends[(at_ends > 0) & at_ends.index.isin(names)]
    unit = island.map(impedances.groupby(island[impedances.index].to_numpy()).median())
    unit = unit.astype(float).fillna(1.0)  # mapping no names gives the names' type
    limits = voltage_limits(n).loc[names].sub(nominal_potential(n)[names], axis=0).div(unit, axis=0)
    is_limited = np.isfinite(limits.astype(float)).any(axis=1)
    pinned = np.zeros((len(n.snapshots), len(names)), bool)
    for snapshots, built in branches_by_period(n, laws.assign(inner=inner)):
        part = _references(names, built[built.inner])
        is_tied = names.isin(built[~built.inner][["bus0", "bus1"]].to_numpy().ravel())
        pinned[snapshots] = (part == names) & ~part.isin(part[is_limited | is_tied])
    floats = ~island.isin(island[is_limited])
    return Grid(laws[inner], limits.assign(unit=unit, island=island, floats=floats), pinned)


def _references(buses: pd.Index, branches: pd.DataFrame) -> pd.Series:
    """Return, by bus, the first bus of the island that the branches put it in."""
    return buses.to_series().groupby(islands(buses, branches)).transform("first")


def define_flow_laws(model: MarketModel, grid: Grid, stage: Stage) -> None:
    """T = (δ0 − δ1 − shift) / x between AC buses, and T = (U0 − U1) / r between DC buses.

    U stays within the bus's limits. These rows replace PyPSA's, which are written on cycles and
    so have no potential that an area could share or a limit could bind. An open branch has T = 0.
    """
    buses = grid.buses
    lower, upper = (np.where(grid.pinned, 0.0, buses[side]) for side in ("lower", "upper"))
    model.add_variables(stage, POTENTIAL, buses.index, lower, upper)
    model.drop_constraints(model.constraints[stage, CYCLES].labels)
    for component, names in open_branches(model.n, model.case.has_legacy_rules).items():
        flows = flow(model, stage, component, names)
        model.add_constraints(stage, f"{component}-open", names, [(1.0, flows)], 0, 0, flows >= 0)
    for component, laws in grid.laws.groupby(level="component"):
        names = laws.index.get_level_values("name")
        impedance = laws.impedance.to_numpy()
        per_mw = 1 / np.where(impedance == 0, buses.unit[laws.bus0], impedance)
        shifter, shift = phase_shift(model, stage, str(component), names, per_mw)
        flows = flow(model, stage, str(component), names)
        terms = [
            potential(model, grid, stage, laws.bus0, per_mw),
            potential(model, grid, stage, laws.bus1, -per_mw),
            (-impedance * per_mw, flows),
            shifter,
        ]
        model.add_constraints(
            stage, f"{component}-flow_law", names, terms, shift, shift, flows >= 0
        )


def flow(model: MarketModel, stage: Stage, component: str, names: pd.Index) -> np.ndarray:
    """Return the labels of the branches' flow T: the MW that enter them at `bus0`."""
    return model.variables[stage, power_variable(component)][names]


def potential(
    model: MarketModel, grid: Grid, stage: Stage, buses: pd.Series, factor: np.ndarray
) -> Term:
    """Return the term `factor` · potential, with the potential in radians or per unit."""
    return factor * grid.buses.unit[buses].to_numpy(), model.variables[stage, POTENTIAL][buses]


def phase_shift(
    model: MarketModel, stage: Stage, component: str, names: pd.Index, factor: np.ndarray
) -> tuple[Term, np.ndarray]:
    """Return −`factor` · shift as a term if optimised, and +`factor` · shift if constant."""
    optimised = model.variables[stage, f"{component}-phase_shift"][names]
    term = (-np.radians(factor), optimised)
    if component != "Transformer":
        return term, np.zeros(1)
    fixed = model.data(stage, component, "phase_shift", names) * (optimised < 0)[..., None]
    return term, np.radians(fixed) * factor[:, None]
