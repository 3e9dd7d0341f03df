"""Readers of the files that users bring: networks and scenario tables."""
