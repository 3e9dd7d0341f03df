"""`ocd`: areas solve their own markets, and exchange border values until they agree."""

from pypsa_ocd.methods.ocd.loop import OCD, run_ocd

__all__ = ["OCD", "run_ocd"]
