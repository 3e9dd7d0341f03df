"""The area of each variable and row, as its position in `case.apart`."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_ocd.data.components import ASSETS, home_bus
from pypsa_ocd.model.conventions import unexpected
from pypsa_ocd.model.model import MarketModel
from pypsa_ocd.optim.programme import Programme


def asset_owners(model: MarketModel) -> np.ndarray:
    """Return the area of each column that belongs to an asset or a bus, and -1 for the others."""
    n = model.n
    at_bus = pd.Series(pd.Index(model.case.apart).get_indexer(n.buses.area), n.buses.index)
    owners = {"Grid": at_bus, **{c: home_bus(n, c).map(at_bus) for c in ASSETS}}
    owner = np.full(len(model.programme.columns) + 1, -1)
    for (_, name), family in model.variables.items():
        if (by_name := owners.get(name.partition("-")[0])) is not None:
            owner[family.labels] = np.r_[by_name, -1][by_name.index.get_indexer(family.names)]
    return owner[:-1]


def owners(programme: Programme, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the area of each row and column: that of the `known` columns it is connected to."""
    entries, columns = programme.entries, len(known)
    size = columns + len(programme.rows)
    edges = np.ones(len(entries.row), bool), (entries.column, columns + entries.row)
    count, part = connected_components(sparse.csr_array(edges, (size, size)), directed=False)
    area = np.zeros(count, int)
    area[part[:columns][known >= 0]] = known[known >= 0]
    if (area[part[:columns]] != known)[known >= 0].any():
        raise unexpected("a constraint joins two areas, and is no tie's")
    return area[part[columns:]], area[part[:columns]]
