"""`ocd`: areas solve their own markets, and exchange border values until they agree."""

from pypsa_ocd.methods.ocd.loop import OCD

__all__ = ["OCD"]
