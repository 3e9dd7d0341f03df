"""Clear energy and reserves under wind uncertainty on AC/DC grids, area by area."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pypsa_ocd import examples
    from pypsa_ocd.api import clear
    from pypsa_ocd.areas.partitioning import partition, separate_dc_grid
    from pypsa_ocd.data.bids import add_reserve_bids
    from pypsa_ocd.data.investment import fix_capacities
    from pypsa_ocd.data.scenarios.scenarios import Scenarios
    from pypsa_ocd.data.scenarios.uncertainty import schedule_at_expectation
    from pypsa_ocd.designs.sequential import NTC, FlowBased, Sequential
    from pypsa_ocd.errors import AreaLostError, ConvergenceWarning, InfeasibleError, InputError
    from pypsa_ocd.extensions.requirements.requirement import ReserveRequirement
    from pypsa_ocd.extensions.risk.settings import CVaR
    from pypsa_ocd.extensions.security.outages import Security
    from pypsa_ocd.federation import clear_areas, split
    from pypsa_ocd.io.network import read_network
    from pypsa_ocd.io.scenario_table import read_scenarios
    from pypsa_ocd.methods.central import Central
    from pypsa_ocd.methods.newton import Newton
    from pypsa_ocd.methods.ocd import OCD
    from pypsa_ocd.planning import optimize
    from pypsa_ocd.plugin import StochasticMarket
    from pypsa_ocd.result import Result, load
    from pypsa_ocd.studies.comparison import compare
    from pypsa_ocd.studies.difference import difference
    from pypsa_ocd.studies.evaluation import evaluate

__all__ = [
    "NTC",
    "OCD",
    "AreaLostError",
    "CVaR",
    "Central",
    "ConvergenceWarning",
    "FlowBased",
    "InfeasibleError",
    "InputError",
    "Newton",
    "ReserveRequirement",
    "Result",
    "Scenarios",
    "Security",
    "Sequential",
    "StochasticMarket",
    "add_reserve_bids",
    "clear",
    "clear_areas",
    "compare",
    "difference",
    "evaluate",
    "examples",
    "fix_capacities",
    "load",
    "optimize",
    "partition",
    "read_network",
    "read_scenarios",
    "schedule_at_expectation",
    "separate_dc_grid",
    "split",
]

# Names are imported on first use: PyPSA takes seconds, and `pypsa-ocd --help` should not.
_MODULES = {
    "areas.partitioning": ("partition", "separate_dc_grid"),
    "api": ("clear",),
    "errors": ("AreaLostError", "ConvergenceWarning", "InfeasibleError", "InputError"),
    "federation": ("clear_areas", "split"),
    "data.bids": ("add_reserve_bids",),
    "data.investment": ("fix_capacities",),
    "designs.sequential": ("NTC", "FlowBased", "Sequential"),
    "io.network": ("read_network",),
    "io.scenario_table": ("read_scenarios",),
    "extensions.requirements.requirement": ("ReserveRequirement",),
    "extensions.risk.settings": ("CVaR",),
    "data.scenarios.scenarios": ("Scenarios",),
    "data.scenarios.uncertainty": ("schedule_at_expectation",),
    "extensions.security.outages": ("Security",),
    "planning": ("optimize",),
    "plugin": ("StochasticMarket",),
    "methods.central": ("Central",),
    "methods.newton": ("Newton",),
    "methods.ocd": ("OCD",),
    "result": ("Result", "load"),
    "studies.comparison": ("compare",),
    "studies.difference": ("difference",),
    "studies.evaluation": ("evaluate",),
}


def __getattr__(name: str) -> Any:
    if name == "examples":
        return import_module("pypsa_ocd.examples")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"pypsa_ocd.{module}"), name)
    raise AttributeError(f"module 'pypsa_ocd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
