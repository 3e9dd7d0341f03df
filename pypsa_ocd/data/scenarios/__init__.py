"""Scenarios: as users give them, drawn, thinned out, and aligned with a network."""
