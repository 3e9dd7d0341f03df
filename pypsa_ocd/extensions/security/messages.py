"""What areas and the exchange tell each other about security.

Branches inside an area are known to others only by number. Outages and controls are numbered
across all areas. A *source* is what an outage or a control does to the grid: a transfer between a
Link's ends, or a potential in series with a branch. A *state* is a stage in a snapshot.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

TOLERANCE = 1e-7  # of a typical power; a limit that is exceeded by less holds
NOTHING = 1e-10  # a smaller sensitivity is rounding
NO_LIMIT = 1e12  # the margin of a limit that does not exist


VIOLATIONS_SHOWN = 3  # in an error


class LimitKind(IntEnum):
    """What a limit holds."""

    RATING = 0  # the flow of a branch with a flow law; only this one can be exceeded at a penalty
    TRANSFER = 1
    SHIFT = 2
    ANGLE = 3
    VOLTAGE = 4


@dataclass(frozen=True, eq=False)
class WardEquivalent:
    """From an area: its grid as seen from its terminals.

    Those are the `ends` of its ties, and then one bus of each grid that has no tie. `groups` says
    which hang together: by flow laws, and by those and controllable Links. `ward` holds the
    susceptances between them, and `volts` a typical resistance where a DC voltage has limits.
    """

    ends: tuple[str, ...]
    groups: np.ndarray
    ward: np.ndarray
    volts: np.ndarray


@dataclass(frozen=True, eq=False)
class OuterConnectivity:
    """To an area: which of its terminals hang together through the other areas."""

    groups: np.ndarray


@dataclass(frozen=True, eq=False)
class TerminalInjections:
    """From an area: its sources as `injections` at its terminals; outages first, then controls."""

    injections: np.ndarray
    controls: np.ndarray  # their numbers in the area's legend


@dataclass(frozen=True, eq=False)
class TerminalPotentials:
    """To an area: the `potentials` at its terminals, for every source of every area.

    There are so many `outages`, and then the `controls`, given as (area's place, number). The
    area's own start at `first`. `imbalance` holds what its outages, and then all controls, add to
    each grid.
    """

    areas: tuple[str, ...]
    potentials: np.ndarray
    outages: int
    controls: np.ndarray
    first: tuple[int, int]
    imbalance: np.ndarray


@dataclass(frozen=True, eq=False)
class MonitoredLimits:
    """One-sided limits: their numbers, kinds, and how much of its margin each control takes."""

    number: np.ndarray
    kind: np.ndarray
    by_control: np.ndarray


@dataclass(frozen=True, eq=False)
class ContingencyPairs:
    """Limits that must hold after outages, and how much of the margin each outage takes."""

    limit: np.ndarray
    outage: np.ndarray
    by_outage: np.ndarray


@dataclass(frozen=True)
class LargestMargin:
    """To an area: a margin beyond so many MW is as good as none."""

    most: float


@dataclass(frozen=True, eq=False)
class InitialLimits:
    """From an area: its controls' `limits`, and its outages that split or unbalance a grid."""

    limits: MonitoredLimits
    urgent: np.ndarray


@dataclass(frozen=True)
class ScreeningTolerance:
    """To an area: the MW that count, and whether a method is `running`, or else has ended."""

    tolerance: float
    running: bool


@dataclass(frozen=True, eq=False)
class OutageFlows:
    """The size of each outage's source by state, and the controls' `moves` after some of them."""

    lost: np.ndarray
    moved: np.ndarray
    moves: np.ndarray


@dataclass(frozen=True, eq=False)
class ScreeningRequest:
    """To an area: all areas' amounts, its `held` pairs, and the `most` to claim for one limit.

    `free` marks the controls that lack a limit.
    """

    amounts: OutageFlows
    held: ContingencyPairs
    most: int
    free: np.ndarray
    tolerance: float


@dataclass(frozen=True, eq=False)
class ViolatedPairs:
    """From an area: new `pairs` that are broken or nearly so, their `limits`, and the `worst` MW.

    `tight` marks the held pairs that are still near their limit.
    """

    pairs: ContingencyPairs
    limits: MonitoredLimits
    worst: float
    tight: np.ndarray


@dataclass(frozen=True, eq=False)
class AssignedPairs:
    """To an area: its `outages` to enforce, their `pairs`, and its controls' `standing` limits.

    Each of the `wires` passes a limit's margin between two areas, as (limit, area, area).
    """

    outages: np.ndarray
    pairs: ContingencyPairs
    limits: MonitoredLimits
    standing: np.ndarray
    wires: np.ndarray


@dataclass(frozen=True)
class MoveCharge:
    """From an area: the part of its `cost` that only breaks ties among moves after outages."""

    cost: float


@dataclass(frozen=True)
class PostOutageViolation:
    """From an area: an `outage` that breaks a `limit`, or with -1 leaves a grid unbalanced."""

    stage: int
    when: str
    outage: str
    limit: int
    amount: float


@dataclass(frozen=True)
class LimitQuery:
    """To an area: the `limit` to spell, and by how much it is broken."""

    limit: int
    amount: float


@dataclass(frozen=True)
class LimitDescription:
    """From an area: what is broken, in words, and whether a penalty would lift that."""

    what: str
    is_rating: bool
