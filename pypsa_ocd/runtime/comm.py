"""Point-to-point messages between the processes that share a computation, as in MPI."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

Payload = TypeVar("Payload")


class Comm:
    """The communicator of one `rank` among `size`. This one is alone; a subclass has peers.

    All ranks run the same step, which is one remote call. Within it, a peer gets each tag once.
    """

    rank, size = 0, 1

    @property
    def peers(self) -> list[int]:
        """The other ranks."""
        return [rank for rank in range(self.size) if rank != self.rank]

    def send(self, to: int, tag: Hashable, payload: Any) -> None:
        """Send without waiting. The payload's arrays must not change until the step ends."""
        raise LookupError(f"There is no rank {to}.")

    def receive(self, sender: int, tag: Hashable) -> Any:
        """Wait for a payload."""
        raise LookupError(f"There is no rank {sender}.")

    def swap(self, tag: Hashable, payloads: Mapping[int, Payload]) -> dict[int, Payload]:
        """Send a payload to each given rank, and return the one that each sent here."""
        for rank in payloads.keys() - {self.rank}:
            self.send(rank, tag, payloads[rank])
        return {
            rank: payload if rank == self.rank else self.receive(rank, tag)
            for rank, payload in payloads.items()
        }

    def allgather(self, tag: Hashable, payload: Payload) -> list[Payload]:
        """Return every rank's payload, in the order of the ranks."""
        return list(self.swap(tag, dict.fromkeys(range(self.size), payload)).values())
