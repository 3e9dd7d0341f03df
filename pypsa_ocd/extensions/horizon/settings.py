"""The keywords `horizon` and `overlap`."""

from dataclasses import dataclass
from typing import ClassVar

from pypsa_ocd.data.options import check_count
from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.settings import Settings


@dataclass(frozen=True)
class HorizonSettings(Settings):
    """A rolling horizon."""

    horizon: int | None = None
    overlap: int = 0

    flags: ClassVar = {
        "--horizon": {"type": int, "metavar": "N", "help": "clear in windows of N snapshots"},
        "--overlap": {"type": int, "metavar": "N", "help": "of which the last N only look ahead"},
    }

    def __post_init__(self) -> None:
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_count("horizon", self.horizon))
        object.__setattr__(self, "overlap", check_count("overlap", self.overlap or 0, least=0))
        if self.overlap >= (self.horizon or 1):
            raise InputError(f"overlap = {self.overlap} needs a horizon that is longer.")

    @property
    def window(self) -> tuple[int, int] | None:
        return (self.horizon, self.overlap) if self.horizon else None
