"""An area's stiffness: the matrix K of its penalty, learned from its own offers.

The splitting converges fastest where K is the curvature of the area's cost in its border values.
Neighbouring ties' flows and potentials move together, so that curvature is far from diagonal. No
area is asked for it. Where its values moved and its prices did not, K softens; where its prices
moved and its values did not, K stiffens.

K has one block for each stage and each group of one snapshot's quantities.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pypsa_ocd.methods.border import BorderQuantity

_LARGEST_GROUP = 100  # quantities; a block takes about as many rounds to learn
_RANGE = 1e-3, 1e5  # of K's eigenvalues, in typical prices per typical power
_RESPONSE, _FACTOR = 0.6, 6.0  # the power of the change that moves call for, and its largest
_PRIOR = 0.02  # how many moves the present K is worth
_POOLED = 0.3  # the weight of the mean over all stages, which steadies the judgement


class PenaltyMatrix:
    """Works on arrays whose last axes are (stage, quantity), and in which all entries weigh alike.

    `groups` holds the quantities by (group, member), or -1. `blocks` are by (stage, group).
    """

    def __init__(self, quantities: Sequence[BorderQuantity], stages: int, size: float) -> None:
        self.groups = _group(quantities)
        count, members = self.groups.shape
        self._set(np.broadcast_to(size * np.eye(members), (stages, count, members, members)))

    def scale(self, factor: float) -> None:
        """Multiply K by a number."""
        self._set(factor * self.blocks)

    def root(self, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Multiply by the square root of K, or by its inverse."""
        product = self._roots[inverse] @ self.by_group(values)[..., None]
        found = np.empty((*values.shape[:-1], values.shape[-1] + 1))
        found[..., self.groups] = product[..., 0]
        return found[..., :-1]

    def compliance(self) -> np.ndarray:
        """Return the blocks of K⁻¹."""
        return self._roots[True] @ self._roots[True]

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Lay the last axis out by (group, member)."""
        return np.where(self.groups >= 0, values[..., self.groups], 0.0)

    def learn(self, moves: np.ndarray, faint: np.ndarray, noise: np.ndarray, zeal: float) -> None:
        """Balance recent moves, by (values or prices, round) and weighted by √K and its inverse.

        A group's move counts as one, whatever its length, unless its square is below `faint`.
        Each value and price is taken to move by a square of `noise` too, so that K grows no more
        extreme than the solvers' accuracy can bear. With Y and U as the moves' second moments,
        the change G that balances them solves G Y G = U.
        """
        moves = self.by_group(moves)
        shares = 1 / (np.square(moves).sum(axis=(0, -1)) + faint + noise)
        moments = np.einsum("rsg,krsgi,krsgj->ksgij", shares, moves, moves)
        blur = (noise * shares.sum(axis=0))[..., None, None]
        moments += blur * np.array([self.blocks, self.compliance()])
        moments += _POOLED * moments.mean(axis=1, keepdims=True)
        of_values, of_prices = moments + _PRIOR * np.eye(moves.shape[-1])
        root, inverse = _roots(of_values)
        balance = inverse @ _apply(np.sqrt, root @ of_prices @ root) @ inverse
        power, most = _RESPONSE * zeal, _FACTOR**zeal
        change = _apply(lambda own: (own**power).clip(1 / most, most), balance)
        self._set(self._roots[False] @ change @ self._roots[False])

    def _set(self, blocks: np.ndarray) -> None:
        exists = self.groups >= 0
        is_real = exists[:, :, None] & exists[:, None, :]
        blocks = np.where(is_real, blocks, np.eye(exists.shape[1]))
        self.blocks = _apply(lambda own: own.clip(*_RANGE), blocks)
        self._roots = _roots(self.blocks)


def _apply(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """Apply a function to the eigenvalues of positive definite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def _roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = _apply(np.sqrt, matrices)
    return root, np.linalg.inv(root)


def _group(quantities: Sequence[BorderQuantity]) -> np.ndarray:
    """Group quantities by snapshot. If those are too many, a tie's two stay side by side."""
    by_snapshot: dict[int, list[int]] = {}
    for i in sorted(range(len(quantities)), key=lambda i: quantities[i][1:]):
        by_snapshot.setdefault(quantities[i].snapshot, []).append(i)
    runs = [
        own[first : first + _LARGEST_GROUP]
        for own in by_snapshot.values()
        for first in range(0, len(own), _LARGEST_GROUP)
    ]
    groups = np.full((len(runs), max(map(len, runs), default=0)), -1)
    for group, run in zip(groups, runs, strict=True):
        group[: len(run)] = run
    return groups
