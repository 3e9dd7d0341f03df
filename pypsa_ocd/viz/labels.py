"""Names on a map that keep clear of each other, whatever the figure's size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from pypsa_ocd.viz.style import literal

_ABOVE, _STEP, _RINGS = 8.0, 5.0, 60  # points above its bus; and the search for a free place
_MANY = 30  # names, from which they are written smaller


def name_places(ax: Axes, places: pd.DataFrame) -> None:
    """Write each row's label near its `x` and `y`. A line leads to one that had to move away."""
    style: dict[str, Any] = {
        "textcoords": "offset points",
        "ha": "center",
        "va": "center",
        "weight": "bold",
        "size": 9 if len(places) < _MANY else 7,
        "path_effects": [withStroke(linewidth=2.5, foreground="white")],
        "arrowprops": {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2},
        "zorder": 5,
    }
    labels = [
        ax.annotate(literal(name), (x, y), (0, _ABOVE), **style)
        for name, x, y in zip(places.index, places.x, places.y, strict=True)
    ]
    for label in labels:
        label.set_in_layout(False)
    ax.add_artist(_Placer(labels))


class _Placer(Artist):
    """Draws nothing, but moves the labels before they are drawn, once their sizes are known."""

    def __init__(self, labels: list[Annotation]) -> None:
        super().__init__()
        self._labels = labels
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        taken: list[Bbox] = []
        per_point = renderer.points_to_pixels(1.0)
        for label in self._labels:
            label.xyann = 0.0, 0.0
            label.update_positions(renderer)
            box = Text.get_window_extent(label, renderer).padded(per_point)
            moved = ((at, box.translated(*per_point * at)) for at in _offsets())
            at, box = next(((at, b) for at, b in moved if not b.count_overlaps(taken)), (0, box))
            label.xyann = tuple(np.broadcast_to(at, 2))
            assert label.arrow_patch is not None
            label.arrow_patch.set_visible(bool(np.hypot(*label.xyann) > 2 * _ABOVE))
            taken.append(box)


def _offsets() -> Iterator[np.ndarray]:
    for ring in range(_RINGS):
        for angle in np.linspace(0, 2 * np.pi, 8 + 2 * ring, endpoint=False):
            yield (_ABOVE + _STEP * ring) * np.array([np.sin(angle), np.cos(angle)])
