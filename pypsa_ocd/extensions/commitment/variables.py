"""The statuses of committable units, and fixing them to whole numbers."""

from collections.abc import Callable
from zlib import crc32

import numpy as np

from pypsa_ocd.data.big_m import COMMITTABLE
from pypsa_ocd.model.conventions import start_up_rows
from pypsa_ocd.model.model import MarketModel, Stage


class CommitmentVariables:
    """Those of a block, which `local` numbers. An *entry* is a position in `status.ravel()`."""

    def __init__(self, model: MarketModel, local: Callable[[np.ndarray], np.ndarray]) -> None:
        stage = Stage.DAY_AHEAD
        units = {c: model.variables[stage, f"{c}-status"].names for c in COMMITTABLE}
        status, start, stop = (
            local(
                np.hstack([model.variables[stage, f"{c}-{attr}"][own] for c, own in units.items()])
            )
            for attr in ("status", "start_up", "shut_down")
        )
        first = np.hstack(
            [model.constraints[stage, start_up_rows(c)][own][0] for c, own in units.items()]
        )
        own = (status >= 0).all(axis=0)
        self.status, self._start, self._stop = status[:, own], start[:, own], stop[:, own]
        self._before = -model.programme.rows.lower[first[own], 0]
        names = np.array([name for names in units.values() for name in names], object)[own]
        self._rank = np.array([crc32(name.encode()) / 2**32 for name in names])

    def fix(self, draft: MarketModel, entries: np.ndarray, values: np.ndarray) -> None:
        """Fix some entries."""
        draft.set_bounds(self.status.ravel()[entries], values, values)

    def round_all(self, draft: MarketModel, found: np.ndarray) -> None:
        """Fix every status at the whole number next to a solution's, with its starts and stops."""
        whole = found[self.status, 0].round() + 0.0
        change = np.diff(whole, axis=0, prepend=self._before[None].round())
        for labels, values in ((self.status, whole), (self._start, change), (self._stop, -change)):
            draft.set_bounds(labels, values.clip(0), values.clip(0))

    def nudge(self, draft: MarketModel, reward: float) -> None:
        """Reward each unit a little differently for being on, so that equal ones do not share."""
        draft.add_costs(self.status, -reward * (0.5 + self._rank) * draft.weights)
