"""The look that all plots share: sizes, legends, literal labels and colours."""

import colorsys
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, count
from typing import Any
from zlib import crc32

import pypsa
from matplotlib import colormaps
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.figure import Figure

from pypsa_ocd.data.components import ASSETS

CHART_INCHES, MAP_INCHES = (6.4, 3.6), (9.0, 5.5)
DIVERGING = "RdBu"  # red below zero, and blue above
_GOLDEN = 0.618034  # steps of this share of a range never return, and spread most evenly
# A carrier gets the colour of the first pattern that matches its name.
_CARRIER_COLOURS = {
    r"off.?(shore.?)?wind|wind.?off": "#6fa3d8",
    r"wind": "#2a62b8",
    r"solar|\bpv\b|csp": "#f5cf1f",
    r"\bror\b|run.of.river": "#45bdb0",
    r"phs|pump": "#62d3c8",
    r"h2|hydrogen": "#b92a9c",
    r"hydro|reservoir": "#26877d",
    r"nuclear|uranium": "#f28a1e",
    r"lignite|brown": "#86684a",
    r"coal": "#505050",
    r"ocgt": "#dc9a6e",
    r"geothermal": "#b58bb0",
    r"gas|ccgt|\bng\b|thermal": "#b0452c",
    r"oil|diesel": "#a9a9a9",
    r"bio|waste": "#8fa62f",
    r"batter|storage|store": "#9ad84a",
    r"load|shed": "#d81f26",
}
PALETTE = [
    to_hex(colormaps[name](i))
    for name in ("tab20", "tab20b")
    for i in (*range(0, 20, 2), *range(1, 20, 2))
]


def as_png(plot: Callable[..., Any], size: tuple[float, float] = CHART_INCHES) -> bytes:
    """Draw a plot without opening a window."""
    figure, image = Figure(figsize=size, layout="constrained"), io.BytesIO()
    plot(ax=figure.add_subplot())
    figure.savefig(image, format="png", dpi=130)
    return image.getvalue()


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def short_number(value: float) -> str:
    """Write a number for a headline or an axis: 0.125, 12,346 or 12.3 million."""
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{float(format(value / size, '.3g')):,g} {word}"
    return f"{value:,.0f}" if abs(value) >= 1e3 else f"{value + 0.0:.4g}"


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


def area_colours(areas: Iterable[str]) -> dict[str, str]:
    """Return another colour for each of a result's areas."""
    further = (to_hex(colorsys.hls_to_rgb(i * _GOLDEN % 1, 0.5, 0.75)) for i in count())
    return dict(zip(areas, chain(PALETTE, further), strict=False))


def carrier_colours(n: pypsa.Network, carriers: Iterable[str]) -> dict[str, str]:
    """Return a colour for each carrier, which is the same in every chart.

    It is the network's, or else the customary one. Carriers that would share that get shades of it.
    """
    wanted, given = list(carriers), n.carriers.color.items()
    colours = {name: to_hex(c) for name, c in given if isinstance(c, str) and is_color_like(c)}
    used = {name for c in ASSETS for name in set(n.c[c].static.get("carrier", ())) if name}
    for name in [*sorted(map(str, used)), "other", *ASSETS, *wanted]:
        if name not in colours:
            free = (shade for shade in _shades(_customary(name)) if shade not in colours.values())
            colours[name] = next(free, _customary(name))
    return {name: colours[name] for name in wanted}


def _customary(name: str) -> str:
    for pattern, colour in _CARRIER_COLOURS.items():
        if re.search(pattern, name, re.IGNORECASE):
            return colour
    return PALETTE[crc32(name.encode()) % len(PALETTE)]


def _shades(colour: str) -> Iterator[str]:
    """Yield a colour, and then others of its hue whose lightness lies between 0.2 and 0.85."""
    yield colour
    hue, lightness, saturation = colorsys.rgb_to_hls(*to_rgb(colour))
    for step in range(1, 100):
        share = ((lightness - 0.2) / 0.65 + step * _GOLDEN) % 1
        yield to_hex(colorsys.hls_to_rgb(hue, 0.2 + 0.65 * share, saturation))
