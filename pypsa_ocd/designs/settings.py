"""The keyword `design`, and its flags."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pypsa_ocd.extensions.settings import Settings

NAMES = ("ntc", "flow_based", "nodal_sequential")


@dataclass(frozen=True)
class DesignSettings(Settings):
    """Today's market, in place of the stochastic one."""

    design: Any = None  # a `Sequential`

    flags: ClassVar = {
        "--design": {
            "type": lambda text: text.lower().replace("-", "_"),
            "choices": NAMES,
            "help": "clear an auction of this kind, then redispatch, then balance",
        },
        "--zones": {"metavar": "COLUMN", "help": "its bidding zones (default: the areas)"},
        "--redispatch-cost": {
            "metavar": "COST|COLUMN",
            "help": "per MWh that a unit is moved, on top of its operating cost (default: 0)",
        },
    }
