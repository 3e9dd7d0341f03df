"""Measuring messages, and writing them down for an audit."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from threading import Lock
from typing import Any, TextIO

import numpy as np
import pandas as pd

EXCHANGE = "exchange"


def size_of(value: Any) -> int:
    """Count the bytes of a message's numbers and texts, without any framing."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, float | int):
        return 8
    if is_dataclass(value):
        return sum(map(size_of, vars(value).values()))
    if isinstance(value, str):
        return len(value.encode())
    if isinstance(value, list | tuple):
        return sum(map(size_of, value))
    if isinstance(value, Mapping):
        return size_of(list(value.items()))
    return 0 if value is None else 8


class MessageLog:
    """Writes one line of JSON per message."""

    def __init__(self, file: TextIO) -> None:
        self._file, self._lock = file, Lock()

    def copy(self, lines: str) -> None:
        """Take over the lines of another transcript."""
        with self._lock:
            self._file.write(lines)

    def write(self, sender: str, receiver: str, step: str, message: Any) -> None:
        """Write a message down; a list or a dict stands for one message per item."""
        items = list(message.values()) if isinstance(message, dict) else message
        for item in items if isinstance(items, list) else [items]:
            if is_dataclass(item) and not isinstance(item, type):
                head = {"from": sender, "to": receiver, "step": step, "type": type(item).__name__}
                line = json.dumps({**head, "fields": _plain(item)}, allow_nan=False)
                with self._lock:
                    self._file.write(line + "\n")


class MessageCounter:
    """Counts the bytes of messages, and writes them down if there is a `transcript`."""

    def __init__(self, transcript: MessageLog | None) -> None:
        self.transcript, self.bytes, self._lock = transcript, 0, Lock()

    def note(self, sender: str, receiver: str, step: str, message: Any) -> None:
        """Note one message."""
        with self._lock:
            self.bytes += size_of(message)
        if self.transcript:
            self.transcript.write(sender, receiver, step, message)

    def witness(self, area: str, step: str, message: Any, reply: Any) -> None:
        """Note what an area was sent, and its reply."""
        self.note(EXCHANGE, area, step, message)
        self.note(area, EXCHANGE, step, reply)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, pd.DataFrame | pd.Series):
        return _plain(value.reset_index().to_numpy(object).tolist())
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if is_plain else _plain(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):  # JSON has no such numbers
        return None if np.isnan(value) else str(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)
