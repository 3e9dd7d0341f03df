"""Running code here or on Dask workers: an `Executor` calls objects, and a `Comm` sends arrays."""
