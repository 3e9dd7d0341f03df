"""Naming, choosing and running a method."""

import numpy as np

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.memory import available_bytes, gibibytes
from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.central import Central, run_central
from pypsa_ocd.methods.newton import Newton, run_newton
from pypsa_ocd.methods.ocd import OCD, run_ocd
from pypsa_ocd.methods.run import Observer, Run
from pypsa_ocd.methods.team import Team

Method = Central | OCD | Newton
_BY_NAME: dict[str, type[Method]] = {"central": Central, "ocd": OCD, "newton": Newton}
# A Newton step may take this much dense arithmetic, outright or per variable of the market,
# before a few hundred rounds of `ocd` become the faster way.
_OPERATIONS, _OPERATIONS_PER_VARIABLE = 1e11, 1e7


def read_method(method: str | Method, areas: int) -> Method | None:
    """Return a method's settings; None stands for "auto" among several areas."""
    if isinstance(method, Method):
        return method
    if method == "auto":
        return Central() if areas == 1 else None
    if isinstance(method, str) and method in _BY_NAME:
        return _BY_NAME[method]()
    raise InputError(
        f"method must be 'auto', 'central', 'ocd', 'newton' or an object such as OCD(), "
        f"not {method!r}."
    )


def run_method(method: Method, team: Team, border: Border, observe: Observer, voll: float) -> Run:
    """Run a method on the block that the areas have declared."""
    if isinstance(method, Central):
        return run_central(method, team, border, observe)
    if isinstance(method, OCD):
        return run_ocd(method, team, border, observe, voll)
    if reason := newton_misfit(border):
        raise InputError(f"{reason}. Use method='ocd', or fewer snapshots, scenarios or ties.")
    return run_newton(method, team, border, observe)


def newton_misfit(border: Border, variables: float = np.inf) -> str | None:
    """Say why the border system does not fit, from its dimensions and before it is built."""
    stages, size = map(float, border.total.shape)
    linking = np.array([own.linking for own in border.declarations.values()], float)
    rank = linking.sum()
    core = min(rank, stages * size)
    needed = 8 * (6 * stages * size * (size + rank) + 2 * core**2 + 3 * np.sum(linking**2))
    operations = (
        3 * stages * size**3 + stages * size * rank * core + stages * np.sum(linking**3) / 3
    )
    described = f"The border system of 'newton' ({size:.0f} quantities, rank {rank:.0f})"
    if needed > available_bytes() / 2:
        return f"{described} would need {gibibytes(needed)}, more than half of the free memory"
    if operations > max(_OPERATIONS, _OPERATIONS_PER_VARIABLE * variables):
        return f"{described} would take {operations:.0e} operations a step"
    return None
