"""What all plots share."""

import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

CHART_INCHES, MAP_INCHES = (6.4, 3.6), (9.0, 5.5)


def as_png(plot: Callable[..., Any], size: tuple[float, float] = CHART_INCHES) -> bytes:
    """Draw a plot without opening a window."""
    figure, image = Figure(figsize=size, layout="constrained"), io.BytesIO()
    plot(ax=figure.add_subplot())
    figure.savefig(image, format="png", dpi=130)
    return image.getvalue()


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def axes(
    ax: Axes | None,
    title: str,
    xlabel: str = "",
    ylabel: str = "",
    size: tuple[float, float] = CHART_INCHES,
) -> Axes:
    """Label the given axes, or new ones."""
    if ax is None:
        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    ax.set_title(literal(title), loc="left")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes, handles: Sequence[Any] = (), labels: Iterable[object] = (), title: str | None = None
) -> None:
    """Put a legend beside the axes, where it hides nothing."""
    named = {"handles": handles, "labels": list(map(literal, labels))} if len(handles) else {}
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, title=title, **named)
