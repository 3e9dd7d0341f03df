"""The keyword `commitment`."""

from dataclasses import dataclass
from typing import ClassVar

from pypsa_ocd.errors import InputError
from pypsa_ocd.extensions.settings import Settings

_KINDS = "linear", "integer"


@dataclass(frozen=True)
class CommitmentSettings(Settings):
    """Unit commitment."""

    commitment: str = "linear"

    flags: ClassVar = {
        "--commitment": {"choices": _KINDS, "help": "of committable units (default: linear)"}
    }

    def __post_init__(self) -> None:
        if self.commitment not in _KINDS:
            raise InputError(f"commitment must be 'linear' or 'integer', not {self.commitment!r}.")
