"""The consensus form of OCD, which belongs to the ADMM family.

An area adds the proximal term ½ (v − g)ᵀ K (v − g) to its cost, for its border values v. The target
g = z − K⁻¹ λ combines the agreed values z and the prices λ. The area's own prices are then
K (v − g), and its *reflection* is 2 v − g. Reflecting those again, in the subspace where the areas
agree, gives the next targets. Both steps are non-expansive, so going part of the way converges
(Douglas-Rachford splitting).

Arrays here are by stage and by all areas' quantities in a row. They are scaled so that a typical
power, a typical price and every stage and snapshot weigh alike. A *point* is a pair of them: the
values, and the areas' own prices.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.ocd.anderson import Anderson
from pypsa_ocd.methods.ocd.area import BorderValues, OcdArea
from pypsa_ocd.methods.ocd.form import OcdForm, RoundResult
from pypsa_ocd.methods.ocd.penalty import PenaltyMatrix
from pypsa_ocd.methods.ocd.proximal import ProximalTerm

_RELAXATION = 0.9  # the share of the way to the double reflection
# K starts as these multiples of the identity. The large one finds each area's prices without trade.
_FIRST_PENALTY, _SECOND_PENALTY = 9.0, 0.3
_EVERY = 2  # rounds between updates of K
_SMALL_MOVE = 0.1  # of the mean squared move; a smaller one says little about K
_NOISE = 2e-5  # of a typical power or price: the accuracy of an area's solver
_FADING = 300  # rounds after which updates are half as strong; at full strength K can oscillate


class ConsensusForm(OcdForm):
    """Keeps the targets g and each area's penalty matrix K."""

    step = staticmethod(OcdArea.solve_proximal)

    def __init__(self, border: Border) -> None:
        self._border, stages = border, border.shape[0]
        ends = np.cumsum([len(at) for at in border.positions.values()])
        self._spans = {
            area: slice(end - len(at), end)
            for (area, at), end in zip(border.positions.items(), ends, strict=True)
        }
        self._at = np.concatenate(list(border.positions.values()))
        self._entries = self._at + border.shape[1] * np.arange(stages)[:, None]
        self._weight = border.weight[:, self._at]
        worth = self._weight * border.typical_price / border.typical_power
        self._scale = np.sqrt(worth) / border.unit[self._at]
        self._penalty = {
            area: PenaltyMatrix(declaration.quantities, stages, _FIRST_PENALTY)
            for area, declaration in border.declarations.items()
        }
        self._factorise()
        self._target, self._values, self._reflections = np.zeros((3, *self._entries.shape))
        self._waiting = np.ones(len(self._at), bool)
        self._anderson = Anderson(self._residual, self._weighted_target)
        self._recent: list[np.ndarray] = []
        self._round = 0

    def terms(self, area: str, keep: bool) -> ProximalTerm:
        """Return an area's proximal term, in its own units."""
        span, penalty = self._spans[area], self._penalty[area]
        scale = self._scale[:, span]
        by_group = penalty.by_group(scale)
        blocks = by_group[..., :, None] * penalty.blocks * by_group[..., None, :]
        return ProximalTerm(self._target[:, span] / scale, penalty.groups, blocks, keep)

    def receive(self, replies: Mapping[str, BorderValues], pass_on: bool) -> None:
        """Note the areas' values, and with `pass_on` update the targets of those yet to solve."""
        for area, reply in replies.items():
            span = self._spans[area]
            self._values[:, span] = reply.values * self._scale[:, span]
            self._reflections[:, span] = 2 * self._values[:, span] - self._target[:, span]
            self._waiting[span] = False
        if pass_on and self._waiting.any():
            excess = self._root(self._disagreement(self._reflections), inverse=True)
            self._target = np.where(self._waiting, self._reflections - 2 * excess, self._target)

    def close_round(self) -> RoundResult:
        """Set the next targets."""
        border, self._round, self._waiting[:] = self._border, self._round + 1, True
        point = np.array([self._values, self._root(self._root(self._values - self._target))])
        prices = point[1] * self._scale
        agreed, deviation = self._add_up(prices) / border.sharers, np.zeros(border.shape)
        np.maximum.at(deviation.reshape(-1), self._entries, np.abs(prices - agreed[:, self._at]))
        self._anderson.remember(point)
        self._learn(point)
        point = self._anderson.mix()
        relaxed = self._weighted_target(point) - 2 * _RELAXATION * self._residual(point)
        self._target = self._root(relaxed, inverse=True)
        self._reflections = point[0] + self._root(self._root(point[1], inverse=True), inverse=True)
        unscaled = self._values / self._scale
        values = {area: unscaled[:, at] for area, at in self._spans.items()}
        return RoundResult(values, border.per_mwh(agreed), np.abs(border.per_mwh(deviation)))

    def _learn(self, point: np.ndarray) -> None:
        self._recent = [*self._recent[-_EVERY:], point]
        if self._round == 1:
            for penalty in self._penalty.values():
                penalty.scale(_SECOND_PENALTY / _FIRST_PENALTY)
        elif self._round % _EVERY == 0:
            values, prices = np.diff(self._recent, axis=0).swapaxes(0, 1)
            moves = np.array([self._root(values), self._root(prices, inverse=True)])
            mean = np.square(moves).sum(axis=(0, 2, 3))[:, None, None] / self._weight.sum()
            rate = 1 / (1 + (self._round / _FADING) ** 2)
            noise = _NOISE**2 * self._border.typical_price * self._border.typical_power
            for area, penalty in self._penalty.items():
                span = self._spans[area]
                weight = penalty.by_group(self._weight[:, span])
                floor = _SMALL_MOVE * mean * weight.sum(axis=-1)
                group_noise = noise * weight.max(axis=-1, initial=0)
                penalty.learn(moves[..., span], floor, group_noise, rate)
        else:
            return
        self._factorise()

    def _factorise(self) -> None:
        """Factorise Σ K⁻¹, which has a block for each stage and snapshot."""
        parts, size = [], int(np.prod(self._border.shape))
        for area, penalty in self._penalty.items():
            at = penalty.by_group(self._entries[:, self._spans[area]] + 1).astype(int) - 1
            row, column = np.broadcast_arrays(at[..., :, None], at[..., None, :])
            exists = (row >= 0) & (column >= 0)
            parts.append((penalty.inverse()[exists], row[exists], column[exists]))
        value, row, column = map(np.concatenate, zip(*parts, strict=True))
        self._factors = splu(sparse.csc_array((value, (row, column)), (size, size)))

    def _add_up(self, values: np.ndarray) -> np.ndarray:
        return self._border.add_up({area: values[:, at] for area, at in self._spans.items()})

    def _root(self, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Multiply by √K, or by its inverse."""
        parts = [self._penalty[a].root(values[..., at], inverse) for a, at in self._spans.items()]
        return np.concatenate(parts, axis=-1)

    def _disagreement(self, values: np.ndarray) -> np.ndarray:
        """Return √K (values − their projection on the subspace where the areas agree)."""
        prices = self._factors.solve(self._add_up(values).ravel())
        return self._root(prices[self._entries], inverse=True)

    def _weighted_target(self, point: np.ndarray) -> np.ndarray:
        """Return the targets that lead to a point, weighted by √K."""
        return self._root(point[0]) - self._root(point[1], inverse=True)

    def _residual(self, point: np.ndarray) -> np.ndarray:
        """Return the fixed-point residual √K (targets − their double reflection) / 2."""
        prices = self._root(point[1], inverse=True)
        return self._disagreement(point[0] + self._root(prices, inverse=True)) - prices
