"""Ties, and the cloning of a case into one case per area."""
