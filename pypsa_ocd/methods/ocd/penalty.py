"""The matrix K of an area's proximal term, adapted to how its border values and prices change.

The splitting converges fastest where K is the curvature of the area's cost in its border values.
Neighbouring ties' flows and potentials move together, so that curvature is far from diagonal. No
area is asked for it. K shrinks in directions where values moved and prices did not, and grows in
the opposite case: ADMM's residual balancing, for a matrix.

K has one block for each stage and each group of one snapshot's quantities.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pypsa_ocd.methods.border import BorderQuantity

_LARGEST_GROUP = 100  # quantities; a block takes about as many rounds to learn
_RANGE = 1e-3, 1e5  # of K's eigenvalues, in typical prices per typical power
_EXPONENT, _MAX_FACTOR = 0.6, 6.0  # an update applies this power of G, clipped to this factor
_PRIOR = 0.02  # the weight of the present K, where one observed move weighs 1
_POOLED = 0.3  # the weight of the mean over all stages, which steadies the estimate


class PenaltyMatrix:
    """Works on arrays whose last axes are (stage, quantity), and in which all entries weigh alike.

    `groups` lists quantities by (group, member), padded with -1. `blocks` are by (stage, group).
    """

    def __init__(self, quantities: Sequence[BorderQuantity], stages: int, size: float) -> None:
        self.groups = group_by_snapshot(quantities)
        count, members = self.groups.shape
        self._set(np.broadcast_to(size * np.eye(members), (stages, count, members, members)))

    def scale(self, factor: np.ndarray | float) -> None:
        """Multiply K by a number, or each block by its own."""
        self._set(factor * self.blocks)

    def set_diagonal(self, values: np.ndarray) -> None:
        """Make K a diagonal matrix."""
        self._set(self.by_group(values)[..., None] * np.eye(self.groups.shape[1]))

    def root(self, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Multiply by the square root of K, or by its inverse."""
        return self.times(self._roots[inverse], values)

    def times(self, blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Multiply by a matrix whose `blocks` are laid out like K's."""
        found = np.empty((*values.shape[:-1], values.shape[-1] + 1))
        found[..., self.groups] = (blocks @ self.by_group(values)[..., None])[..., 0]
        return found[..., :-1]

    def inverse(self) -> np.ndarray:
        """Return the blocks of K⁻¹."""
        return self._roots[True] @ self._roots[True]

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Lay the last axis out by (group, member)."""
        return np.where(self.groups >= 0, values[..., self.groups], 0.0)

    def learn(self, moves: np.ndarray, floor: np.ndarray, noise: np.ndarray, rate: float) -> None:
        """Update K from recent moves of the values times √K, and of the prices times √K⁻¹.

        `moves` is by (values or prices, round). With Y and U as their second moments, the G that
        balances them solves G Y G = U, and K moves towards √K G √K at a `rate` of at most 1.

        Each group's move is normalised, unless its square is below `floor`. Each value and price
        has the variance `noise` too, so K grows no more extreme than the solvers' accuracy bears.
        """
        moves = self.by_group(moves)
        shares = 1 / (np.square(moves).sum(axis=(0, -1)) + floor + noise)
        moments = np.einsum("rsg,krsgi,krsgj->ksgij", shares, moves, moves)
        noise_share = (noise * shares.sum(axis=0))[..., None, None]
        moments += noise_share * np.array([self.blocks, self.inverse()])
        moments += _POOLED * moments.mean(axis=1, keepdims=True)
        of_values, of_prices = moments + _PRIOR * np.eye(moves.shape[-1])
        root, inverse = _roots(of_values)
        balance = inverse @ _apply(np.sqrt, root @ of_prices @ root) @ inverse
        power, most = _EXPONENT * rate, _MAX_FACTOR**rate
        change = _apply(lambda eigenvalues: (eigenvalues**power).clip(1 / most, most), balance)
        self._set(self._roots[False] @ change @ self._roots[False])

    def _set(self, blocks: np.ndarray) -> None:
        exists = self.groups >= 0
        is_real = exists[:, :, None] & exists[:, None, :]
        blocks = np.where(is_real, blocks, np.eye(exists.shape[1]))
        self.blocks = _apply(lambda eigenvalues: eigenvalues.clip(*_RANGE), blocks)
        self._roots = _roots(self.blocks)


def _apply(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """Apply a function to the eigenvalues of positive definite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def _roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = _apply(np.sqrt, matrices)
    return root, np.linalg.inv(root)


def group_by_snapshot(quantities: Sequence[BorderQuantity]) -> np.ndarray:
    """Group quantities by snapshot. A tie's flow and potential stay together if a group splits."""
    by_snapshot: dict[int, list[list[int]]] = {}
    for i in sorted(range(len(quantities)), key=lambda i: quantities[i][1:]):
        own = by_snapshot.setdefault(quantities[i].snapshot, [[]])
        if len(own[-1]) >= _LARGEST_GROUP and quantities[i].kind != "potential":
            own.append([])
        own[-1].append(i)
    runs = [run for own in by_snapshot.values() for run in own]
    groups = np.full((len(runs), max(map(len, runs), default=0)), -1)
    for group, run in zip(groups, runs, strict=True):
        group[: len(run)] = run
    return groups
