"""How the processes that share a piece of work reach each other."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

Letter = TypeVar("Letter")


class Comm:
    """One `place` among `places`. This one is alone; a subclass has peers.

    All places take the same step at once, and within a step no tag is used twice for one peer.
    """

    place, places = 0, 1

    @property
    def peers(self) -> list[int]:
        """The other places."""
        return [place for place in range(self.places) if place != self.place]

    def send(self, to: int, tag: Hashable, letter: Any) -> None:
        """Return at once. The letter's arrays must not change until the step ends."""
        raise LookupError(f"There is no place {to}.")

    def receive(self, sender: int, tag: Hashable) -> Any:
        """Wait for a letter."""
        raise LookupError(f"There is no place {sender}.")

    def swap(self, tag: Hashable, letters: Mapping[int, Letter]) -> dict[int, Letter]:
        """Send some places a letter each, and return theirs. One's own comes straight back."""
        for place, letter in letters.items():
            if place != self.place:
                self.send(place, tag, letter)
        return {
            place: letter if place == self.place else self.receive(place, tag)
            for place, letter in letters.items()
        }
