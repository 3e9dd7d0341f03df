"""The `Executor` and `Comm` of a Dask cluster. Only this package imports Dask."""
