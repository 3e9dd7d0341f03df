"""What is measured. asv starts a process per figure, so this imports nothing heavy."""

from dataclasses import dataclass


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
    """A whole `clear()` call, and the `method` that its result names."""

    seconds: float
    mebibytes: float
    iterations: int
    bytes: int
    cost: float
    buses: int
    method: str


DAYS = {
    "rts-gmlc": Size("rts-gmlc", 20, snapshots=24),
    "scigrid-de": Size("scigrid-de", 10, areas=4, snapshots=24),
    "europe-256": Size("europe-256", 10, snapshots=24),
    "europe": Size("europe", 10, snapshots=24),
}
