"""In the paper's form: the terms that an area sets itself on one interface, round by round.

It adds the ties' rows to its cost at the neighbour's duals, with a quadratic penalty on their
residuals (see `tie_values.py`). That penalty is what changes:

- While it *holds* its own rows, as in the paper, their penalty is steep. That on the neighbour's
  rows is the damping ρ.
- Held rows see each far end as an infinite bus, which stalls on meshed borders. They are then
  *released*, and both rows get one penalty matrix K, which is learnt from the values exchanged.

All areas of an interface see the same values, so they take the same decisions without a message.
Arrays are in typical powers and prices. The *points* of a round are by (area, values or prices,
stage, quantity).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pypsa_ocd.methods.ocd.damping import Damping
from pypsa_ocd.methods.ocd.penalty import PenaltyMatrix
from pypsa_ocd.methods.ocd.tie_values import InterfaceLayout, TieCoordinates, TieValues

_HELD = 1e3  # the penalty on a held row, over ρ
# Rows are held for so many rounds, and then for as long as the mismatch halves in so many.
_LEAST_ROUNDS_HELD, _HALVING_ROUNDS = 15, 5
# The share of the way to the neighbour's values. Without turns, the whole way would swap them.
_SHARE_IN_TURNS, _SHARE_AT_ONCE, _SHARE_RELEASED = 1.0, 0.5, 0.8
_MEMORY = 2  # K is learnt from the moves of so many rounds
_SMALL_MOVE = 0.1  # of the mean squared move; a smaller one says little about K
_NOISE, _NOISE_RANGE = 1.5, (2e-5, 1.5e-3)  # smaller moves say nothing: in tolerances, and at most
_AGREED, _STIFFENING = 0.5, 2.5  # a share of the flow tolerance, and a factor on K
_NOISE_FADING, _RATE_FADING = 100, 200  # rounds after which each is half as large


@dataclass(frozen=True)
class PaperSettings:
    """A typical `power` and `price`, the stopping rules' tolerances, and whether areas take turns.

    A held row whose dual passes `highest_price` cannot be met.
    """

    power: float
    price: float
    highest_price: float
    flow_tolerance: float
    price_tolerance: float
    sequential: bool


class Interface:
    """Turns the neighbours' values into a proximal term, and the area's solution into its own."""

    def __init__(self, layout: InterfaceLayout, settings: PaperSettings) -> None:
        self.layout, self._settings, self._at = layout, settings, TieCoordinates(layout)
        self._typical = np.array([settings.power, settings.price])[:, None, None]
        self._damping = Damping(layout, self._at.flows, settings.power)
        self.penalty = PenaltyMatrix(layout.quantities, len(layout.weight), 1.0)
        self._points = {0: np.zeros((len(layout.areas), 2, *layout.weight.shape))}
        self._mismatches: list[float] = []
        self._round, self.holds_rows = 0, True

    def term(self, received: Sequence[TieValues | None]) -> tuple[np.ndarray, np.ndarray]:
        """Return the next proximal term's target and blocks, in the area's own units."""
        layout, penalty, latest = self.layout, self.penalty, self._note(received).copy()
        if self.holds_rows:
            latest[:, 1] = self._capped(latest[:, 1])
            self._follow_prices()
        elif (disagree := self._flows_left_to_agree()).any():
            penalty.scale(np.where(disagree, _STIFFENING, 1.0)[..., None, None])
        else:
            self._learn()
        share = _SHARE_IN_TURNS if self._settings.sequential else _SHARE_AT_ONCE
        share = share if self.holds_rows and len(layout.areas) == 2 else _SHARE_RELEASED
        (values, prices), mean = latest[layout.own], latest.mean(axis=0)
        values, prices = values - 2 * share * mean[0], prices + 2 * share * (mean[1] - prices)
        self._blocks = penalty.blocks
        if self.holds_rows and self._round:  # at first there are no values to hold the rows at
            self._blocks = self._blocks + self._held_rows()
        self._target = values - penalty.times(np.linalg.inv(self._blocks), prices)
        worth = layout.weight * self._settings.price / self._settings.power
        scale = penalty.by_group(np.sqrt(worth) / layout.unit)
        blocks = scale[..., :, None] * self._blocks * scale[..., None, :]
        return self._target * self._settings.power * layout.unit, blocks

    def answer(self, values: np.ndarray) -> TieValues:
        """Return what to tell the neighbours, given the border values that the term led to."""
        self._round += 1
        values = values / self.layout.unit / self._settings.power
        point = np.array([values, self.penalty.times(self._blocks, values - self._target)])
        sent = self._at.encode(point * self._typical, self._round)
        self._store(sent, self.layout.own)  # as the neighbours will, to the last digit
        return sent

    def _note(self, received: Sequence[TieValues | None]) -> np.ndarray:
        """Begin a round, and return each area's newest point."""
        last = self._round
        others = (area for area in range(len(self.layout.areas)) if area != self.layout.own)
        given = [(sent, area) for sent, area in zip(received, others, strict=True) if sent]
        for sent, area in given:
            if sent.iteration == last:
                self._store(sent, area)
        self._points = {i: points for i, points in self._points.items() if i >= last - _MEMORY}
        self._points[last + 1] = self._points[last].copy()
        for sent, area in given:
            if sent.iteration > last:
                self._store(sent, area)
        return self._points[last + 1]

    def _store(self, sent: TieValues, area: int) -> None:
        self._points[sent.iteration][area] = self._at.decode(sent, area) / self._typical

    def _capped(self, prices: np.ndarray) -> np.ndarray:
        most = self._settings.highest_price / self._settings.price
        return prices.clip(-most, most)

    def _follow_prices(self) -> None:
        """Release the rows if they cannot be met or make no progress, and else update ρ."""
        last, mismatches = self._round, self._mismatches
        points, prices = self._points[last], self._capped(self._points[last][:, 1])
        mismatches.append(float(np.abs(points[:, 0].sum(axis=0)).max()))
        is_stalled = last >= _LEAST_ROUNDS_HELD and (
            mismatches[-1] > mismatches[-1 - _HALVING_ROUNDS] / 2
        )
        if is_stalled or (last > 1 and (prices != points[:, 1]).any()):
            self.holds_rows = False
            return
        if last:
            self._damping.follow(prices, points - self._points[last - 1] if last > 1 else None)
        # ρ on each row's residual T / 2 ± φ is ρ / 2 on the flow, and 2 ρ on the potential.
        factor = np.ones(len(self.layout.quantities))
        factor[self._at.ties], factor[self._at.potentials] = 0.5, 2.0
        self.penalty.set_diagonal(self._damping.by_quantity * factor)

    def _held_rows(self) -> np.ndarray:
        """Return the blocks of the steep penalty on the own rows' residuals T / 2 ∓ φ."""
        at, by_group = self._at, self.penalty.by_group
        row, tie = np.zeros((2, len(self.layout.quantities)))
        row[at.ties], row[at.potentials] = 0.5, -at.sign
        tie[at.ties] = tie[at.potentials] = 1 + np.arange(len(at.ties))
        row, tie = by_group(row * np.sqrt(_HELD * self._damping.by_quantity)), by_group(tie)
        return row[..., :, None] * row[..., None, :] * (tie[:, :, None] == tie[:, None, :])

    def _flows_left_to_agree(self) -> np.ndarray:
        """Once prices have settled, mark by (stage, group) where flows still disagree.

        They creep along, for a gain that is within the price tolerance. A stiffer K ends that.
        """
        settings, weight = self._settings, self.layout.weight
        (values, prices), before = self._points[self._round].swapaxes(0, 1), self._round - 1
        mean, earlier = prices.mean(axis=0), self._points[before][:, 1].mean(axis=0)
        change = np.maximum(np.abs(prices - mean).max(axis=0), np.abs(mean - earlier))
        worst = np.maximum(change[0], (change * weight / weight[0])[1:].sum(axis=0)).max()
        mismatch = self.penalty.by_group(np.abs(values.sum(axis=0))).max(axis=-1)
        is_settled = worst * settings.price <= settings.price_tolerance
        return is_settled & (mismatch * settings.power > _AGREED * settings.flow_tolerance)

    def _learn(self) -> None:
        last, penalty, settings = self._round, self.penalty, self._settings
        recent = np.array([self._points[i] for i in range(last - _MEMORY, last + 1)])
        values, prices = np.diff(recent, axis=0).reshape(-1, *recent.shape[2:]).swapaxes(0, 1)
        moves = np.array([penalty.root(values), penalty.root(prices, inverse=True)])
        sizes = (penalty.groups >= 0).sum(axis=1)
        floor = _SMALL_MOVE * np.square(moves).sum(axis=0).mean() * sizes
        share = min(
            settings.flow_tolerance / settings.power, settings.price_tolerance / settings.price
        )
        noise = np.clip(_NOISE * share / (1 + (last / _NOISE_FADING) ** 2), *_NOISE_RANGE)
        rate = 1 / (1 + (last / _RATE_FADING) ** 2)
        penalty.learn(moves, floor, np.array(noise**2), rate)
