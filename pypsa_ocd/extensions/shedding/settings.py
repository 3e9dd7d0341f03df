"""The keyword `day_ahead_shedding`."""

from dataclasses import dataclass
from typing import ClassVar

from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class SheddingSettings(Settings):
    """Load shedding in the day-ahead stage."""

    day_ahead_shedding: bool = False

    flags: ClassVar = {
        "--day-ahead-shedding": {
            "action": "store_true",
            "help": "let the schedule leave load unserved, at the cost of --voll",
        }
    }

    def __post_init__(self) -> None:
        if (given := self.day_ahead_shedding) not in (True, False, None):
            raise InputError(f"day_ahead_shedding must be True or False, not {given!r}.")
        object.__setattr__(self, "day_ahead_shedding", bool(given))
