"""How a day-ahead decision fares in scenarios that it has not seen."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from pypsa_ocd.api import Extras, clear_case
from pypsa_ocd.data.case import DEFAULT_VOLL
from pypsa_ocd.data.components import BRANCHES, CAPACITY
from pypsa_ocd.data.options import check_positive
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty, align
from pypsa_ocd.errors import InfeasibleError, InputError
from pypsa_ocd.model.conventions import power_variable
from pypsa_ocd.model.model import Stage
from pypsa_ocd.result import Result
from pypsa_ocd.results.stage_view import StageView, part
from pypsa_ocd.results.tables import RealTime, context_of, reserves_by_component

_ROUNDING = 1e-5  # MW by which a solver's schedule may miss its constraints
_LEAST_SHED = 1e-5  # of the largest load; less is a solver's noise


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The outcome of a fixed day-ahead decision.

    The interval and the bounds hold if the scenarios are independent draws.

    Attributes
    ----------
    total_cost, confidence_interval
        The expected cost, and where it lies.
    shed, spill
        Expected MWh.
    costs
        The total cost in each scenario.
    real_time
        The scenarios' tables, as on a result.
    objective
        The expected cost, with what the result's `risk` adds to it.
    shed_probability, shed_probability_bound
        The probability that any load is shed in any snapshot, and the most that it can be.
    shedding
        The same by area, as `probability` and `bound`.
    """

    total_cost: float
    confidence_interval: tuple[float, float]
    shed: float
    spill: float
    costs: pd.Series
    real_time: RealTime
    objective: float
    shed_probability: float
    shed_probability_bound: float
    shedding: pd.DataFrame

    def __repr__(self) -> str:
        low, high = self.confidence_interval
        return (
            f"Evaluation on {len(self.costs)} scenarios: total cost {self.total_cost:,.2f} "
            f"({low:,.2f} to {high:,.2f}), shed {self.shed:,.2f} MWh, spill {self.spill:,.2f} MWh; "
            f"probability of shedding {self.shed_probability:.1%} "
            f"(at most {self.shed_probability_bound:.1%})"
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
        The level of the interval and of the bounds.
    voll
        The cost of shedding; by default the one of the clearing, or 1000 if that forbade it.
    extra_functionality
        What `clear` was given. A result holds no code, so it must be passed again.

    Raises
    ------
    InfeasibleError
        If a scenario cannot be balanced even by shedding and spill.
    """
    case = context_of(result).case
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, but is {confidence}.")
    uncertainty = case.uncertainty if scenarios is None else align(case.network, scenarios)
    balanced = rebalance(result, uncertainty, voll, extra_functionality)
    view, probabilities = StageView(balanced, Stage.REAL_TIME), uncertainty.probabilities.to_numpy()
    costs = balanced.total_cost + balanced.scenario_costs - probabilities @ balanced.scenario_costs
    margin = _margin(costs.to_numpy(), probabilities, confidence)
    sheds = _sheds(view)
    by_area, overall = probabilities @ sheds, float(probabilities @ sheds.any(axis=1))
    return Evaluation(
        balanced.total_cost,
        (balanced.total_cost - margin, balanced.total_cost + margin),
        float(view.expected(balanced.real_time.shed).sum()),
        float(view.expected(balanced.real_time.spill).sum()),
        costs.rename("total_cost"),
        balanced.real_time,
        balanced.total_cost + sum(e.premium(costs, probabilities) for e in case.options),
        overall,
        _bound(overall, probabilities, confidence),
        pd.DataFrame(
            {
                "probability": by_area,
                "bound": by_area.apply(_bound, args=(probabilities, confidence)),
            }
        ),
    )


def rebalance(
    result: Result, uncertainty: Uncertainty, voll: float | None = None, extras: Extras = None
) -> Result:
    """Clear the real-time stage of some scenarios, under a result's day-ahead decisions."""
    context = context_of(result)
    case = context.case
    if context.customised and extras is None:
        raise InputError("This result was cleared with extra_functionality. Pass it here too.")
    if not len(uncertainty):
        raise InputError("There are no scenarios to evaluate.")
    if voll is None or voll == np.inf:
        voll = case.voll if case.voll < np.inf else DEFAULT_VOLL
    case = replace(
        case,
        uncertainty=uncertainty,
        voll=check_positive("voll", voll),
        variant=replace(case.variant, held=_decisions(result)),
        options=case.options.map(lambda extension: extension.for_evaluation(context)),
    )
    method = "auto" if extras is None else "central"
    try:
        return clear_case(case, method, extras, as_one=True)
    except InfeasibleError:
        # What the method left of a mismatch must not make a feasible decision look infeasible.
        rounding = max([_ROUNDING, *(extension.schedule_tolerance for extension in case.options)])
        leeway = rounding + result.converged * float(result.ties.worst_mismatch.sum())
        case = replace(case, variant=replace(case.variant, leeway=leeway))
        return clear_case(case, method, extras, as_one=True)


def _decisions(result: Result) -> dict[str, pd.DataFrame]:
    """Return the day-ahead values by the names of the market's variables."""
    day_ahead = result.day_ahead
    held = {"Generator-p": day_ahead.dispatch, "Store-p": part(day_ahead.storage, "Store")}
    held |= {power_variable(c): part(day_ahead.flows, c) for c in BRANCHES}
    held |= {f"{c}-{size}": part(result.capacities.to_frame().T, c) for c, size in CAPACITY.items()}
    for component, tables in reserves_by_component(result).items():
        held |= {f"{component}-reserve_{way}": table for way, table in tables.items()}
    return held | day_ahead.details


def _sheds(view: StageView) -> pd.DataFrame:
    """Tell, by scenario and area, whether any load is shed."""
    n, shed = view.n, view.solved.real_time.shed
    least = _LEAST_SHED * np.abs(view.given("Load", "p_set").to_numpy()).max(initial=0)
    by_load = pd.DataFrame(least < view.cube(shed).max(axis=1).T, shed.columns)
    by_area = by_load.groupby(n.loads.bus.map(n.buses.area)[shed.columns].to_numpy()).any()
    return by_area.reindex(pd.Index(view.case.areas, name="area"), fill_value=False).T.astype(bool)


def _draws(probabilities: np.ndarray) -> float:
    """Return how many equally likely scenarios these are worth."""
    return float(1 / np.sum(probabilities**2))


def _bound(share: float, probabilities: np.ndarray, confidence: float) -> float:
    """Return Clopper and Pearson's upper bound on a probability."""
    hits, misses = np.array([share, 1 - share]) * _draws(probabilities)
    return float(stats.beta.ppf(confidence, hits + 1, misses)) if misses > 1e-9 else 1.0


def _margin(costs: np.ndarray, probabilities: np.ndarray, confidence: float) -> float:
    """Return half of Student's interval for a weighted mean; one scenario shows no spread."""
    if (count := _draws(probabilities)) < 1 + 1e-9:
        return np.inf
    variance = np.sum((probabilities * (costs - probabilities @ costs)) ** 2) * count / (count - 1)
    return float(stats.t.ppf((1 + confidence) / 2, count - 1) * np.sqrt(variance))
