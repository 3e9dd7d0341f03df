"""Showing a run's progress."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.std import tqdm

from pypsa_ocd.methods.run import Iteration, Observer


@contextmanager
def show_progress(progress: bool | Observer | None) -> Iterator[Observer]:
    """Yield what to call after each iteration; None shows a line where someone is watching."""
    if callable(progress):
        yield progress
        return
    if not (_is_watched() if progress is None else progress):
        yield lambda _: None
        return
    with tqdm(desc="building the market", bar_format="{desc} [{elapsed}]", file=sys.stderr) as line:
        blocks = 0

        def show(iteration: Iteration) -> None:
            nonlocal blocks
            blocks += iteration.iteration == 1
            line.set_description_str(
                f"{iteration.method}{f' run {blocks}' if blocks > 1 else ''}: iteration "
                f"{iteration.iteration}, cost {iteration.total_cost:,.2f}, mismatch "
                f"{iteration.flow_mismatch:.3g} MW",
                refresh=False,
            )
            line.update()

        yield show


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
