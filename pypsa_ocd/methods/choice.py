"""Naming and running a method."""

from pypsa_ocd.errors import InputError
from pypsa_ocd.methods.central import Central, run_central
from pypsa_ocd.methods.newton import Admit, Newton, run_newton
from pypsa_ocd.methods.ocd import OCD, run_ocd
from pypsa_ocd.methods.run import Run

Method = Central | OCD | Newton
_BY_NAME: dict[str, type[Method]] = {"central": Central, "ocd": OCD, "newton": Newton}


def read_method(method: str | Method) -> Method | None:
    """Return a method's settings; None stands for "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in ("auto", *_BY_NAME):
        return None if method == "auto" else _BY_NAME[method]()
    raise InputError(
        f"method must be 'auto', 'central', 'ocd', 'newton' or an object such as OCD(), "
        f"not {method!r}."
    )


def name_of(method: Method) -> str:
    """Return the name that users know a method by."""
    return next(name for name, kind in _BY_NAME.items() if isinstance(method, kind))


def run_method(method: Method, run: Run, voll: float, admit: Admit) -> Run:
    """Run a method on the block that the areas have declared."""
    if isinstance(method, Central):
        return run_central(method, run)
    if isinstance(method, OCD):
        return run_ocd(method, run, voll)
    return run_newton(method, run, admit)
