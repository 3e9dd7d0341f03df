"""A user's tables in the plain types that PyPSA itself makes, with NaN for whatever is missing."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from pypsa_ocd.errors import InputError, listed


def plain_table(table: pd.DataFrame, component: str) -> pd.DataFrame:
    """Return a table with text as headings, and without categorical or nullable columns."""
    if not table.columns.empty and infer_dtype(table.columns, skipna=False) != "string":
        table = table.set_axis(list(map(str, table.columns)), axis=1)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()].unique()
        raise InputError(f"The {component} table has the column {listed(twice)} twice. Drop one.")
    return plain_values(table)


def plain_values(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table without categorical or nullable columns. The values stay the same."""
    dtypes = table.dtypes.tolist()
    odd = {dtype for dtype in set(dtypes) if not _is_plain(dtype)}
    for position in [i for i, dtype in enumerate(dtypes) if dtype in odd] if odd else ():
        column = table.iloc[:, position]
        is_text = column.dtype in (object, "str")
        if not (is_text and infer_dtype(column, skipna=False) in ("string", "empty")):
            table = table.copy(deep=False)
            table.isetitem(position, _plain_column(column))
    return table


def _is_plain(dtype: np.dtype) -> bool:
    if isinstance(dtype, np.dtype):
        return dtype.kind != "O" and dtype != np.float16
    return isinstance(dtype, pd.DatetimeTZDtype)


def _plain_column(column: pd.Series) -> pd.Series:
    objects = column.astype(object).where(column.notna().to_numpy(bool), np.nan)
    numbers = objects.infer_objects()
    # Beside a NaN, a long integer would be rounded.
    is_exact = numbers.dtype.kind in "biuf" and numbers.astype(object).equals(objects)
    return numbers if is_exact else objects


def as_list(given: Any) -> list[Any]:
    """Return a setting that is one item, or several, as a list."""
    return list(given) if is_list_like(given) else [given]
