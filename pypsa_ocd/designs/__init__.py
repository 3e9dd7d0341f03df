"""Market designs that are a sequence of clearings: auction, redispatch and balancing.

`clearing.py` runs the steps. The design is also an option of the case, like an extension, so that
results are stored, settled, verified and reported with it.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from pypsa_ocd.data.options import Options
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions import extension_classes, read_options


def option_classes(module: str = "extension") -> list[Any]:
    """Return `extension_classes`, and then the design's class."""
    design = getattr(import_module(f"{__name__}.{module}"), f"Design{module.title()}")
    return [*extension_classes(module), design]


def read_all_options(keywords: Mapping[str, Any]) -> Options:
    """Return the options that some keywords of `clear` ask for, with the design."""
    return Options(tuple(kind() for kind in option_classes())).with_keywords(keywords)


def read_options_without_design(keywords: Mapping[str, Any], caller: str) -> Options:
    """Do the same for a `caller` that makes a single market."""
    if keywords.get("design") is not None:
        raise InputError(f"{caller} cannot take a design, which is several markets. Use clear().")
    return read_options({name: value for name, value in keywords.items() if name != "design"})
