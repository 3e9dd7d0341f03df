"""A log of the calls sent to the hosts. Replaying it rebuilds a lost worker's state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from os import SEEK_END
from tempfile import SpooledTemporaryFile

_IN_MEMORY = 2**24  # bytes; a longer log moves to disk


class Retention(IntEnum):
    """For how long a call must stay in the log."""

    ITERATION = 0  # until the next checkpoint
    WORKERS = 1  # until the workers that it set up are removed
    ALWAYS = 2


@dataclass(frozen=True)
class _LoggedCall:
    retention: Retention
    start: int
    sizes: list[int]
    failed: bool


class CallLog:
    """Keeps each round's pickled calls, one batch per host."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._entries: list[_LoggedCall] = []

    def add(self, retention: Retention, batches: Sequence[bytes], failed: bool = False) -> None:
        """Log a round. One that `failed` is replayed too, since it may have changed state."""
        start = self._file.seek(0, SEEK_END)
        self._entries.append(_LoggedCall(retention, start, list(map(len, batches)), failed))
        self._file.writelines(batches)

    def forget(self, retention: Retention) -> None:
        """Drop the rounds with this retention or a shorter one."""
        self._entries = [entry for entry in self._entries if entry.retention > retention]

    def __iter__(self) -> Iterator[tuple[list[bytes], bool]]:
        for entry in self._entries:
            self._file.seek(entry.start)
            yield [self._file.read(size) for size in entry.sizes], entry.failed

    def close(self) -> None:
        self._file.close()
