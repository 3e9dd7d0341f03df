"""The stabilised form of OCD, which belongs to the ADMM family.

An area adds ½ (v − g)ᵀ K (v − g) to its cost, for its border values v. The target g = z − K⁻¹ λ
holds the agreed values z and the prices λ. The area's own prices are then K (v − g), and its
answer is 2 v − g. Mirroring all answers in the values that agree gives the next targets. Neither
step lengthens the distance to a solution, so going part of the way converges (Douglas-Rachford
splitting).

Arrays here are by stage and by all areas' quantities in a row. They are scaled so that a typical
power, a typical price and every stage and snapshot weigh alike. A point is a pair of them: values,
and own prices.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.ocd.anderson import Anderson
from pypsa_ocd.methods.ocd.area import BorderValues, OcdArea, ProximalTerm
from pypsa_ocd.methods.ocd.penalty import PenaltyMatrix

_RELAXATION = 0.9  # the share of the way to the mirrored answers
# K starts as these multiples of the identity. A stiff round finds each area's prices without trade.
_FIRST_STIFFNESS, _STIFFNESS = 9.0, 0.3
_EVERY = 2  # rounds between lessons
_FAINT = 0.1  # a move that is shorter than this share of its due says little
_NOISE = 2e-5  # of a typical power or price: what a solver leaves undecided
_FADING = 300  # rounds; learning for ever can oscillate


class StabilisedForm:
    """Keeps the targets and each area's stiffness."""

    step = staticmethod(OcdArea.solve_pulled)

    def __init__(self, border: Border) -> None:
        self._border, stages = border, border.shape[0]
        ends = np.cumsum([len(at) for at in border.positions.values()])
        self._own = {
            area: slice(end - len(at), end)
            for (area, at), end in zip(border.positions.items(), ends, strict=True)
        }
        self._at = np.concatenate(list(border.positions.values()))
        self._entries = self._at + border.shape[1] * np.arange(stages)[:, None]
        self._weight = border.weight[:, self._at]
        worth = self._weight * border.typical_price / border.typical_power
        self._scale = np.sqrt(worth) / border.unit[self._at]
        self._stiffness = {
            area: PenaltyMatrix(own.quantities, stages, _FIRST_STIFFNESS)
            for area, own in border.declarations.items()
        }
        self._factorise()
        self._target, self._values, self._answers = np.zeros((3, *self._entries.shape))
        self._waiting = np.ones(len(self._at), bool)
        self._anderson = Anderson(self._residual, self._weighted_target)
        self._recent: list[np.ndarray] = []
        self._round = 0

    def terms(self, area: str, keep: bool) -> ProximalTerm:
        """Return an area's targets."""
        own, stiffness = self._own[area], self._stiffness[area]
        scale = self._scale[:, own]
        by_group = stiffness.by_group(scale)
        blocks = by_group[..., :, None] * stiffness.blocks * by_group[..., None, :]
        return ProximalTerm(self._target[:, own] / scale, stiffness.groups, blocks, keep)

    def receive(self, offers: Mapping[str, BorderValues], pass_on: bool) -> None:
        """Note the areas' values, and maybe pass their answers to those yet to solve."""
        for area, offer in offers.items():
            own = self._own[area]
            self._values[:, own] = offer.values * self._scale[:, own]
            self._answers[:, own] = 2 * self._values[:, own] - self._target[:, own]
            self._waiting[own] = False
        if pass_on and self._waiting.any():
            excess = self._root(self._excess(self._answers), inverse=True)
            self._target = np.where(self._waiting, self._answers - 2 * excess, self._target)

    def close_round(self) -> tuple[np.ndarray, np.ndarray]:
        """Set the next targets. Return the prices per MWh, and how far the areas' own differ."""
        border, self._round, self._waiting[:] = self._border, self._round + 1, True
        point = np.array([self._values, self._root(self._root(self._values - self._target))])
        own = point[1] * self._scale
        agreed, apart = self._add_up(own) / border.sharers, np.zeros(border.shape)
        np.maximum.at(apart.reshape(-1), self._entries, np.abs(own - agreed[:, self._at]))
        self._anderson.remember(point)
        self._learn(point)
        point = self._anderson.mix()
        ahead = self._weighted_target(point) - 2 * _RELAXATION * self._residual(point)
        self._target = self._root(ahead, inverse=True)
        self._answers = point[0] + self._root(self._root(point[1], inverse=True), inverse=True)
        return border.per_mwh(agreed), np.abs(border.per_mwh(apart))

    def _learn(self, point: np.ndarray) -> None:
        self._recent = [*self._recent[-_EVERY:], point]
        if self._round == 1:
            for stiffness in self._stiffness.values():
                stiffness.scale(_STIFFNESS / _FIRST_STIFFNESS)
        elif self._round % _EVERY == 0:
            values, prices = np.diff(self._recent, axis=0).swapaxes(0, 1)
            moves = np.array([self._root(values), self._root(prices, inverse=True)])
            due = np.square(moves).sum(axis=(0, 2, 3))[:, None, None] / self._weight.sum()
            zeal = 1 / (1 + (self._round / _FADING) ** 2)
            noise = _NOISE**2 * self._border.typical_price * self._border.typical_power
            for area, stiffness in self._stiffness.items():
                own = self._own[area]
                weight = stiffness.by_group(self._weight[:, own])
                faint = _FAINT * due * weight.sum(axis=-1)
                stiffness.learn(
                    moves[..., own], faint, noise * weight.max(axis=-1, initial=0), zeal
                )
        else:
            return
        self._factorise()

    def _factorise(self) -> None:
        """Factorise Σ K⁻¹, which has a block for each stage and snapshot."""
        parts, size = [], int(np.prod(self._border.shape))
        for area, stiffness in self._stiffness.items():
            at = stiffness.by_group(self._entries[:, self._own[area]] + 1).astype(int) - 1
            row, column = np.broadcast_arrays(at[..., :, None], at[..., None, :])
            exists = (row >= 0) & (column >= 0)
            parts.append((stiffness.compliance()[exists], row[exists], column[exists]))
        value, row, column = map(np.concatenate, zip(*parts, strict=True))
        self._factors = splu(sparse.csc_array((value, (row, column)), (size, size)))

    def _add_up(self, values: np.ndarray) -> np.ndarray:
        return self._border.add_up({area: values[:, own] for area, own in self._own.items()})

    def _root(self, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        parts = [self._stiffness[a].root(values[..., own], inverse) for a, own in self._own.items()]
        return np.concatenate(parts, axis=-1)

    def _excess(self, values: np.ndarray) -> np.ndarray:
        """Return the way to some values from the nearest that agree, weighted by √K."""
        prices = self._factors.solve(self._add_up(values).ravel())
        return self._root(prices[self._entries], inverse=True)

    def _weighted_target(self, point: np.ndarray) -> np.ndarray:
        """Return the targets that lead to a point, weighted by √K."""
        return self._root(point[0]) - self._root(point[1], inverse=True)

    def _residual(self, point: np.ndarray) -> np.ndarray:
        """Return half the way from the mirrored answers to the targets, weighted by √K."""
        prices = self._root(point[1], inverse=True)
        return self._excess(point[0] + self._root(prices, inverse=True)) - prices
