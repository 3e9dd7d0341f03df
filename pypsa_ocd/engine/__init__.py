"""One clearing: each area's agent, the loop over blocks of snapshots, and the diagnosis."""
