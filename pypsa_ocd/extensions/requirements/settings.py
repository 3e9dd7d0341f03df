"""The keyword `requirements`, and its flags."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class RequirementsSettings(Settings):
    """Reserve requirements."""

    requirements: tuple[Any, ...] = ()  # of `ReserveRequirement`

    flags: ClassVar = {
        f"--reserve-{way}": {
            "metavar": "MW|FILE",
            "help": f"the least {way}-reserve in each area: a number, or a table by area or by "
            "snapshot and area",
        }
        for way in ("up", "down")
    }
