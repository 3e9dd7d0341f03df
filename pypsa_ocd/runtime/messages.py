"""Counting the bytes of messages, and logging them for an audit."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from threading import Lock
from typing import Any, TextIO

import numpy as np
import pandas as pd

CALLER = "exchange"  # the sender of a call, in the log


class MessageLog:
    """Counts `bytes`, and writes each message as a line of JSON if there is a `file`.

    `aliases` gives the name in the file of a step, of a type, or of a field as "Type.field".
    """

    def __init__(
        self, file: TextIO | None = None, aliases: Mapping[str, str] | None = None
    ) -> None:
        self.file, self.aliases, self.bytes, self._lock = file, aliases or {}, 0, Lock()

    def fork(self) -> "MessageLog":
        """Return a log that writes to the same file, and counts for itself."""
        other = MessageLog(self.file, self.aliases)
        other._lock = self._lock
        return other

    def add_calls(self, step: str, messages: Mapping[str, Any], replies: Mapping[str, Any]) -> None:
        """Log what each object was sent, and its reply."""
        for name, message in messages.items():
            self.add(CALLER, name, step, Ask() if message is None else message)
            self.add(name, CALLER, step, replies.get(name))

    def add(self, sender: str, receiver: str, step: str, message: Any) -> None:
        """Log a dataclass. A list or a dict stands for one message per item."""
        items = list(message.values()) if isinstance(message, dict) else message
        head, lines = {"from": sender, "to": receiver, "step": self.aliases.get(step, step)}, []
        for item in (items if isinstance(items, list) else [items]) if self.file else ():
            if is_dataclass(item):
                kind = type(item).__name__
                body = {"type": self.aliases.get(kind, kind), "fields": self._as_json(item)}
                lines.append(json.dumps(head | body, allow_nan=False) + "\n")
        self.extend(_size_of(message), "".join(lines))

    def extend(self, size: int, lines: str) -> None:
        """Append lines, such as those of a worker's own log."""
        with self._lock:
            self.bytes += size
            if self.file:
                self.file.write(lines)

    def _as_json(self, value: Any) -> Any:
        if is_dataclass(value):
            kind, names = type(value).__name__, (field.name for field in fields(value))
            value = {self.aliases.get(f"{kind}.{n}", n): getattr(value, n) for n in names}
        if isinstance(value, pd.DataFrame | pd.Series):
            return self._as_json(value.reset_index().to_numpy(object).tolist())
        if isinstance(value, np.ndarray | np.generic):
            is_finite = value.dtype.kind != "f" or np.isfinite(value).all()
            return value.tolist() if is_finite else self._as_json(value.tolist())
        if isinstance(value, float) and not np.isfinite(value):  # JSON has no such numbers
            return None if np.isnan(value) else str(value)
        if isinstance(value, Mapping):
            return {str(key): self._as_json(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._as_json(item) for item in value]
        return value if isinstance(value, str | int | float | None) else str(value)


@dataclass(frozen=True)
class Ask:
    """Stands in the log for a call without a message."""


def _size_of(value: Any) -> int:
    """Count the bytes of a message's numbers and texts, without any framing."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, float | int):
        return 8
    if is_dataclass(value):
        return sum(map(_size_of, vars(value).values()))
    if isinstance(value, str):
        return len(value.encode())
    if isinstance(value, list | tuple):
        return sum(map(_size_of, value))
    if isinstance(value, Mapping):
        return _size_of(list(value.items()))
    return 0 if value is None else 8
