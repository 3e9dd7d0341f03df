"""The keyword `security`, and its flags."""

from argparse import BooleanOptionalAction
from dataclasses import dataclass
from typing import Any, ClassVar

from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class SecuritySettings(Settings):
    """Security; each of these flags switches it on."""

    security: Any = None  # a `Security`

    flags: ClassVar = {
        "--security": {"action": "store_true", "help": "survive any one outage (N-1)"},
        "--outages": {
            "nargs": "+",
            "action": "extend",
            "metavar": "NAME",
            "help": "lines, or Transformer:NAME and Link:NAME (default: all that split no grid)",
        },
        "--corrective": {
            "action": BooleanOptionalAction,
            "help": "whether converters and phase shifters may act after one (default: yes)",
        },
        "--overload": {"type": float, "metavar": "FACTOR", "help": "on ratings (default: 1)"},
        "--penalty": {"type": float, "metavar": "COST", "help": "allow more, per MW and hour"},
    }
