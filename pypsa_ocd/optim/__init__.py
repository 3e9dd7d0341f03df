"""Two-stage quadratic programmes as matrices, and the numerics that solve them."""
