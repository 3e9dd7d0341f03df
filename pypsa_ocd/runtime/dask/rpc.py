"""Calling a Dask actor from the caller or from another worker, without a task in between."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed.protocol import to_serialize

_LARGE = 2**19  # bytes from which an array travels as it lies in memory


@dataclass(frozen=True)
class ActorRef:
    """An actor: its worker's address, and its key."""

    address: str
    key: str


async def invoke(connection: Any, ref: ActorRef, method: str, *args: Any) -> Any:
    """Call an actor's method over a connection to its worker.

    Dask's own proxy would start a client on each worker, and wait for ever for a lost one.
    """
    reply = await connection.actor_execute(function=method, actor=ref.key, args=_packed(args))
    if reply["status"] != "OK":
        raise reply["exception"]
    return reply["result"]


async def notify(connection: Any, ref: ActorRef, method: str, *args: Any) -> None:
    """Do the same, but only until the call has left. Going without a reply halves its cost."""
    await connection.actor_execute(function=method, actor=ref.key, args=_packed(args), reply=False)


def _packed(args: Sequence[Any]) -> list[Any]:
    """Leave numbers and a few bytes to the message's own encoding, which is much faster."""
    return [
        own
        if isinstance(own, int | str) or (isinstance(own, bytes) and len(own) < _LARGE)
        else to_serialize(own)
        for own in args
    ]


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
    is_fit = (own.flags.writeable and own.ctypes.data % 8 == 0 for own in large)
    buffers = [own if fit else own.copy() for own, fit in zip(large, is_fit, strict=True)]
    return pickle.loads(head, buffers=buffers)
