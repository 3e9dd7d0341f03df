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
    """A whole `clear()` call; `solver_seconds` is what Clarabel's bare solves took within it."""

    seconds: float
    solver_seconds: float
    mebibytes: float
    iterations: int
    bytes: int
    cost: float
    buses: int
