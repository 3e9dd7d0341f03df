"""`horizon`: clearing a long period window by window, as PyPSA's rolling horizon does."""
