"""The tables of the shipped cases; `pypsa_ocd.examples` turns them into networks."""
