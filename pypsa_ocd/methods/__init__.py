"""The ways to clear: each has an area's side and an exchange, and knows no PyPSA component."""
