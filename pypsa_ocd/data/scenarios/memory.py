"""Refusing work on scenarios before it starts, if it would not fit in memory."""

from pypsa_ocd.errors import InputError
from pypsa_ocd.runtime.memory import available_bytes, gibibytes

# Bytes at the peak, with the copies that checking and stratifying make: of a value, of a row's
# labels, and of the distance between two scenarios.
_VALUE, _ROW, _DISTANCE = 32, 100, 36


def check_draws_fit(count: int, snapshots: int, generators: int) -> None:
    """Refuse to draw more scenarios than the free memory holds."""
    each, free = snapshots * (_ROW + _VALUE * generators), available_bytes()
    if count * each > free:
        raise InputError(
            f"{count:,} draws of {generators:,} generators in {snapshots:,} snapshots are too "
            f"large for memory: they need about {gibibytes(count * each)}, and {gibibytes(free)} "
            f"are free, which hold {free // each:,}. Draw fewer (n=, --draw), or for fewer "
            "snapshots (--snapshots) or generators (generators=, --generators)."
        )


def check_distances_fit(count: int) -> None:
    """Refuse to reduce more scenarios than the free memory holds the distances of."""
    if (needed := _DISTANCE * count**2) > (free := available_bytes()):
        raise InputError(
            f"{count:,} scenarios are too many to reduce: their distances need about "
            f"{gibibytes(needed)} of memory, and {gibibytes(free)} are free. Start from at most "
            f"{int((free / _DISTANCE) ** 0.5):,}, or use stratify()."
        )
