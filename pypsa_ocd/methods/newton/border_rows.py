"""The rows that a station's areas share, with each other or with those of other stations."""

from collections.abc import Callable, Mapping

import numpy as np

from pypsa_ocd.methods.newton.shards import Shard
from pypsa_ocd.solvers.linear.routes import Portion
from pypsa_ocd.solvers.linear.shape import Party
from pypsa_ocd.solvers.mail import Mail


def describe_rows(shard: Shard) -> np.ndarray:
    """Return each shared unknown's unit, its barrier's weight, and its entry in the border."""
    stages = zip(shard.unit, shard.weights, shard.entries, strict=True)
    facts = (np.broadcast_arrays(unit[:, None], *others) for unit, *others in stages)
    return np.hstack([np.reshape(own, (3, -1)) for own in facts])


class BorderRows:
    """Vectors over them are the same at every station that has a row. The first of those `owns` it.

    `unknowns` are their places in the border system.
    """

    def __init__(
        self, shared: Mapping[Party, np.ndarray], facts: Mapping[str, np.ndarray], mail: Mail
    ) -> None:
        self._mail = mail
        by_place = [np.zeros(0, int)] * mail.places
        for party, own in shared.items():
            by_place[party.place] = np.union1d(by_place[party.place], own)
        self.unknowns = by_place[mail.place]
        self._at = {a: self.unknowns.searchsorted(shared[Party(mail.place, a)]) for a in facts}
        common = (np.flatnonzero(np.isin(self.unknowns, own)) for own in by_place)
        self._common = {place: own for place, own in enumerate(common) if len(own)}
        self.owns = ~np.isin(self.unknowns, np.concatenate([[], *by_place[: mail.place]]))
        every = np.zeros((3, len(self.unknowns)))
        for area, own in facts.items():
            every[:, self._at[area]] = own
        self.unit, self.share, self.entry = every[0], every[1], every[2].astype(int)

    def add_up(
        self, terms: Mapping[str, np.ndarray], columns: int, tag: str = "sum"
    ) -> Callable[[], np.ndarray]:
        """Send the areas' terms to the other stations, and return what waits for theirs.

        That gives each row's sum, in MW and by column. Work done in between hides the delay.
        """
        mail, own = self._mail, np.zeros((len(self.unknowns), columns))
        for area, values in terms.items():
            own[self._at[area]] += values.reshape(-1, columns)
        for place in self._common.keys() - {mail.place}:
            mail.send(place, tag, Portion(own[self._common[place]]))

        def finish() -> np.ndarray:
            total = np.zeros_like(own)
            for place, at in self._common.items():
                if place == mail.place:
                    total += own
                else:
                    total[at] += mail.receive(place, tag).entries
            return (total / self.unit[:, None]).T

        return finish

    def share_out(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Give each area its own rows of a vector."""
        return {area: vector[at] for area, at in self._at.items()}
