"""The keyword `transmission_losses`, which takes PyPSA's values."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from pypsa_ocd.data.options import check_count, check_positive
from pypsa_ocd.errors import InputError, listed
from pypsa_ocd.extensions.settings import Settings

_DEFAULTS: dict[str, dict[str, Any]] = {
    "secants": {"atol": 1.0, "rtol": 0.1, "max_segments": 20},
    "tangents": {"segments": None},
}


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "transmission_losses", _read_losses(self.transmission_losses))


def _read_losses(given: Any) -> dict[str, Any] | None:
    """Return the mode with all its settings, or None for no losses."""
    if not isinstance(given, Mapping | Integral | np.bool_ | None):
        raise InputError(
            "transmission_losses must be True, a number of tangents, or a dict such as "
            f"{{'mode': 'tangents', 'segments': 3}}, not {given!r}."
        )
    if not given:
        return None
    if not isinstance(given, Mapping):
        given = (
            {} if isinstance(given, bool | np.bool_) else {"mode": "tangents", "segments": given}
        )
    if (mode := given.get("mode", "secants")) not in _DEFAULTS:
        raise InputError(f"The mode of transmission_losses is {listed(_DEFAULTS)}, not {mode!r}.")
    if odd := given.keys() - {"mode", *_DEFAULTS[mode]}:
        raise InputError(f"Losses by {mode} take {listed(_DEFAULTS[mode])}, not {listed(odd)}.")
    settings = _DEFAULTS[mode] | dict(given)
    if mode == "tangents":
        return {"mode": mode, "segments": check_count("segments", settings["segments"])}
    if not (isinstance(settings["rtol"], Real) and 0 <= float(settings["rtol"]) < np.inf):
        raise InputError(f"rtol must not be negative, but is {settings['rtol']!r}.")
    return {
        "mode": mode,
        "atol": check_positive("atol", settings["atol"]),
        "rtol": float(settings["rtol"]),
        "max_segments": check_count("max_segments", settings["max_segments"]),
    }
