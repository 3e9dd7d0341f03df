"""The rounds that bring new hosts to where lost ones stood. Hosts are deterministic."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from tempfile import SpooledTemporaryFile

_IN_MEMORY = 2**24  # bytes


class Retention(IntEnum):
    """For how long a round matters."""

    SAVE = 0  # an iteration, until the next state is saved
    RUN = 1  # the setting up of a method's run
    CLEARING = 2


@dataclass(frozen=True)
class _LoggedCall:
    term: Retention
    start: int
    sizes: list[int]
    failed: bool


class CallLog:
    """Keeps each round's orders, one per host."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._entries: list[_LoggedCall] = []

    def add(self, term: Retention, orders: Sequence[bytes], failed: bool = False) -> None:
        """Note a round. One that `failed` may have changed something too."""
        self._entries.append(
            _LoggedCall(term, self._file.seek(0, 2), list(map(len, orders)), failed)
        )
        self._file.writelines(orders)

    def forget(self, term: Retention) -> None:
        """Drop the rounds that matter for this term or a shorter one."""
        self._entries = [own for own in self._entries if own.term > term]

    def __iter__(self) -> Iterator[tuple[list[bytes], bool]]:
        for entry in self._entries:
            self._file.seek(entry.start)
            yield [self._file.read(size) for size in entry.sizes], entry.failed

    def close(self) -> None:
        self._file.close()
