"""The choice of the schedule has no keyword."""

from dataclasses import dataclass

from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class ScheduleSettings(Settings):
    """It is part of every clearing."""

    @property
    def is_on(self) -> bool:
        return True
