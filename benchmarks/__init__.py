"""The benchmark suite, for asv, and the scripts that measure the figures in the docs."""
