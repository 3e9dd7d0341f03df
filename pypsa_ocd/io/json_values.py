"""Values that netCDF cannot hold, such as dates and mixed objects, as JSON. Nothing is pickled."""

import datetime
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")
# By tag: a type, what to store of a value, and how to make it again. A subclass precedes its base.
_TAGGED: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "NaT": (type(pd.NaT), str, lambda _: pd.NaT),
    "datetime": (datetime.datetime, lambda time: time.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda span: str(pd.Timedelta(span)), pd.Timedelta),
    "period": (pd.Period, lambda p: [str(p.start_time), p.freqstr], lambda p: pd.Period(*p)),
    "interval": (pd.Interval, lambda i: [i.left, i.right, i.closed], lambda i: pd.Interval(*i)),
    "decimal": (Decimal, str, Decimal),
    "complex": (complex, str, complex),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (tuple, list, tuple),
    "set": (set, list, set),
    "frozenset": (frozenset, list, frozenset),
    "dict": (dict, lambda mapping: list(mapping.items()), dict),
    "array": (np.ndarray, np.ndarray.tolist, np.array),
}


def is_text(values: pd.Index | pd.Series) -> bool:
    """Tell whether all values are texts that netCDF can hold: Unicode, without a null character."""
    return all(isinstance(value, str) and not _NOT_TEXT.search(value) for value in values)


def encode(value: Any) -> Any:
    """Return a value as JSON can hold it. One of an unknown type becomes its text."""
    if isinstance(value, np.generic):
        value = pd.Index([value])[0] if value.dtype.kind in "mM" else value.item()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list):
        return list(map(encode, value))
    for tag, (kind, store, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {tag: encode(store(value))}
    return str(value)


def decode(stored: Any) -> Any:
    """Undo `encode`."""
    if isinstance(stored, dict):
        ((tag, content),) = stored.items()
        return _TAGGED[tag][2](decode(content))
    return list(map(decode, stored)) if isinstance(stored, list) else stored


def decode_column(stored: Iterable[Any], dtype: str) -> pd.Series:
    """Return encoded values as a column, of the named type if pandas knows that name."""
    column = pd.Series(np.fromiter(map(decode, stored), object), dtype=object)
    with suppress(TypeError, ValueError):
        return column.astype(dtype)
    return column
