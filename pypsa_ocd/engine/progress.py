"""Showing a run's progress, and telling it when to stop early."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

from tqdm.std import tqdm

from pypsa_ocd.errors import InputError, warn
from pypsa_ocd.methods.run import Iteration, Status
from pypsa_ocd.optim.ipm.messages import FactorisationCost

Observer = Callable[[Iteration], None]
_PAUSE = 0.5  # seconds between plain lines about iterations, so that a log stays readable


class Progress:
    """Follows one clearing. This one shows nothing, and passes iterations to an `observer`.

    `time_limit` holds for every method, and counts from now.
    """

    def __init__(self, observer: Observer | None = None, time_limit: float | None = None) -> None:
        if time_limit is not None and not time_limit > 0:
            raise InputError(f"The time limit must be positive, but is {time_limit}.")
        self._observer, self._time_limit = observer, time_limit
        self._start = perf_counter()
        self._can_halt = self._interrupted = False
        self.announced: list[str] = []

    def phase(self, text: str) -> None:
        """Note what the run does next."""

    def show(self, iteration: Iteration) -> None:
        """Note an iteration."""
        if self._observer is not None:
            self._observer(iteration)

    def announce(self, text: str) -> None:
        """Warn now, and only once."""
        if text not in self.announced:
            self.announced.append(text)
            warn(text)

    def seconds_left(self, time_limit: float | None = None) -> float:
        """Return what is left of the time limit, and of a method's own."""
        limits = [limit for limit in (self._time_limit, time_limit) if limit is not None]
        return min(limits, default=float("inf")) - (perf_counter() - self._start)

    def halt(self, time_limit: float | None = None) -> Status | None:
        """Tell a method that has an iterate whether to stop, and why."""
        self._can_halt = True
        if self._interrupted:
            self.phase("interrupted: going on with the best iterate; Ctrl-C again gives up")
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.seconds_left(time_limit) <= 0 else None

    def note_result(self) -> None:
        """Note that there is a result, which a first interrupt must not lose."""
        self._can_halt = True

    def interrupt(self) -> bool:
        """Ask for the best iterate. Return False if there is none, or if this was asked before."""
        granted = self._can_halt and not self._interrupted
        self._interrupted = True
        return granted

    def close(self) -> None:
        """Show what is still to be shown."""


@dataclass
class RunMonitor:
    """The `Monitor` of one run. One that is `uninterrupted` finishes even after the time limit."""

    method: str
    progress: Progress
    admit: Callable[[Sequence[FactorisationCost]], None] = lambda _: None
    review: Callable[[float, Callable[[], None]], bool] = lambda *_: False
    uninterrupted: bool = False
    is_shown: bool = True

    def phase(self, text: str) -> None:
        if self.is_shown and not self.uninterrupted:
            self.progress.phase(text)

    def show(self, iteration: Iteration) -> None:
        if self.is_shown:
            self.progress.show(iteration)

    def seconds_left(self) -> float:
        return float("inf") if self.uninterrupted else self.progress.seconds_left()

    def halt(self, time_limit: float | None = None) -> Status | None:
        return None if self.uninterrupted else self.progress.halt(time_limit)


class LogProgress(Progress):
    """Writes lines to stderr, for a pipe or a file."""

    def __init__(self, time_limit: float | None = None) -> None:
        super().__init__(time_limit=time_limit)
        self._runs, self._written, self._waiting = 0, -_PAUSE, ""
        self._phases: set[str] = set()

    def phase(self, text: str) -> None:
        if text not in self._phases or self._is_due():
            self._phases.add(text)
            self._flush()
            self._write(text)

    def show(self, iteration: Iteration) -> None:
        self._runs += iteration.iteration == 1
        self._waiting = (
            f"{iteration.method}{f' run {self._runs}' if self._runs > 1 else ''}: iteration "
            f"{iteration.iteration}, cost {iteration.total_cost:,.2f}, mismatch "
            f"{iteration.flow_mismatch:.3g} MW{_to_go(iteration.distance)}"
        )
        if self._is_due() or (self._runs, iteration.iteration) == (1, 1):
            self._flush()

    def close(self) -> None:
        self._flush()

    def _flush(self) -> None:
        if self._waiting:
            self._write(self._waiting)
        self._waiting = ""

    def _is_due(self) -> bool:
        return perf_counter() - self._written >= _PAUSE

    def _write(self, text: str) -> None:
        self._written = perf_counter()
        print(f"[{self._written - self._start:7.1f} s] {text}", file=sys.stderr, flush=True)


class TerminalProgress(LogProgress):
    """Keeps one line up to date, on a terminal or in a notebook."""

    def __init__(self, time_limit: float | None = None) -> None:
        super().__init__(time_limit)
        self._line = tqdm(bar_format="{desc} [{elapsed}]", file=sys.stderr)

    def announce(self, text: str) -> None:
        with tqdm.external_write_mode(sys.stderr):
            super().announce(text)

    def close(self) -> None:
        super().close()
        self._line.close()

    def _write(self, text: str) -> None:
        self._written = perf_counter()
        self._line.set_description_str(text)


@contextmanager
def follow(
    progress: bool | Observer | Progress | None, time_limit: float | None = None
) -> Iterator[Progress]:
    """Yield what follows a clearing; None shows a line where someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if isinstance(progress, Progress):
        yield progress
    elif callable(progress) or not (watched if progress is None else progress):
        yield Progress(progress if callable(progress) else None, time_limit)
    else:
        shown = TerminalProgress(time_limit) if watched else LogProgress(time_limit)
        try:
            yield shown
        finally:
            shown.close()


def _to_go(distance: float) -> str:
    return f", gap to fall {distance:.2g}-fold" if distance > 1 else ""
