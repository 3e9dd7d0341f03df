"""A user's network and scenarios: reading their attributes, checking them, and the `Case`."""
