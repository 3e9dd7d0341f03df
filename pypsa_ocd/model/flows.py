"""Flow laws, written on potentials: angles at AC buses and voltages at DC buses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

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
    """The flow laws within a case, and its buses that have a potential.

    A potential's variable is its distance from the nominal value in `unit`s, the typical
    impedance around the bus, which makes it about as large as a flow. Its `island` is named
    by a reference bus, and `floats` if no voltage limit holds its level. It is `pinned` to
    zero if it is such a reference and no tie joins the island to another.
    """

    laws: pd.DataFrame
    buses: pd.DataFrame


def survey_grid(model: MarketModel) -> Grid:
    """Find the islands of a case's own buses."""
    n = model.n
    own = n.buses.index[n.buses.area.isin(model.case.areas)]
    laws = flow_laws(n)
    inner = laws.bus0.isin(own) & laws.bus1.isin(own)
    if model.case.apart:
        inner &= laws.bus0.map(n.buses.area) == laws.bus1.map(n.buses.area)
    ends = pd.concat([laws.impedance.abs().set_axis(laws[end]) for end in ("bus0", "bus1")])
    names = own[own.isin(ends.index)]
    island = names.to_series().groupby(islands(names, laws[inner])).transform("first")
    ends = ends[(ends > 0) & ends.index.isin(names)]
    unit = island.map(ends.groupby(island[ends.index].to_numpy()).median()).fillna(1.0)
    limits = voltage_limits(n).loc[names].sub(nominal_potential(n)[names], axis=0).div(unit, axis=0)
    floats = ~np.isfinite(limits.astype(float)).any(axis=1).groupby(island).transform("any")
    tied = island.isin(island[names.isin(laws[~inner][["bus0", "bus1"]].to_numpy().ravel())])
    pinned = floats & ~tied & (island == names)
    return Grid(laws[inner], limits.assign(unit=unit, island=island, floats=floats, pinned=pinned))


def define_flow_laws(model: MarketModel, grid: Grid, stage: Stage) -> None:
    """T = (δ0 − δ1 − shift) / x between AC buses, and T = (U0 − U1) / r between DC buses.

    U stays within the bus's limits. These rows replace PyPSA's, which are written on cycles and
    so have no potential that an area could share or a limit could bind. An open branch has T = 0.
    """
    buses = grid.buses
    lower, upper = (buses[side].mask(buses.pinned, 0.0).to_numpy() for side in ("lower", "upper"))
    model.add_variables(stage, POTENTIAL, buses.index, lower, upper)
    model.drop_constraints(model.constraints[stage, CYCLES].labels)
    for component, names in open_branches(model.n).items():
        none = flow(model, stage, component, names)
        model.add_constraints(stage, f"{component}-open", names, [(1.0, none)], 0, 0, none >= 0)
    for component, laws in grid.laws.groupby(level="component"):
        names = laws.index.get_level_values("name")
        impedance = laws.impedance.to_numpy()
        per_mw = 1 / np.where(impedance == 0, buses.unit[laws.bus0], impedance)
        shifter, shift = phase_shift(model, stage, str(component), names, per_mw)
        terms = [
            potential(model, grid, stage, laws.bus0, per_mw),
            potential(model, grid, stage, laws.bus1, -per_mw),
            (-impedance * per_mw, flow(model, stage, str(component), names)),
            shifter,
        ]
        model.add_constraints(stage, f"{component}-flow_law", names, terms, shift, shift)


def flow(model: MarketModel, stage: Stage, component: str, names: pd.Index) -> np.ndarray:
    """Return the variables of what branches take in at `bus0`."""
    return model.variables[stage, power_variable(component)][names]


def potential(
    model: MarketModel, grid: Grid, stage: Stage, buses: pd.Series, factor: np.ndarray
) -> Term:
    """Return the term `factor` · potential, with the potential in radians or per unit."""
    return factor * grid.buses.unit[buses].to_numpy(), model.variables[stage, POTENTIAL][buses]


def phase_shift(
    model: MarketModel, stage: Stage, component: str, names: pd.Index, factor: np.ndarray
) -> tuple[Term, np.ndarray]:
    """Return −`factor` · shift as a term where it is optimised, and +`factor` · shift where not."""
    optimised = model.variables[stage, f"{component}-phase_shift"][names]
    term = (-np.radians(factor), optimised)
    if component != "Transformer":
        return term, np.zeros(1)
    fixed = model.data(stage, component, "phase_shift", names) * (optimised < 0)[..., None]
    return term, np.radians(fixed) * factor[:, None]
