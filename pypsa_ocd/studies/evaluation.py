"""How a day-ahead decision fares in scenarios that it has not seen."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from pypsa_ocd.clearing import Extras, solve_case
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.inputs.bids import DIRECTIONS, reserve_columns
from pypsa_ocd.inputs.checks import check_voll
from pypsa_ocd.inputs.design import Design
from pypsa_ocd.inputs.networks import BRANCHES, CAPACITY
from pypsa_ocd.inputs.scenarios import Scenarios
from pypsa_ocd.inputs.uncertainty import align
from pypsa_ocd.market.conventions import power_variable
from pypsa_ocd.market.model import Stage
from pypsa_ocd.results.assembly import assemble
from pypsa_ocd.results.outcome import SCENARIO_COST
from pypsa_ocd.results.result import Result
from pypsa_ocd.results.stage_view import StageView, part
from pypsa_ocd.results.tables import RealTime, basis_of

_ROUNDING, _AFTER_OUTAGES = 1e-5, 1e-3  # MW by which a solver's schedule may miss its constraints


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The outcome of a fixed day-ahead decision.

    Attributes
    ----------
    total_cost, confidence_interval
        The expected cost, and where it lies if the scenarios are independent draws.
    shed, spill
        Expected MWh.
    costs
        The total cost in each scenario.
    real_time
        The scenarios' tables, as on a result.
    """

    total_cost: float
    confidence_interval: tuple[float, float]
    shed: float
    spill: float
    costs: pd.Series
    real_time: RealTime

    def __repr__(self) -> str:
        low, high = self.confidence_interval
        return (
            f"Evaluation on {len(self.costs)} scenarios: total cost {self.total_cost:,.2f} "
            f"({low:,.2f} to {high:,.2f}), shed {self.shed:,.2f} MWh, spill {self.spill:,.2f} MWh"
        )


def evaluate(
    result: Result,
    scenarios: Scenarios | pd.DataFrame | None,
    *,
    confidence: float = 0.95,
    voll: float | None = None,
    extra_functionality: Extras = None,
) -> Evaluation:
    """Hold a result's day-ahead decisions, and balance other scenarios at the least cost.

    Parameters
    ----------
    scenarios
        As in `clear`; None means those that were cleared.
    confidence
        The level of the interval.
    voll
        The cost of shedding; by default the one of the clearing.
    extra_functionality
        What `clear` was given. A result holds no code, so it must be passed again.

    Raises
    ------
    InfeasibleError
        If a scenario cannot be balanced even by shedding and spill.
    """
    basis = basis_of(result)
    case = basis.case
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, but is {confidence}.")
    if basis.customised and extra_functionality is None:
        raise InputError("This result was cleared with extra_functionality. Pass it here too.")
    uncertainty = case.uncertainty if scenarios is None else align(case.network, scenarios)
    if not len(uncertainty):
        raise InputError("There are no scenarios to evaluate.")
    check_voll(voll := case.voll if voll is None else voll)
    case = replace(case, uncertainty=uncertainty, voll=voll, design=Design(held=_decisions(result)))
    try:
        outcome, record = solve_case(case, "central", extra_functionality)
    except InfeasibleError:
        # What the method left of a mismatch must not make a feasible decision look infeasible.
        rounding = _AFTER_OUTAGES if case.rules.security else _ROUNDING
        leeway = rounding + result.converged * float(result.ties.worst_mismatch.sum())
        case = replace(case, design=replace(case.design, leeway=leeway))
        outcome, record = solve_case(case, "central", extra_functionality)

    balanced = assemble(case, outcome, record)
    view, probabilities = StageView(balanced, Stage.REAL_TIME), uncertainty.probabilities
    operating = outcome.tables[Stage.REAL_TIME, SCENARIO_COST].sum(axis=1).groupby("scenario").sum()
    operating = operating.reindex(probabilities.index)
    costs = balanced.total_cost + operating - probabilities @ operating
    margin = _margin(costs.to_numpy(), probabilities.to_numpy(), confidence)
    return Evaluation(
        balanced.total_cost,
        (balanced.total_cost - margin, balanced.total_cost + margin),
        float(view.expected(balanced.real_time.shed).sum()),
        float(view.expected(balanced.real_time.spill).sum()),
        costs.rename("total_cost"),
        balanced.real_time,
    )


def _decisions(result: Result) -> dict[str, pd.DataFrame]:
    """Return the day-ahead values by the names of the market's variables."""
    day_ahead = result.day_ahead
    held = {"Generator-p": day_ahead.dispatch, "Store-p": part(day_ahead.storage, "Store")}
    held |= {power_variable(c): part(day_ahead.flows, c) for c in BRANCHES}
    held |= {f"{c}-{size}": part(result.capacities.to_frame().T, c) for c, size in CAPACITY.items()}
    for component, labels in reserve_columns(basis_of(result).case.network).items():
        for way in DIRECTIONS:
            table = getattr(result.reserves, way)[labels]
            held[f"{component}-reserve_{way}"] = table.set_axis(labels.index, axis=1)
    return held | day_ahead.details


def _margin(costs: np.ndarray, probabilities: np.ndarray, confidence: float) -> float:
    """Return half of Student's interval for a weighted mean; one scenario shows no spread."""
    count = 1 / np.sum(probabilities**2)
    if count < 1 + 1e-9:
        return np.inf
    variance = np.sum((probabilities * (costs - probabilities @ costs)) ** 2) * count / (count - 1)
    return float(stats.t.ppf((1 + confidence) / 2, count - 1) * np.sqrt(variance))
