"""Dates that a spreadsheet has turned into numbers."""

import pandas as pd

_DAY_NUMBERS = 18264, 73051  # Excel's for 1950 and for 2100


def are_day_numbers(labels: pd.Index) -> bool:
    """Tell whether labels could be dates as Excel stores them."""
    return labels.dtype.kind in "if" and bool(labels.to_series().between(*_DAY_NUMBERS).all())


def from_day_numbers(labels: pd.Index) -> pd.DatetimeIndex:
    """Read Excel's day numbers. With four decimals they are right to a few seconds only."""
    dates = pd.to_datetime(labels, unit="D", origin="1899-12-30")
    minutes = dates.round("min")
    return minutes if (abs(dates - minutes) < pd.Timedelta(seconds=5)).all() else dates.round("s")
