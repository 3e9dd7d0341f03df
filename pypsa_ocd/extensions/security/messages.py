"""The messages between the areas and the `ContingencyCoordinator`, and the terms that they use.

source
    Models an outage or a corrective action in the intact grid, by the compensation theorem: a
    transfer between a Link's ends, or a potential in series with a branch.
control
    What may change after an outage: a Link's flow, a phase shift, or a DC grid's voltage level.
limit, margin
    One bound of a monitored element, and the element's distance from it before the outage.
pair
    A limit and an outage after which it must hold: one N-1 constraint.
critical
    An outage is critical in a snapshot if no corrective action keeps its pairs well within their
    limits. A run enforces only those.
state
    One snapshot of the day-ahead stage or of a scenario.

Outages, controls and limits are numbered across all areas, so no inner name leaves an area.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

TOLERANCE = 1e-7  # of a typical power; a smaller violation does not count
NEGLIGIBLE = 1e-10  # a smaller sensitivity is rounding error
NO_LIMIT = 1e12  # stands for an infinite margin
VIOLATIONS_SHOWN = 3  # in an error


class LimitKind(IntEnum):
    """The quantity that a limit bounds."""

    RATING = 0  # the flow of a branch with a flow law; only this one can be exceeded at a penalty
    TRANSFER = 1  # the flow of a controllable Link
    SHIFT = 2
    ANGLE = 3
    VOLTAGE = 4


@dataclass(frozen=True, eq=False)
class WardEquivalent:
    """From an area: the susceptance matrix `ward` of its grid, reduced to its terminals.

    Those are the `ends` of its ties, and then one bus of each island without a tie, and any that
    cannot be eliminated. `groups` labels their islands, without and with controllable Links.
    `volts` is from `AreaGrid.voltage_units`.
    """

    ends: tuple[str, ...]
    groups: np.ndarray
    ward: np.ndarray
    volts: np.ndarray


@dataclass(frozen=True, eq=False)
class OuterConnectivity:
    """To an area: which of its terminals are connected through the other areas."""

    groups: np.ndarray


@dataclass(frozen=True)
class TableSize:
    """From an area: how many monitored `elements`, `outages` and `controls` it has."""

    elements: int
    outages: int
    controls: int


@dataclass(frozen=True, eq=False)
class TerminalInjections:
    """From an area: its sources as `injections` at its terminals; outages first, then controls."""

    injections: np.ndarray
    controls: np.ndarray  # their numbers among the area's monitored elements


@dataclass(frozen=True, eq=False)
class TerminalPotentials:
    """To an area: the `potentials` at its terminals, per unit of each source of each area."""

    areas: tuple[str, ...]
    potentials: np.ndarray
    outages: int  # their count; the sources are all outages, and then all controls
    controls: np.ndarray  # each as (index of its area, number of its monitored element)
    first: tuple[int, int]  # the numbers of this area's first outage and first control
    imbalance: np.ndarray  # what its outages, and then all controls, inject into each island


@dataclass(frozen=True, eq=False)
class MonitoredLimits:
    """Limits, and how much of its margin one unit of each control uses (a PTDF, for a Link)."""

    number: np.ndarray
    kind: np.ndarray
    by_control: np.ndarray


@dataclass(frozen=True, eq=False)
class ContingencyPairs:
    """Pairs, and how much of the limit's margin one unit of the outage's source uses."""

    limit: np.ndarray
    outage: np.ndarray
    by_outage: np.ndarray


@dataclass(frozen=True)
class LargestMargin:
    """To an area: a control's limit beyond `most` MW is left out until it is violated."""

    most: float


@dataclass(frozen=True, eq=False)
class ConstantRanges:
    """Controls whose `upper` and `lower` limit lie the same `width` apart in all states.

    The lower margin follows from the upper one, so only that is shared.
    """

    upper: np.ndarray
    lower: np.ndarray
    width: np.ndarray


@dataclass(frozen=True, eq=False)
class InitialLimits:
    """From an area: its controls' `limits`, and its `unbalancing` outages, which part a grid."""

    limits: MonitoredLimits
    ranges: ConstantRanges
    unbalancing: np.ndarray


@dataclass(frozen=True, eq=False)
class OutageFlows:
    """From an area: the sizes of the sources after its outages."""

    lost: np.ndarray  # of the outage's own source, by (outage, state)
    moved: np.ndarray  # the outages that corrective actions follow
    moves: np.ndarray  # those actions, by (moved outage, control, state)
    missed: np.ndarray  # by area: the most MW by which they miss what the run did not enforce


@dataclass(frozen=True, eq=False)
class ScreeningRequest:
    """To an area: check its limits after the outages of all areas."""

    amounts: OutageFlows
    held: ContingencyPairs  # those of its limits that are known already
    most: int  # new pairs per limit, or in a check of actions per outage
    free: np.ndarray  # marks the controls that are unbounded in some direction
    tolerance: float


@dataclass(frozen=True, eq=False)
class ViolatedPairs:
    """From an area: new `pairs` that are violated or nearly so, and their `limits`."""

    pairs: ContingencyPairs
    limits: MonitoredLimits
    worst: float  # the largest violation, in MW
    tight: np.ndarray  # marks the held pairs that are still near their limit


@dataclass(frozen=True, eq=False)
class OutagePairs:
    """Some of an area's `outages`, with their `pairs`."""

    outages: np.ndarray
    pairs: ContingencyPairs
    limits: MonitoredLimits
    control_limits: np.ndarray  # the limits of all controls, which hold after every outage
    ranges: ConstantRanges


@dataclass(frozen=True, eq=False)
class AssignedPairs(OutagePairs):
    """To an area: what the next run enforces. Each mask is by (outage or route, snapshot)."""

    is_enforced: np.ndarray
    routes: np.ndarray  # the margins that two areas share, as (limit, area, area)
    is_shared: np.ndarray


@dataclass(frozen=True, eq=False)
class CriticalOutages:
    """From an area: some `outages`, and a mask by (outage, snapshot) of where each is critical."""

    outages: np.ndarray
    is_critical: np.ndarray


@dataclass(frozen=True)
class ReviewStatus:
    """From an area: whether the solution that it holds `is_screened`."""

    is_screened: bool


@dataclass(frozen=True, eq=False)
class MarginRequest:
    """To an area: those of its `limits` whose margins are needed to find the actions."""

    limits: np.ndarray


@dataclass(frozen=True, eq=False)
class LimitMargins:
    """Limits by `number`, their `margins` by (limit, state), and how many MW count as `near`."""

    number: np.ndarray
    margins: np.ndarray
    near: np.ndarray


@dataclass(frozen=True, eq=False)
class ActionRequest:
    """To an area: find the best actions under the `assigned` pairs, within these `margins`."""

    assigned: OutagePairs
    margins: LimitMargins


@dataclass(frozen=True)
class MoveCharge:
    """From an area: the part of its `cost` that only discourages needless corrective actions."""

    cost: float


@dataclass(frozen=True)
class PostOutageViolation:
    """From an area: an `outage` violates a `limit` by `amount` MW. Limit -1 is a power balance."""

    stage: int
    when: str
    outage: str
    limit: int
    amount: float


@dataclass(frozen=True)
class LimitQuery:
    """To an area: describe one of its limits, which is violated by `amount` MW."""

    limit: int
    amount: float


@dataclass(frozen=True)
class LimitDescription:
    """From an area: the violation in words, and whether a penalty would permit it."""

    what: str
    is_rating: bool
