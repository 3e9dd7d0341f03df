"""How a run converged, with a mark wherever it began anew."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pypsa_ocd.results.tables import ResultData, context_of
from pypsa_ocd.viz.style import axes

_STEP_STYLES = {"window": ("black", "-")}
_OTHER_STYLES = [(colour, "--") for colour in ("C1", "C2", "C4", "C5", "C6", "C8", "C9")]


def iterations(result: ResultData) -> pd.DataFrame:
    """Return the iterations in the order in which they ran, each with the `step` that it begins."""
    log = context_of(result, whole=False).log
    return result.history.assign(step="") if log is None else log.iterations


def iteration_axes(ax: Axes | None, title: str, unit: str) -> Axes:
    """Label axes on which something is shown by iteration."""
    ax = axes(ax, title, "iteration", unit)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.25)
    return ax


def mark_steps(ax: Axes, steps: pd.Series) -> None:
    """Draw a line before each window, round, or step of the search for a commitment."""
    others = iter(_OTHER_STYLES)
    for name, starts in steps[steps != ""].groupby(steps, sort=False).groups.items():
        colour, dashes = _STEP_STYLES.get(str(name)) or next(others)
        style: dict[str, Any] = {
            "colors": colour,
            "linestyles": dashes,
            "linewidths": 0.8,
            "zorder": 1,
        }
        ax.vlines(
            starts - 0.5, 0, 1, transform=ax.get_xaxis_transform(), label=f"next: {name}", **style
        )
