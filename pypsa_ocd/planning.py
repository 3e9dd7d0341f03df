"""`optimize`: what `n.optimize()` does, by this package's solver."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import linopy
import pandas as pd
import pypsa

from pypsa_ocd.api import clear_case
from pypsa_ocd.data.advice import advise
from pypsa_ocd.data.bids import BIDDERS, bidders
from pypsa_ocd.data.case import WHOLE_SYSTEM, Case, ExtraFunctionality, Variant, prepare
from pypsa_ocd.data.checks import check_kind
from pypsa_ocd.data.components import COMMITTABLE, active
from pypsa_ocd.data.scenarios.scenarios import Scenarios
from pypsa_ocd.designs import read_all_options
from pypsa_ocd.engine.progress import follow
from pypsa_ocd.engine.running import Execution
from pypsa_ocd.errors import InfeasibleError, InputError, listed, warn
from pypsa_ocd.methods.run import Status
from pypsa_ocd.result import Result
from pypsa_ocd.results.in_place import write_into
from pypsa_ocd.results.summary import has_wide_gap, warn_about_gap

_INPUTS = ("areas", "snapshots", "voll", "electric_carriers")
_EXECUTION = ("record", "client", "timeout")
# Keywords of `n.optimize()` that only steer a solver, its logs, or the form of the same model.
_IGNORED = {
    *("model_kwargs", "solver_options", "log_to_console", "compute_infeasibilities"),
    *("meshed_thresholds", "cycle_basis_method"),
    *inspect.signature(linopy.Model.solve).parameters.keys() - {"self", "progress"},
}
_REFUSED = ("committable_big_m", "piecewise_options")  # they would change the model


def optimize(
    network: pypsa.Network,
    scenarios: Scenarios | pd.DataFrame | None = None,
    *,
    multi_investment_periods: bool = False,
    linearized_unit_commitment: bool | None = None,
    include_objective_constant: bool | None = True,
    assign_all_duals: bool = True,
    **keywords: Any,
) -> tuple[str, str]:
    """Solve a network in place, as `network.optimize()` does.

    It writes sizes, dispatch, prices, shadow prices, `objective` and `objective_constant`. The
    grid is one area, unless `areas` or a `design` is given.

    Parameters
    ----------
    network
        The network to solve. One with its own `set_scenarios` data gets each scenario's operation.
        Unless it has reserve bids, each scenario is then operated on its own, as in PyPSA.
    scenarios
        As in `clear`. The network gets the expected operation.
    multi_investment_periods, include_objective_constant
        As in PyPSA.
    linearized_unit_commitment
        Whether statuses may lie between 0 and 1. As in PyPSA, they are integer by default.
    assign_all_duals
        It has no effect, since all shadow prices are written.
    **keywords
        Those of `clear`, such as `snapshots`, `extra_functionality` and `transmission_losses`.
        PyPSA's keywords for its solver and its logs are ignored, with a warning.

    Returns
    -------
    status, condition
        ("ok", "optimal"), or ("ok", "suboptimal") if an integer commitment has a gap above 1 %.
        ("warning", "infeasible") leaves the network as it was. After any other "warning", it holds
        the best iterate.

    Examples
    --------
    >>> status, condition = optimize(network)
    >>> network.generators.p_nom_opt
    """
    check_kind(network)
    if multi_investment_periods and not network.has_periods:
        raise InputError("multi_investment_periods=True needs a network with investment_periods.")
    if network.has_periods and not multi_investment_periods:
        raise InputError("The network has investment_periods. Pass multi_investment_periods=True.")
    keywords = _without_pypsas(keywords)
    if "commitment" in keywords and linearized_unit_commitment is not None:
        raise InputError("Give commitment or linearized_unit_commitment, but not both.")
    if not linearized_unit_commitment and _has_committable(network):
        keywords.setdefault("commitment", "integer")
    if keywords.get("areas") is None and keywords.get("design") is None:
        keywords["areas"] = pd.Series(WHOLE_SYSTEM, network.buses.index.unique("name"))
    try:
        result = _clear(network, scenarios, keywords)
    except InfeasibleError as error:
        warn(str(error))
        return "warning", "infeasible"
    write_into(result, network, include_objective_constant is not False)
    return _status(result)


def _without_pypsas(keywords: Mapping[str, Any]) -> dict[str, Any]:
    for name in (name for name in _REFUSED if keywords.get(name) is not None):
        raise InputError(f"optimize() does not support {name}. Leave it out.")
    if ignored := [name for name in keywords if name in _IGNORED]:
        warn(f"optimize() uses its own solver, and ignores {listed(ignored)}. See method=.")
    return {name: value for name, value in keywords.items() if name not in {*_IGNORED, *_REFUSED}}


def _has_committable(n: pypsa.Network) -> bool:
    return any(active(n, component).committable.any() for component in COMMITTABLE)


def _clear(
    network: pypsa.Network, scenarios: Scenarios | pd.DataFrame | None, keywords: dict[str, Any]
) -> Result:
    method, extras = keywords.pop("method", "auto"), keywords.pop("extra_functionality", None)
    inputs, execution = (
        {name: keywords.pop(name) for name in names if name in keywords}
        for names in (_INPUTS, _EXECUTION)
    )
    if isinstance(extras, Mapping):
        extras = {area: _as_on(network, function) for area, function in extras.items()}
    with follow(keywords.pop("progress", None)) as progress:
        progress.phase("checking the inputs")
        case = prepare(network, scenarios, options=read_all_options(keywords), **inputs)
        if network.has_scenarios and not _has_market(case):
            case = _with_foresight(case, inputs.get("voll", math.inf))
        else:
            advise(case)
        result = clear_case(case, method, _as_on(network, extras), Execution(progress, **execution))
    warn_about_gap(result.gap)
    return result


def _has_market(case: Case) -> bool:
    has_bids = any(len(bidders(case.network, component)) for component in BIDDERS)
    return has_bids or case.options.keywords()["design"] is not None


def _with_foresight(case: Case, voll: float) -> Case:
    """Return PyPSA's own two-stage problem, whose first stage holds only the capacities."""
    if case.options.keywords()["commitment"] == "integer":
        raise InputError(
            "Integer commitment in each of a network's own scenarios is not supported. Pass "
            "linearized_unit_commitment=True, or add reserve bids to commit once for all."
        )
    return replace(case, variant=Variant(foresight=True), voll=float(voll))


def _as_on(network: pypsa.Network, function: Any) -> Any:
    """Let a user's function find `meta`, and own attributes such as `n.config`, on our copy."""
    if not callable(function):
        return function
    known = vars(pypsa.Network(ignore_standard_types=True))
    own = {key: value for key, value in vars(network).items() if key[0] != "_" and key not in known}
    return partial(_call_with_attributes, function, own | {"meta": network.meta})


def _call_with_attributes(
    function: ExtraFunctionality,
    attributes: Mapping[str, Any],
    n: pypsa.Network,
    snapshots: pd.Index,
) -> None:
    for name, value in attributes.items():
        setattr(n, name, value)
    function(n, snapshots)


def _status(result: Result) -> tuple[str, str]:
    """Return the status and the termination condition in linopy's words."""
    if result.converged:
        return "ok", "suboptimal" if has_wide_gap(result.gap) else "optimal"
    conditions = {
        Status.ITERATION_LIMIT: "iteration_limit",
        Status.TIME_LIMIT: "time_limit",
        Status.INTERRUPTED: "user_interrupt",
    }
    return "warning", conditions.get(Status(result.status), "other")
