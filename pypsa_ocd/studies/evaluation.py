"""Out-of-sample evaluation: what day-ahead decisions cost in other scenarios."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from pypsa_ocd.api import Extras, clear_case
from pypsa_ocd.data.case import DEFAULT_VOLL, Case
from pypsa_ocd.data.options import check_positive
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.data.scenarios.uncertainty import Uncertainty, align
from pypsa_ocd.designs.balancing import balance
from pypsa_ocd.errors import InputError
from pypsa_ocd.model.model import Stage
from pypsa_ocd.result import Result
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.results.tables import RealTime, context_of

_LEAST_SHED = 1e-5  # of the largest load; less is a solver's noise


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What fixed day-ahead decisions cost in a set of scenarios.

    The interval and the bounds are valid if the scenarios are independent draws.

    Attributes
    ----------
    total_cost, confidence_interval
        The expected cost, and its (Student's t) confidence interval.
    shed, spill
        The expected MWh of load shed, and of uncertain generation curtailed.
    costs
        The total cost in each scenario.
    real_time
        The scenarios' tables, as on a result.
    objective
        The expected cost, plus the risk premium if the result was cleared with `risk`.
    shed_probability, shed_probability_bound
        The probability that any load is shed in any snapshot, and its upper confidence bound.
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
    _settled: Result

    def indicators(self, by: str | pd.Series | None = None) -> pd.DataFrame:
        """Return `Result.indicators` here. The schedule is paid the result's day-ahead prices."""
        return self._settled.indicators(by)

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
    """Fix a result's day-ahead decisions, and balance other scenarios at the least cost.

    Parameters
    ----------
    result
        What `clear` returned. Its schedules, reserves, commitment and capacities are fixed.
    scenarios
        As in `clear`; None means those that were cleared.
    confidence
        The confidence level of the interval and of the bounds.
    voll
        The cost of shedding, per MWh. The default is the clearing's, or 1000 if that was infinite.
    extra_functionality
        What `clear` was given. A result holds no code, so it must be passed again.

    Returns
    -------
    Evaluation
        The expected cost, shedding and spill, with their confidence bounds.

    Raises
    ------
    InfeasibleError
        If a scenario cannot be balanced even by shedding and spill.

    Examples
    --------
    >>> result = clear(network, scenarios.iloc[:20])
    >>> evaluate(result, scenarios.iloc[20:]).confidence_interval
    """
    case = context_of(result).case
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, but is {confidence}.")
    uncertainty = case.uncertainty if scenarios is None else align(case.network, scenarios)
    balanced = rebalance(result, uncertainty, voll, extra_functionality)
    view, probabilities = StageView(balanced, Stage.REAL_TIME), uncertainty.probabilities.to_numpy()
    costs = balanced.total_cost + balanced.scenario_costs - probabilities @ balanced.scenario_costs
    margin = _half_width(costs.to_numpy(), probabilities, confidence)
    sheds = _has_shedding(view)
    by_area, overall = probabilities @ sheds, float(probabilities @ sheds.any(axis=1))
    bound = partial(_upper_bound, probabilities=probabilities, confidence=confidence)
    return Evaluation(
        total_cost=balanced.total_cost,
        confidence_interval=(balanced.total_cost - margin, balanced.total_cost + margin),
        shed=float(view.energy(balanced.real_time.shed).sum()),
        spill=float(view.energy(balanced.real_time.spill).sum()),
        costs=costs.rename("total_cost"),
        real_time=balanced.real_time,
        objective=balanced.total_cost + sum(e.premium(costs, probabilities) for e in case.options),
        shed_probability=overall,
        shed_probability_bound=bound(overall),
        shedding=pd.DataFrame({"probability": by_area, "bound": by_area.apply(bound)}),
        _settled=balanced,
    )


def rebalance(
    result: Result, uncertainty: Uncertainty, voll: float | None = None, extras: Extras = None
) -> Result:
    """Clear the real-time stage of some scenarios, under a result's day-ahead decisions."""
    context = context_of(result)
    if context.customised and extras is None:
        raise InputError("This result was cleared with extra_functionality. Pass it here too.")
    if not len(uncertainty):
        raise InputError("There are no scenarios to evaluate.")
    if voll is None or voll == np.inf:
        voll = context.case.voll if context.case.voll < np.inf else DEFAULT_VOLL

    def clear(case: Case, as_one: bool = True) -> Result:
        return clear_case(case, "auto" if extras is None else "central", extras, as_one=True)

    return Result(**vars(balance(result, uncertainty, clear, check_positive("voll", voll))))


def _has_shedding(view: StageView) -> pd.DataFrame:
    """Tell, by scenario and area, whether any load is shed."""
    n, shed = view.n, view.solved.real_time.shed
    least = _LEAST_SHED * np.abs(view.given("Load", "p_set").to_numpy()).max(initial=0)
    by_load = pd.DataFrame(least < view.cube(shed).max(axis=1).T, shed.columns)
    by_area = by_load.groupby(n.loads.bus.map(n.buses.area)[shed.columns].to_numpy()).any()
    return by_area.reindex(pd.Index(view.case.areas, name="area"), fill_value=False).T.astype(bool)


def _effective_size(probabilities: np.ndarray) -> float:
    """Return the effective sample size of weighted scenarios, 1 / Σ π²."""
    return float(1 / np.sum(probabilities**2))


def _upper_bound(share: float, probabilities: np.ndarray, confidence: float) -> float:
    """Return Clopper and Pearson's upper bound on a probability."""
    hits, misses = np.array([share, 1 - share]) * _effective_size(probabilities)
    return float(stats.beta.ppf(confidence, hits + 1, misses)) if misses > 1e-9 else 1.0


def _half_width(costs: np.ndarray, probabilities: np.ndarray, confidence: float) -> float:
    """Return the half-width of Student's interval for a weighted mean; inf for one scenario."""
    if (count := _effective_size(probabilities)) < 1 + 1e-9:
        return np.inf
    variance = np.sum((probabilities * (costs - probabilities @ costs)) ** 2) * count / (count - 1)
    return float(stats.t.ppf((1 + confidence) / 2, count - 1) * np.sqrt(variance))
