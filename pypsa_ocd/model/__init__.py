"""The market's equations, one module per family, on top of PyPSA's own model."""
