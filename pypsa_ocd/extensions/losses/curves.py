"""The segments that approximate r T², for flows up to `most`, by (snapshot, branch, scenario)."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pypsa_ocd.errors import InputError


class Segment(NamedTuple):
    """Loss ≥ `slope` · |T| + `offset`, in the (snapshot, branch) where it is `used`."""

    slope: np.ndarray
    offset: np.ndarray
    used: np.ndarray


def tangents(r: np.ndarray, most: np.ndarray, settings: Mapping[str, Any]) -> list[Segment]:
    """Return PyPSA's tangents, at equal distances. They lie below r T², so no cap cuts them."""
    points = (k / settings["segments"] * most for k in range(1, settings["segments"] + 1))
    return [_through(r, at, at, most > 0) for at in points]


def secants(
    r: np.ndarray, most: np.ndarray, settings: Mapping[str, Any], keep_ratings: bool
) -> list[Segment]:
    """Return PyPSA's secants. With `keep_ratings`, replace them where they would cut a rating.

    The last of PyPSA's ends beyond the rating. It can therefore reach the cap r · rating² while
    T + loss is still below the rating, and the cap then limits the flow. There, the breakpoints
    are scaled so that the last is the rating. Each secant is also halved, which quarters its error:
    `atol` holds for each branch, and in a grid of many short ones the errors add up.
    """
    spans = list(_breakpoints(r, most, settings))
    plain = [_through(r, start, end, start < most) for start, end in spans]
    at_rating = np.max([(slope * most + offset) / (1 + slope) for slope, offset, _ in plain], 0)
    is_cut = at_rating > r * most**2
    if not (keep_ratings and is_cut.any()):
        return plain
    last = np.max([np.where(start < most, end, 0.0) for start, end in spans], axis=0)
    scale, segments = np.divide(most, last, out=np.ones(is_cut.shape), where=is_cut), []
    for start, end in spans:
        low, middle, high = scale * start, scale * (start + end) / 2, scale * end
        segments.append(_through(r, low, np.where(is_cut, middle, high), start < most))
        segments.append(_through(r, np.where(is_cut, middle, low), high, is_cut & (start < most)))
    return segments


def _through(r: np.ndarray, start: np.ndarray, end: np.ndarray, where: np.ndarray) -> Segment:
    """Return the line that meets r T² at two flows, for wherever any scenario needs it."""
    return Segment(r * (start + end), -r * start * end, where.max(axis=2))


def _breakpoints(
    r: np.ndarray, most: np.ndarray, settings: Mapping[str, Any]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the ends of each secant, which is as long as `atol` or `rtol` allows."""
    rtol, first = settings["rtol"], np.ones((len(most), 1, 1)) * 2 * np.sqrt(settings["atol"] / r)
    start, end = 0 * first, first
    for k in range(1, settings["max_segments"] + 1):
        yield start, end
        if (end >= most).all():
            return
        start, end = end, end * max((k + 1) / k, 1 + 2 * (rtol + np.sqrt(rtol + rtol**2)))
    raise InputError("Losses need more secants than max_segments. Raise it, or atol, or rtol.")
