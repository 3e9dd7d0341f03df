"""The options that shape a market, a folder each. `base.Extension` says what each may do."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from pypsa_ocd.data.options import Options

# The outermost loop comes first. A folder such as "risk" holds `settings.RiskSettings`, which the
# command line imports without NumPy, and its subclass `extension.RiskExtension`.
EXTENSIONS = (
    "horizon", "losses", "commitment", "shedding", "schedule", "security", "risk", "requirements",
)  # fmt: skip


def extension_classes(module: str = "extension") -> list[Any]:
    """Return each extension's class, or with "settings" only the declaration of its settings."""
    return [
        getattr(import_module(f"{__name__}.{name}.{module}"), name.title() + module.title())
        for name in EXTENSIONS
    ]


def read_options(keywords: Mapping[str, Any]) -> Options:
    """Return the options that some keywords of `clear` ask for."""
    return Options(tuple(kind() for kind in extension_classes())).with_keywords(keywords)
