"""Handing storage levels, output and commitment on from one window to the next."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_ocd.data.big_m import COMMITTABLE
from pypsa_ocd.data.case import Case
from pypsa_ocd.data.components import CYCLIC, LEVEL, active, series
from pypsa_ocd.engine.solution import STARTS, Records
from pypsa_ocd.extensions.horizon.settings import Span, Window
from pypsa_ocd.model.model import MarketModel, Stage


class Relay:
    """Makes each window's case from what the windows before it decided day-ahead."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._levels: dict[str, pd.Series] = {}
        self._starts: dict[str, pd.Series] = dict(case.design.starts)
        self._past: dict[tuple[str, str], pd.DataFrame] = {}

    def case(self, span: Span) -> Case:
        """Return the next window's market."""
        whole = self._case
        case = whole.during(whole.network.snapshots[span.solved])
        n, levels = case.network, self._levels or self._starts
        for component, level in levels.items():
            static = n.c[component].static
            # PyPSA spares a given initial level its standing loss, which a cyclic unit must bear.
            loss = series(n, component, "standing_loss").iloc[0] * static[CYCLIC[component]]
            kept = (1 - loss[level.index]) ** n.snapshot_weightings.stores.iloc[0]
            static.loc[level.index, f"{LEVEL[component]}_initial"] = level * kept
            static.loc[level.index, CYCLIC[component]] = False
        given = {f"{attr}_initial" for attr in LEVEL.values()} if self._levels else set()
        data = {key: own for key, own in case.uncertainty.data.items() if key[1] not in given}
        window = Window(span.kept, dict(self._starts), dict(self._past))
        return replace(case, uncertainty=replace(case.uncertainty, data=data), window=window)

    def note(self, model: MarketModel, values: np.ndarray) -> Records:
        """Take a window's solution. Of the first, return where the cyclic units started."""
        assert model.case.window is not None
        n, kept, is_first = self._case.network, model.case.window.kept, not self._levels

        def scheduled(component: str, attr: str) -> pd.DataFrame:
            family = model.variables[Stage.DAY_AHEAD, f"{component}-{attr}"]
            table = pd.DataFrame(values[family.labels, 0], model.snapshots, family.names)
            return table.loc[:, table.columns.isin(active(n, component).index)]

        for component, attr in LEVEL.items():
            level = scheduled(component, attr)
            cyclic = n.c[component].static[CYCLIC[component]][level.columns].astype(bool)
            self._starts.setdefault(component, level.iloc[-1][cyclic])
            self._levels[component] = level.iloc[kept - 1]
        memory = 1 + max(
            int(n.c[c].static[["min_up_time", "min_down_time"]].to_numpy().max(initial=1))
            for c in COMMITTABLE
        )
        for key in ((c, attr) for c in COMMITTABLE for attr in ("p", "status")):
            past = pd.concat([self._past.get(key), scheduled(*key).iloc[:kept]])
            self._past[key] = past.iloc[-memory:]
        starts = pd.concat(self._starts, names=["component", "name"]).rename("level").reset_index()
        return {STARTS: starts.astype({"component": str, "name": str})} if is_first else {}
