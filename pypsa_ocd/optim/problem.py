"""What `solve` takes and returns: blocks of a two-stage QP, and the rows that couple them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_ocd.optim.backends import Termination
from pypsa_ocd.optim.programme import FlatProgramme, Programme, Solution
from pypsa_ocd.optim.scales import Scales
from pypsa_ocd.runtime.executor import Executor


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The `solution` of a similar block, with NaN for unknown values.

    The less similar it is, the larger the `barrier` parameter, as a share of a typical cost.
    """

    solution: Solution
    barrier: float


@dataclass(frozen=True, eq=False)
class Block:
    """A programme, and its terms in the coupling rows.

    `coupled` holds one column for each of the block's coupling rows, by (row, stage). `integer`
    lists first-stage columns, which only an external solver takes.
    """

    programme: Programme
    coupled: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
    integer: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    start: WarmStart | None = None

    def flat(self) -> FlatProgramme:
        """Return the deterministic equivalent, with its integer columns."""
        positions = self.programme.columns.positions(self.programme.scenarios)
        return replace(self.programme.flat(), integer=positions[self.integer, 0])

    def flat_positions(self, columns: np.ndarray) -> np.ndarray:
        """Turn columns by (row, stage) into flat positions by (first stage or scenario, row)."""
        positions = self.programme.columns.positions(self.programme.scenarios)
        return np.hstack([positions[columns[:, 0], :1], *(positions[c] for c in columns.T[1:])]).T


@dataclass(frozen=True, eq=False)
class Coupling:
    """Rows Σ x = 0 over the blocks' coupled columns, in the first stage and in each scenario.

    `rows` gives each block's rows by number. Each row's residual is divided by its `unit`.
    """

    rows: Mapping[str, np.ndarray]
    unit: np.ndarray
    scenarios: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of arrays by (first stage or scenario, row)."""
        return 1 + self.scenarios, len(self.unit)


@dataclass(frozen=True, eq=False)
class WorkSplit:
    """Lets the ranks share each block's work: by scenario, or else by period.

    `stagger` lines the blocks up from 0 to 1, at distances that follow their sizes. It offsets
    their periods, so that the ranks get equal work even where a period must be divided.
    """

    by_scenario: bool
    stagger: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of the blocks' costs, subject to their own rows and the coupling rows.

    `blocks` maps names to blocks. Or it is an executor, each of whose objects has a `block` and a
    method `receive` for its solution. By default, `scales` are measured on the blocks.
    """

    blocks: Mapping[str, Block] | Executor
    coupling: Coupling
    scales: Scales | None = None
    split: WorkSplit | None = None


@dataclass(frozen=True)
class SolutionRequest:
    """Asks for the `latest` iterate, or else for the best one so far."""

    latest: bool


@dataclass(frozen=True, eq=False)
class SolveResult:
    """How a solve ended, with the `cost` and the relative `error` of its best point.

    `was_feasible` says that a failed solve had met all constraints, and `bound` is the lower bound
    of an integer solve. `solutions` are those of the blocks that were given by name.
    """

    termination: Termination
    cost: float
    error: float
    was_feasible: bool
    message: str = ""
    bound: float = -np.inf
    solutions: Mapping[str, Solution] = field(default_factory=dict)
