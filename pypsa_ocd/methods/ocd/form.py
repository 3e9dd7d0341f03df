"""What the forms of `ocd` have in common, on the side of the exchange."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pypsa_ocd.methods.ocd.area import OcdArea
from pypsa_ocd.runtime.groups import Group


@dataclass(frozen=True, eq=False)
class RoundResult:
    """Each area's border `values`, the `prices` per MWh, and the areas' largest `deviation`."""

    values: Mapping[str, np.ndarray]
    prices: np.ndarray
    deviation: np.ndarray


class OcdForm(ABC):
    """Makes each area's message for its `step`, whose reply has a `cost` and a `termination`."""

    area_class: ClassVar[type[OcdArea]] = OcdArea
    step: ClassVar[Callable[..., Any]]
    # Whether its prices run away, at a steady mismatch, only in an infeasible market.
    detects_infeasibility: ClassVar[bool] = True

    def start(self, workers: Group) -> None:  # noqa: B027
        """Tell the areas what they need to know once."""

    @abstractmethod
    def terms(self, area: str, keep: bool) -> Any:
        """Return the message for `step`. `keep` marks the area's last solution as the best."""

    @abstractmethod
    def receive(self, replies: Mapping[str, Any], pass_on: bool) -> None:
        """Take the areas' replies. With `pass_on`, those yet to solve in this round use them."""

    @abstractmethod
    def close_round(self) -> RoundResult:
        """Finish a round in which every area has solved once."""
