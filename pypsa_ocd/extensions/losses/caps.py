"""Keeping the ratings in a model whose loss rows PyPSA has built, as under `StochasticMarket`."""

import numpy as np
import pypsa

from pypsa_ocd.data.components import PASSIVE


def lift_loss_caps(n: pypsa.Network) -> None:
    """Raise each cap r · rating² in `n.model` to the loss at which T + loss reaches the rating.

    A secant lies above r T², so it can reach the cap first, and the cap would then limit the flow.
    """
    rows = n.model.constraints
    for component in (c for c in PASSIVE if f"{c}-loss_secants-pos" in rows):
        cap, secants = (rows[f"{component}-loss_{name}"] for name in ("upper", "secants-pos"))
        r = n.c[component].da.r_pu_eff
        rating = np.sqrt(cap.rhs / r.where(r > 0))
        slope = secants.coeffs.sum("_term") - 1  # the other term is the loss itself
        at_rating = ((slope * rating + secants.rhs) / (1 + slope)).max("secant")
        cap.rhs = np.fmax(cap.rhs, at_rating.reindex_like(cap.rhs))
