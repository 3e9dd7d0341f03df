"""A host's checkpoints: files on its worker's disk, with a copy on another machine's."""

import pickle
import shutil
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from distributed import Worker, get_worker

from pypsa_ocd.runtime.dask.rpc import ActorRef

RemoteCall = Callable[..., Any]


class StateLostError(Exception):
    """No worker that may hold a host has its saved state."""


def folder_of(worker: Worker, token: str) -> Path:
    """Return a folder beside the worker's own, which Dask clears when the worker ends."""
    folder = Path(worker.local_directory).parent / f"pypsa-ocd-{token}"
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


class CheckpointReplica:
    """An actor that keeps a host's files on one worker, until the client frees it or ends."""

    def __init__(self, token: str) -> None:
        worker = get_worker()
        self._folder = folder_of(worker, token)
        weakref.finalize(self, _clear, worker, self._folder).atexit = False

    def put(self, name: str, content: bytes) -> None:
        with _write_atomically(self._folder / name) as file:
            file.write(content)

    def get(self, name: str) -> bytes:
        return (self._folder / name).read_bytes()


class CheckpointStore:
    """Reads and writes checkpoints. `call` reaches the `replicas` on other disks."""

    def __init__(self, folder: Path, replicas: Sequence[ActorRef], call: RemoteCall) -> None:
        self._folder, self._replicas, self._call = folder, list(replicas), call

    def save(self, name: str, state: Any) -> None:
        """Write a state, and its copies."""
        path = self._folder / name
        with suppress(OSError):  # a full disk must not end a run that may never need the file
            path.unlink(missing_ok=True)
            with _write_atomically(path) as file:
                pickle.dump(state, file, protocol=5)
            self._copy(path)

    def load(self, name: str) -> Any:
        """Read a state from this disk or from a replica, and restore its missing copies."""
        path = self._folder / name
        for replica in () if path.exists() else self._replicas:
            with suppress(OSError):
                content = self._call(replica, "get", name)
                with _write_atomically(path) as file:
                    file.write(content)
                break
        if not path.exists():
            raise StateLostError
        self._copy(path)
        with path.open("rb") as file:
            return pickle.load(file)

    def copy_to(self, replicas: Sequence[ActorRef]) -> None:
        """Switch to other replicas, and send them the existing checkpoints."""
        self._replicas = list(replicas)
        for path in self._folder.iterdir():
            self._copy(path)

    def _copy(self, path: Path) -> None:
        for replica in list(self._replicas):
            try:
                self._call(replica, "put", path.name, path.read_bytes())
            except (OSError, KeyError):  # its worker has gone, which need not stop this one
                self._replicas.remove(replica)


@contextmanager
def _write_atomically(path: Path) -> Iterator[BinaryIO]:
    with path.with_suffix(".part").open("wb") as file:
        yield file
    path.with_suffix(".part").replace(path)


def _clear(worker: Worker, folder: Path) -> None:
    """Leave the files if the worker is ending, since it may come back for them."""
    if worker.status.name in ("running", "paused"):
        shutil.rmtree(folder, ignore_errors=True)
