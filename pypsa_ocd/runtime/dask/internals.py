"""What this package uses of Dask beyond its public interface, checked before it is relied on."""

import inspect
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

import distributed

from pypsa_ocd.errors import InputError

SUPPORTED = ">=2025.4,<2026.12"  # as in pyproject.toml
_OF_CLIENT = ("sync", "rpc", "loop.asyncio_loop", "direct_to_workers")
_OF_WORKER = (
    *("rpc", "loop.asyncio_loop", "get_current_task", "local_directory", "status.name"),
    *("state.actors", "state.nthreads", "memory_manager.memory_limit"),
)
# By function in `distributed`, the parameters that are passed to it by name.
_CALLS = {
    "Scheduler.identity": ("n_workers",),
    "Scheduler.proxy": ("worker", "msg"),
    "Worker.actor_execute": ("actor", "function", "args"),
    "actor.ProxyRPC": (),
}


def check_client(client: Any) -> None:
    """Refuse a release of Dask that lacks something that the caller uses."""
    _check("Client", client, _OF_CLIENT)


def check_worker(worker: Any) -> None:
    """Refuse a release of Dask that lacks something that a host uses."""
    _check("Worker", worker, _OF_WORKER)


def changed(what: str) -> InputError:
    """Return the error for a part of Dask that is no longer as this package knows it."""
    return InputError(
        f"This pypsa-ocd cannot run on Dask {distributed.__version__}, in which {what} has "
        f"changed. Install 'dask[distributed]{SUPPORTED}' on every machine, or upgrade pypsa-ocd."
    )


def _check(kind: str, instance: Any, attributes: Iterable[str]) -> None:
    for path in attributes:
        _find(instance, path, kind)
    for path, parameters in _CALLS.items():
        function: Callable[..., Any] = _find(distributed, path, "distributed")
        try:
            inspect.signature(function).bind_partial(**dict.fromkeys(parameters))
        except TypeError:
            raise changed(f"distributed.{path}") from None


def _find(owner: Any, path: str, name: str) -> Any:
    try:
        return attrgetter(path)(owner)
    except AttributeError:
        raise changed(f"{name}.{path}") from None
