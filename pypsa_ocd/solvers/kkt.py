"""One area's Newton system, reduced to its border.

    [ H  Aᵀ ] [dx]   [r_x]   [Bᵀ dλ]
    [ A  −δ ] [dy] = [r_y] − [  0  ]

With the linking variables held (the day-ahead ones that real-time rows use), each stage stands
alone. So the border response S = B K⁻¹ Bᵀ is one block per stage plus a low-rank term U Uᵀ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pypsa_ocd.solvers.dense import cholesky
from pypsa_ocd.solvers.ldl import PartialLdl
from pypsa_ocd.solvers.programme import Entries, Programme


@dataclass(frozen=True, eq=False)
class _Stage:
    """The day-ahead stage, or all scenarios: its flat positions by (node, scenario)."""

    columns: np.ndarray
    rows: np.ndarray
    ldl: PartialLdl


def linking_columns(programme: Programme) -> np.ndarray:
    """Return the day-ahead variables on which scenarios depend, unless they are fixed."""
    columns, entries = programme.columns, programme.entries
    linking = np.zeros(len(columns), bool)
    linking[entries.column[programme.rows.real_time[entries.row]]] = True
    return np.flatnonzero(linking & ~columns.real_time & _movable(programme))


class AreaKkt:
    """Solves the system of a programme whose rows are equations, in two passes.

    `border` holds the variables that B selects, by (quantity, stage). Arrays over the border are
    by (stage or scenario, quantity), the day-ahead stage first.
    """

    def __init__(self, programme: Programme, border: np.ndarray) -> None:
        linking = linking_columns(programme)
        self._linking = programme.columns.positions(programme.scenarios)[linking, 0]
        self._stages = [
            _stage(programme, real_time, linking, border[:, int(real_time)])
            for real_time in (False, True)[: border.shape[1]]
        ]
        self._root = self._low_rank = self._pending_linking = np.zeros(0)
        self._pending: list[np.ndarray] = []

    def factorise(
        self, hessian: np.ndarray, primal_floor: np.ndarray, dual_floor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Factorise for H's diagonal, which includes `primal_floor`, and δ = `dual_floor`.

        Returns the lower triangles of S's blocks, and U by (stage, quantity, rank).
        """
        rank = len(self._linking)
        linked, rows = np.diag(hessian[self._linking]), []
        for stage in self._stages:
            negative = -dual_floor[stage.rows]
            summed, separate = stage.ldl.factorise(
                np.vstack([hessian[stage.columns], negative]),
                np.vstack([primal_floor[stage.columns], negative]),
            )
            linked += summed
            rows.append(separate.transpose(2, 0, 1))
        border = np.concatenate(rows)
        count, size = border.shape[:2]
        self._root = cholesky(linked)
        coupling = border[..., :rank].reshape(count * size, rank)
        self._low_rank = solve_triangular(self._root, coupling.T, lower=True, check_finite=False).T
        return -np.tril(border[..., rank:]), self._low_rank.reshape(count, size, rank)

    def reduce(self, r_x: np.ndarray, r_y: np.ndarray) -> np.ndarray:
        """Return B K⁻¹ r: how the border values would move if prices stayed."""
        rank = len(self._linking)
        linked, moves, self._pending = r_x[self._linking], [], []
        for stage in self._stages:
            x = stage.ldl.forward(np.vstack([r_x[stage.columns], r_y[stage.rows]]))
            outer = x[len(stage.columns) + len(stage.rows) :]
            linked += outer[:rank].sum(axis=1)
            moves.append(-outer[rank:].T)
            self._pending.append(x)
        self._pending_linking = solve_triangular(self._root, linked, lower=True, check_finite=False)
        move = np.concatenate(moves)
        return move + (self._low_rank @ self._pending_linking).reshape(move.shape)

    def expand(self, price_step: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> None:
        """Add to `dx` and `dy` the solution for the last `reduce`, given dλ."""
        rank, first = len(self._linking), 0
        pushed = self._pending_linking - price_step.ravel() @ self._low_rank
        linked = solve_triangular(self._root, pushed, trans="T", lower=True, check_finite=False)
        dx[self._linking] += linked
        for stage, x in zip(self._stages, self._pending, strict=True):
            outer = x[len(stage.columns) + len(stage.rows) :]
            outer[:rank] = linked[:, None]
            outer[rank:] = price_step[first : first + x.shape[1]].T
            first += x.shape[1]
            solution = stage.ldl.backward(x)
            dx[stage.columns] += solution[: len(stage.columns)]
            dy[stage.rows] += solution[len(stage.columns) :]


def _movable(programme: Programme) -> np.ndarray:
    return (programme.columns.lower != programme.columns.upper).any(axis=1)


def _stage(
    programme: Programme, real_time: bool, linking: np.ndarray, border: np.ndarray
) -> _Stage:
    own = (programme.columns.real_time == real_time) & _movable(programme)
    own[linking] = False
    columns, rows = np.flatnonzero(own), np.flatnonzero(programme.rows.real_time == real_time)
    inner, batch = len(columns) + len(rows), programme.scenarios if real_time else 1
    column_node, row_node = np.full(len(own), -1), np.full(len(programme.rows), -1)
    column_node[columns] = np.arange(len(columns))
    column_node[linking] = inner + np.arange(len(linking))
    row_node[rows] = np.arange(len(columns), inner)
    given = programme.entries
    entries = Entries(row_node[given.row], column_node[given.column], given.value[:, :batch])
    selecting = inner + len(linking) + np.arange(len(border))
    entries += Entries(selecting, column_node[border], np.ones((len(border), 1)))
    entries = entries[(entries.row >= 0) & (entries.column >= 0)]
    return _Stage(
        programme.columns.positions(programme.scenarios)[columns, :batch],
        programme.rows.positions(programme.scenarios)[rows, :batch],
        PartialLdl(entries, inner, len(linking), len(border), batch),
    )
