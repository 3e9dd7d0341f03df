"""commitment."""
