"""Calling a Dask actor from the caller or from another worker, without a task in between."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed.protocol import to_serialize

from pypsa_ocd.runtime.dask import internals

_LARGE = 2**19  # bytes; an array of this size is sent without copying it


@dataclass(frozen=True)
class ActorRef:
    """An actor: its worker's address, and its key."""

    address: str
    key: str


async def invoke(connection: Any, ref: ActorRef, method: str, *args: Any) -> Any:
    """Call an actor's method over a connection to its worker.

    Dask's array proxy would start a client on each worker, and wait for ever for a lost one.
    """
    reply = await connection.actor_execute(function=method, actor=ref.key, args=_packed(args))
    match reply:
        case {"status": "OK", "result": result}:
            return result
        case {"exception": error}:
            raise error
    raise internals.changed("the reply of Worker.actor_execute")


async def notify(connection: Any, ref: ActorRef, method: str, *args: Any) -> None:
    """Like `invoke`, but without waiting for a reply, which halves the cost."""
    await connection.actor_execute(function=method, actor=ref.key, args=_packed(args), reply=False)


def _packed(args: Sequence[Any]) -> list[Any]:
    """Leave numbers and short byte strings to Dask's msgpack encoding, which is much faster."""

    def is_plain(arg: Any) -> bool:
        return isinstance(arg, int | str) or (isinstance(arg, bytes) and len(arg) < _LARGE)

    return [arg if is_plain(arg) else to_serialize(arg) for arg in args]


def to_frames(value: Any) -> list[Any]:
    """Pickle a value, without copying its large arrays."""
    large: list[np.ndarray] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= _LARGE:
            large.append(np.frombuffer(raw, np.uint8))
        return raw.nbytes < _LARGE

    head = pickle.dumps(value, protocol=5, buffer_callback=is_small)
    return [head, *large]


def from_frames(frames: list[Any]) -> Any:
    """Undo `to_frames`. Compiled code needs arrays that are aligned and can be written."""
    head, *large = frames
    is_fit = (array.flags.writeable and array.ctypes.data % 8 == 0 for array in large)
    buffers = [array if fit else array.copy() for array, fit in zip(large, is_fit, strict=True)]
    return pickle.loads(head, buffers=buffers)
