"""Uncertain generators: limited in real time by their availability alone."""

import numpy as np

from pypsa_ocd.data.scenarios.uncertainty import AVAILABILITY
from pypsa_ocd.model.conventions import GENERATOR_LIMITS
from pypsa_ocd.model.model import MarketModel, Stage, Term


def define_availability(model: MarketModel) -> None:
    """0 ≤ p_s ≤ availability_s · capacity. The rest is spilled, free of charge."""
    stage = Stage.REAL_TIME
    dispatch = model.variables[stage, "Generator-p"]
    names = model.case.uncertainty.names(AVAILABILITY).intersection(dispatch.names)
    for name, limits in model.constraints.of(stage):
        if GENERATOR_LIMITS.fullmatch(name):
            model.drop_constraints(limits.labels[:, limits.names.isin(names)])

    availability = model.data(stage, *AVAILABILITY, names)
    extendable = model.n.generators.p_nom_extendable[names].to_numpy()
    fixed = np.where(extendable, 0.0, model.n.generators.p_nom[names])[:, None]
    available = availability * np.where(availability > 0, fixed, 0.0)  # p_nom may be infinite
    terms: list[Term] = [(1.0, dispatch[names])]
    model.add_constraints(stage, "Generator-output", names, terms, lower=0)
    if extendable.any():
        terms = [*terms, (-availability, model.variables[stage, "Generator-p_nom"][names])]
    model.add_constraints(stage, "Generator-availability", names, terms, upper=available)
