"""Zonal markets that can be solved on paper."""

import pypsa


def loop():
    """Zone N has cheap plants at n1 and n2, and S has the load. The line n1-s is narrow."""
    n = pypsa.Network()
    n.add("Bus", ["n1", "n2", "s"], area=["N", "N", "S"])
    n.add(
        "Generator", ["n1", "n2", "s"], bus=["n1", "n2", "s"], p_nom=400, marginal_cost=[10, 20, 50]
    )
    n.add("Load", "city", bus="s", p_set=250)
    ends = {"bus0": ["n1", "n2", "n1"], "bus1": ["s", "s", "n2"]}
    n.add("Line", ["n1-s", "n2-s", "n1-n2"], x=0.01, s_nom=[100, 200, 200], **ends)
    return n
