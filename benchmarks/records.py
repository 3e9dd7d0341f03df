"""What is measured. asv starts a process per figure, so this imports nothing heavy."""

from dataclasses import dataclass
from math import nan


@dataclass(frozen=True)
class Size:
    """A market to measure; without `areas`, one of the paper's cases keeps its own."""

    grid: str = "HVDC"
    scenarios: int = 100
    areas: int | None = None
    snapshots: int = 1
    storage: bool = False
    quadratic: bool = True


@dataclass(frozen=True)
class Measured:
    """A whole `clear()` call, and the `method` that its result names.

    One that was stopped has only its `seconds`.
    """

    seconds: float
    mebibytes: float = nan
    iterations: int = 0
    bytes: int = 0
    cost: float = nan
    buses: int = 0
    method: str = "stopped"


DAYS = {
    "rts-gmlc": Size("rts-gmlc", 20, snapshots=24),
    "scigrid-de": Size("scigrid-de", 10, areas=4, snapshots=24),
    "europe-256": Size("europe-256", 10, snapshots=24),
    "europe": Size("europe", 10, snapshots=24),
}
DAY_PEERS = ("hipo", "faer", "qdldl")
