"""Reading PyPSA networks: their components, physics, snapshots and bids."""
