"""Areas on the workers of a Dask cluster. This is the only module that imports Dask."""

import pickle
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from threading import Event, Lock
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from pypsa_ocd.errors import AreaLostError, listed
from pypsa_ocd.execution.crew import Call, Crew
from pypsa_ocd.execution.operator import Sources, operators
from pypsa_ocd.execution.sizing import Extent
from pypsa_ocd.execution.transcript import Transcript
from pypsa_ocd.methods.choice import Method

_HEARTBEAT = 0.5  # seconds between looks at whether an awaited worker is still there


class WorkerLostError(Exception):
    """The worker of an area has gone, and the area's state with it."""

    def __init__(self, area: str) -> None:
        self.area = area


class _ForgottenError(Exception):
    """Dask has made an operator anew, on a worker that came back under its old address."""


class Cluster:
    """A client, and which of its workers may hold which area.

    An area without an entry in `allowed` may live on any worker.
    """

    def __init__(
        self, client: Client, allowed: Mapping[str, Sequence[Any]], timeout: float
    ) -> None:
        self.client, self.allowed, self.timeout = client, allowed, timeout
        self.stopped = Event()
        self.names: dict[str, str] = {}  # of every worker seen so far, by address
        self._load: Counter[str] = Counter()
        self._placing = Lock()

    def workers(self, paused: bool = True) -> dict[str, str]:
        """Return the name of each live worker by address, with or without those that are paused."""
        identity = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        self.names |= {address: str(own["name"]) for address, own in identity.items()}
        return {
            a: self.names[a] for a, own in identity.items() if paused or own["status"] != "paused"
        }

    def are_named_like(self, areas: Iterable[str]) -> bool:
        """Tell whether workers are meant to bear the areas' names. Dask itself numbers them."""
        matches = set(areas) & set(self.workers().values())
        return matches == set(areas) or not all(name.isdecimal() for name in matches)

    def place(self, area: str) -> str:
        """Return the least busy worker that may hold an area, waiting for one if need be."""
        names, deadline = (
            list(map(str, self.allowed.get(area, ()))),
            time.monotonic() + self.timeout,
        )
        while not self.stopped.is_set():
            ready = self.workers(paused=False)
            fit = [a for a, name in ready.items() if not names or {a, name} & {*names}]
            if fit:
                with self._placing:
                    address = min(fit, key=self._load.__getitem__)
                    self._load[address] += 1
                return address
            if time.monotonic() > deadline:
                raise AreaLostError(
                    f"No worker for area '{area}' came within {self.timeout:g} s. Start "
                    f"{f'the worker {listed(names)}' if names else 'a worker'}, or wait "
                    "longer (timeout=, --timeout). A worker that has paused for lack of memory "
                    "does not count."
                )
            time.sleep(_HEARTBEAT)
        raise CancelledError

    def release(self, addresses: Iterable[str]) -> None:
        """Note that areas have left their workers."""
        with self._placing:
            self._load.subtract(addresses)

    def submit(self, address: str, function: Callable[..., Any], *args: Any) -> Future:
        """Run a function on one worker and no other."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(
                function, *args, workers=[address], allow_other_workers=False, pure=False
            )

    def wait(self, area: str, address: str, future: Future) -> Any:
        """Return a task's result. Dask itself would wait for ever for a lost or paused worker."""
        last_awake = time.monotonic()
        while not self.stopped.is_set():
            try:
                return future.result(timeout=_HEARTBEAT)
            except (KilledWorker, CancelledError, _ForgottenError) as error:
                raise WorkerLostError(area) from error
            except TimeoutError:
                if future.status == "error" and isinstance(own := future.exception(), TimeoutError):
                    raise own from None
            if address in self.workers(paused=False):
                last_awake = time.monotonic()
            elif address not in self.workers() or time.monotonic() - last_awake > self.timeout:
                raise WorkerLostError(area)
        raise CancelledError

    def run(self, area: str, function: Callable[..., Any], *args: Any) -> Any:
        """Run one task on a worker that may hold an area."""
        address = self.place(area)
        try:
            return self.wait(area, address, self.submit(address, function, *args))
        except WorkerLostError:
            raise AreaLostError(f"The worker of area '{area}' was lost. Try again.") from None
        finally:
            self.release([address])


class ClusterCrew(Crew):
    """Each operator is the result of a task pinned to its worker.

    So Dask keeps it there between iterations, and frees it when the caller lets go or dies.
    """

    def __init__(self, sources: Sources, transcript: Transcript | None, cluster: Cluster) -> None:
        super().__init__(sources, transcript)
        self._cluster, self._sources = cluster, sources
        self.homes: dict[str, str] = {}
        self._operators: dict[str, Future] = {}
        self._pending: dict[str, Future] = {}
        self._served: Counter[str] = Counter()

    def hosts(self) -> dict[str, str]:
        return {area: self._cluster.names[address] for area, address in self.homes.items()}

    def misfit(self, extent: Extent, method: Method) -> str | None:
        cluster = self._cluster
        for area, home in self.homes.items():
            asked = cluster.submit(home, partial(extent.of_area(area).misfit, method))
            if misfit := cluster.wait(area, home, asked):
                return f"on the worker of area '{area}', {misfit}"
        return None

    def close(self) -> None:
        self._cluster.release(self.homes.values())
        with suppress(OSError):  # a scheduler that has gone holds nothing
            self._cluster.client.cancel([*self._pending.values(), *self._operators.values()])
        self._pending, self._operators = {}, {}

    def _deliver(self, calls: Mapping[str, Call]) -> dict[str, Any]:
        cluster = self._cluster
        for area in self.areas if not self.homes else ():
            self.homes[area] = cluster.place(area)
            source = cloudpickle.dumps(self._sources[area])
            self._operators[area] = cluster.submit(self.homes[area], _Resident, area, source)
        # Sent as bytes, because Dask would search a message for tasks.
        self._pending = {
            area: cluster.submit(
                self.homes[area],
                _serve,
                self._operators[area],
                pickle.dumps(call),
                self._served[area],
            )
            for area, call in calls.items()
        }
        self._served.update(list(calls))
        return {a: cluster.wait(a, self.homes[a], reply) for a, reply in self._pending.items()}


class _Resident:
    """An operator that cannot be serialised, so Dask can neither spill nor move its data."""

    def __init__(self, area: str, source: bytes) -> None:
        self.operator = operators({area: pickle.loads(source)})[area]
        self.served = 0

    def __reduce__(self) -> Any:
        raise TypeError("An area's state stays on its worker.")


def _serve(resident: _Resident, call: bytes, served: int) -> Any:
    if resident.served != served:
        raise _ForgottenError
    resident.served += 1
    return pickle.loads(call)(resident.operator)
