"""Questions that take several clearings to answer."""
