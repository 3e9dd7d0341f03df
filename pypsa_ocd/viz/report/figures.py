"""The data from which the page's script draws the charts over time.

Plotly reads text as markup, so every name is escaped here.
"""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pypsa_ocd.data.periods import as_text
from pypsa_ocd.results.stage_view import StageView
from pypsa_ocd.viz.charts import KINDS, Chart, Charts

_CHART_POINTS = 400  # beyond that, snapshots are averaged


def chart_data(view: StageView) -> list[dict[str, Any]]:
    """Return the charts of all areas together, then of each, and then of each further carrier."""
    charts, areas = Charts(view.solved), view.case.areas
    step = -(-len(view.n.snapshots) // _CHART_POINTS)
    snapshots = view.n.snapshots[::step]
    is_time = isinstance(snapshots, pd.DatetimeIndex)
    labels = escaped(as_text(snapshots))
    axis, by_area = {"x": labels, "is_time": is_time and len(snapshots) > 1}, []
    first, *others = charts.carriers
    choices = [("All areas", None, first), *((a, a, first) for a in areas if len(areas) > 1)]
    for name, area, carrier in [*choices, *((f"All areas: {c}", None, c) for c in others)]:
        every_kind = (charts.chart(kind, area, carrier) for kind in KINDS)
        shown = [_chart(chart, step) for chart in every_kind if not chart.is_empty]
        by_area.append({"area": name, **axis, "charts": shown})
    return by_area


def _chart(chart: Chart, step: int) -> dict[str, Any]:
    def series(table: pd.DataFrame) -> list[dict[str, Any]]:
        means = table.groupby(np.arange(len(table)) // step).mean().rename(columns=str)
        return [
            {"name": escape(name), "y": rounded(values, 2), "colour": chart.colours.get(name)}
            for name, values in means.items()
        ]

    title = escape(chart.title) + (f" (means of {step} snapshots)" if step > 1 else "")
    parts = {part: series(getattr(chart, part)) for part in ("stacked", "lines", "band")}
    return {"title": title, "unit": chart.unit, **parts}


def escaped(names: Any) -> list[str]:
    """Return names as Plotly shows them literally."""
    return [escape(str(name)) for name in names]


def rounded(values: Any, decimals: int) -> list[Any]:
    """Return numbers for JSON, without a negative zero, and with None for what is no number."""
    numbers = np.asarray(values, float).round(decimals) + 0.0
    plain = numbers.astype(object)
    plain[~np.isfinite(numbers)] = None
    return list(plain.tolist())
