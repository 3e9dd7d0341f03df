"""The spans of snapshots that are solved at once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """The positions of the snapshots that are `solved` at once, and how many of them are `kept`."""

    solved: range
    kept: int


def spans(count: int, length: int, overlap: int = 0) -> list[Span]:
    """Cut `count` snapshots into spans of `length`, whose last `overlap` are only look-ahead."""
    step = length - overlap
    starts = range(0, count, step)
    return [Span(range(t, min(t + length, count)), min(step, count - t)) for t in starts]
