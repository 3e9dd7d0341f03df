"""The ways to clear. Each is a `run.Method`, and knows no PyPSA component and no extension."""

from importlib import import_module
from typing import Any

from pypsa_ocd.errors import InputError

# Each method's class, by the name of the method and of its module. They are imported on first
# use, so that the command line can list them at once.
METHODS = {"central": "Central", "ocd": "OCD", "newton": "Newton"}


def method_class(name: str) -> Any:
    """Return the class of a method that is listed."""
    return getattr(import_module(f"{__name__}.{name}"), METHODS[name])


def method_name(method: object) -> str:
    """Return the name of a method object such as `OCD()`, or raise if it is no method."""
    for name in METHODS:
        if isinstance(method, method_class(name)):
            return name
    raise InputError(
        f"method must be {', '.join(map(repr, ['auto', *METHODS]))} or an object such as OCD(), "
        f"not {method!r}."
    )


def read_method(method: Any) -> Any:
    """Return the method object for a name or an object; None for "auto"."""
    if isinstance(method, str) and method in ("auto", *METHODS):
        return None if method == "auto" else method_class(method)()
    method_name(method)
    return method
