"""Running sessions here or on a cluster, and warning about those that fell short."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pypsa_ocd.errors import AreaLostError, ConvergenceWarning, InputError, warn
from pypsa_ocd.execution.crew import LocalCrew
from pypsa_ocd.execution.placement import Placement
from pypsa_ocd.execution.progress import Progress
from pypsa_ocd.execution.session import Session
from pypsa_ocd.execution.transcript import Transcript
from pypsa_ocd.methods.choice import Method
from pypsa_ocd.solvers import threads

if TYPE_CHECKING:
    from pypsa_ocd.execution.remote.cluster import Cluster

Harvest = TypeVar("Harvest")
_STARTS = 3


@dataclass(frozen=True)
class Runner:
    """Where and how sessions run."""

    method: Method | None
    progress: Progress
    transcript: Transcript | None
    cluster: "Cluster | None"

    def run(
        self, lanes: Sequence[Placement], harvest: Callable[[Session], Harvest]
    ) -> list[tuple[Session, Harvest]]:
        """Clear each lane's snapshots, and harvest its results while its areas still exist."""
        if self.cluster is None:
            return [self._here(lane, harvest) for lane in lanes]
        if len(lanes) == 1:
            return [self._there(lanes[0], harvest)]
        with ThreadPoolExecutor(len(lanes)) as pool:
            try:
                work = [pool.submit(self._there, lane, harvest) for lane in lanes]
                done, _ = wait(work, return_when=FIRST_EXCEPTION)
                return [future.result() for future in sorted(work, key=lambda f: f not in done)]
            finally:
                self.cluster.stopped.set()

    def _here(
        self, lane: Placement, harvest: Callable[[Session], Harvest]
    ) -> tuple[Session, Harvest]:
        with closing(LocalCrew(lane, self.transcript)) as crew:
            session = Session(crew, self.method, self.progress).clear()
            return session, harvest(session)

    def _there(
        self, lane: Placement, harvest: Callable[[Session], Harvest]
    ) -> tuple[Session, Harvest]:
        """If a lost worker took the only saved state along, start again, to the same result."""
        from pypsa_ocd.execution.remote.crew import ClusterCrew
        from pypsa_ocd.execution.remote.shelf import StateLostError

        assert self.cluster is not None
        for _ in range(_STARTS):
            crew = ClusterCrew(lane, self.transcript, self.cluster)
            with closing(crew), suppress(StateLostError):
                session = Session(crew, self.method, self.progress).clear()
                return session, harvest(session)
        raise AreaLostError(f"A worker was lost with its saved state, {_STARTS} times.")


@contextmanager
def runner(
    method: Method | None,
    progress: Progress,
    record: str | Path | None,
    cluster: "Cluster | None",
) -> Iterator[Runner]:
    """Open what a run needs."""
    with ExitStack() as stack:
        transcript = None
        if record is not None:
            try:
                transcript = Transcript(
                    stack.enter_context(Path(record).open("w", encoding="utf-8"))
                )
            except OSError as error:
                raise InputError(f"'{record}' cannot be written: {error.strerror}.") from error
        stack.enter_context(threads.all_cores())
        yield Runner(method, progress, transcript, cluster)


def connect(client: Any, timeout: float) -> "Cluster | None":
    """Return the cluster behind a client, if there is one."""
    if client is None:
        return None
    if not all(hasattr(client, name) for name in ("submit", "scheduler")):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
    from pypsa_ocd.execution.remote.cluster import Cluster

    return Cluster(client, timeout)


def warn_about(sessions: Sequence[Session]) -> None:
    """Say where a run did not converge."""
    runs, session = [own for session in sessions for own in session.runs], sessions[0]
    if failed := [(span, run) for span, run in runs if not run.status.converged]:
        span, run = failed[0]
        best = run.history[run.best_iteration - 1]
        where = f" in {len(failed)} of {len(runs)} snapshots" if len(runs) > 1 else ""
        if session.rules.horizon:
            where = f" in {len(failed)} of {len(runs)} windows, first in {session.spell(span)}"
        errors = (
            f"a mismatch of {best.flow_mismatch:.3g} MW "
            f"and a price change of {best.price_change:.3g}"
        )
        warn(
            f"'{run.method}' did not converge{where}: {run.status} after {len(run.history)} "
            f"iterations. The result is its best iterate ({run.words or errors}).",
            ConvergenceWarning,
        )
