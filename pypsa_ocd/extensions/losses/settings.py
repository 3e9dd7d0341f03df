"""The keyword `transmission_losses`, which takes PyPSA's values."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class LossesSettings(Settings):
    """Transmission losses."""

    transmission_losses: Any = None

    flags: ClassVar = {
        "--transmission-losses": {
            "type": int,
            "nargs": "?",
            "const": True,
            "metavar": "TANGENTS",
            "help": "count losses: by secants, or by so many tangents",
        }
    }
