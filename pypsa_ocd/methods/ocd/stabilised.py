"""The stabilised form of OCD, which belongs to the ADMM family.

An area adds ½ k (v − g)² to its cost, for each border value v. The target g = z − λ / k holds the
agreed value z and the price λ, and the stiffness k is ρ times the stage's and snapshot's weight.
The area's own price is then k (v − g), and its answer 2 v − g is, mirrored, the target that suits
its neighbour. Neither step lengthens the distance to a solution, whatever the order of areas,
so going part of the way converges (Douglas-Rachford splitting).

Arrays here are by (area, stage, quantity), with zeros where an area has no share.
"""

from collections.abc import Mapping

import numpy as np

from pypsa_ocd.methods.border import Border
from pypsa_ocd.methods.ocd.anderson import Anderson
from pypsa_ocd.methods.ocd.area import OcdArea, Offer, Pull

_RELAXATION = 0.9  # the share of the way to the mirrored answer
# The constants below are for markets of these scales, in MW and per MWh; others are converted.
_POWER, _PRICE = 100.0, 10.0
# ρ, in price per MWh and MW. A stiff first round finds each area's prices without trade.
_FIRST_RHO, _RHO, _RHO_RANGE = 9.0, 0.3, (1e-4, 1e4)
# Every few rounds, each ρ moves towards where its mismatch and its value's motion balance.
_EVERY, _FACTOR, _BALANCE, _TOLERATED, _RESPONSE = 3, 1.5, 3.0, 2.0, 0.25
_FADING = 100  # rounds; adapting for ever can oscillate, so the factor fades towards 1
_QUIET = 0.01  # MW; residuals below this say nothing about ρ
_NEIGHBOURLY = 0.3  # the weight of the stage's other entries, which steadies the judgement


class StabilisedForm:
    """Keeps the targets and the penalties."""

    step = staticmethod(OcdArea.solve_pulled)

    def __init__(self, border: Border) -> None:
        self.border = border
        self.power, self.price = border.scales.power / _POWER, border.typical_price / _PRICE
        self.place = {area: i for i, area in enumerate(border.positions)}
        self.shares = np.zeros((len(self.place), *border.shape), bool)
        for area, at in border.positions.items():
            self.shares[self.place[area]][:, at] = True
        self.rho = np.full(border.shape, _FIRST_RHO)
        self.target = np.zeros(self.shares.shape)
        self.values, self.earlier = np.zeros((2, *self.shares.shape))
        self.waiting = np.ones(len(self.place), bool)
        self.anderson = Anderson(self._residual, self._weighted_target)
        self.squares = np.zeros((2, *border.shape))
        self.round = 0

    @property
    def stiffness(self) -> np.ndarray:
        """The weight k of each border value's penalty."""
        return self.rho * self.price / self.power * self.border.weight / self.border.unit**2

    def terms(self, area: str, keep: bool) -> Pull:
        """Return an area's targets."""
        at = self.border.positions[area]
        return Pull(self.target[self.place[area]][:, at], self.stiffness[:, at], keep)

    def receive(self, offers: Mapping[str, Offer], pass_on: bool) -> None:
        """Note the areas' values, and maybe pass their answers to neighbours yet to solve."""
        border = self.border
        for area, offer in offers.items():
            i = self.place[area]
            self.values[i][:, border.positions[area]] = offer.values
            self.waiting[i] = False
            if pass_on:
                heirs = self.shares & self.shares[i] & (border.sharers == 2)
                mirrored = self.target[i] - 2 * self.values[i]
                self.target = np.where(heirs & self.waiting[:, None, None], mirrored, self.target)

    def close_round(self) -> tuple[np.ndarray, np.ndarray]:
        """Set the next targets. Return the prices per MWh, and how far the areas' own differ."""
        border = self.border
        self.round += 1
        self.waiting[:] = True
        own = (self.values - self.target) * self.stiffness
        agreed = own.sum(axis=0) / border.sharers
        prices = border.per_mwh(agreed)
        apart = np.abs(border.per_mwh((own - agreed) * self.shares)).max(axis=0)
        self.anderson.remember(np.array([self.values, own]))
        self._adapt(prices / self.price)
        point = self.anderson.mix()
        ahead = self._weighted_target(point) - 2 * _RELAXATION * self._residual(point)
        self.target = ahead / np.sqrt(self.stiffness)
        return prices, apart

    def _weighted_target(self, point: np.ndarray) -> np.ndarray:
        """Return the targets that lead to a pair of values and own prices, weighted by √k."""
        (values, own), root = point, np.sqrt(self.stiffness)
        return values * root - own / root

    def _residual(self, point: np.ndarray) -> np.ndarray:
        """Return half the way from the mirrored answers to the targets, weighted by √k."""
        (values, own), border, stiffness = point, self.border, self.stiffness
        mismatch = values.sum(axis=0) / border.sharers
        apart = own - own.sum(axis=0) / border.sharers
        return (mismatch - apart / stiffness) * self.shares * np.sqrt(stiffness)

    def _adapt(self, prices: np.ndarray) -> None:
        """Stiffen where values stand still but disagree, and soften where they agree but creep.

        One ρ for all stages stalls on a scenario that sheds load, whose price must climb to voll.
        """
        border, values = self.border, self.values / (self.border.unit * self.power)
        mismatch = values.sum(axis=0) / border.sharers
        motion = np.abs(values - self.earlier).max(axis=0)
        self.earlier = values
        self.squares = self.squares / 2 + np.square([mismatch, motion * self.rho])
        if self.round == 1:
            self.rho = np.full_like(self.rho, _RHO)
        elif self.round % _EVERY == 0 and self.rho.size:
            sizes = [border.stage_weight @ np.square(x).sum(axis=-1).T for x in (prices, values)]
            typical = np.sqrt((sizes[0] + _QUIET) / (sizes[1].sum() / 2 + _QUIET))
            primal, dual = np.sqrt(
                self.squares + _NEIGHBOURLY * self.squares.mean(axis=-1, keepdims=True)
            )
            ratio = (primal + _QUIET) / (dual / (_BALANCE * typical) + _QUIET)
            factor = 1 + (_FACTOR - 1) / (1 + (self.round / _FADING) ** 2)
            lopsided = np.maximum(ratio, 1 / ratio) > _TOLERATED
            change = np.where(lopsided, (ratio**_RESPONSE).clip(1 / factor, factor), 1.0)
            self.rho = (self.rho * change).clip(*_RHO_RANGE)
