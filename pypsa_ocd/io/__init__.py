"""File formats: the networks and scenario tables that users bring, and our own netCDF."""
