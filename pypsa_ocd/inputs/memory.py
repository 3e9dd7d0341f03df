"""How large a market is, known before it is built, and whether it fits in memory."""

from contextlib import suppress
from pathlib import Path

import psutil
import pypsa

from pypsa_ocd.errors import InputError
from pypsa_ocd.inputs.networks import ASSETS, STORAGE

# Per variable: the model with a solver's factors, and the tables of the result. docs/limits.md
# has the measurement.
_SOLVING_BYTES, _RESULT_BYTES = 2500, 50
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the memory that this process may still take."""
    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such container, or one without a limit
            left = int(Path(path).read_text()) - psutil.Process().memory_info().rss
            available = min(available, left)
    return available


def gibibytes(size: float) -> str:
    """Spell a number of bytes."""
    return f"{size / 2**30:,.1f} GiB"


def variables_per_snapshot(n: pypsa.Network) -> int:
    """Estimate the variables of one stage in one snapshot."""
    counts = (len(n.c[c].static) * (3 if c in STORAGE else 1) for c in (*ASSETS, "Bus"))
    return sum(counts)


def check_memory(n: pypsa.Network, snapshots: int, scenarios: int, coupled: bool) -> None:
    """Refuse a market that would not fit."""
    per_snapshot = variables_per_snapshot(n) * (scenarios + 1)
    together = per_snapshot * (snapshots if coupled else 1)
    needed = together * _SOLVING_BYTES + per_snapshot * snapshots * _RESULT_BYTES
    if needed > available_bytes():
        why = " Storage, ramps or other limits couple the snapshots." if coupled else ""
        raise InputError(
            f"The market is too large for memory: {snapshots:,} snapshots and {scenarios:,} "
            f"scenarios make about {per_snapshot * snapshots:,} variables, which need about "
            f"{gibibytes(needed)}; {gibibytes(available_bytes())} are free.{why} Reduce the "
            "scenarios (Scenarios.reduce) or the snapshots (snapshots=), or cluster the grid."
        )
