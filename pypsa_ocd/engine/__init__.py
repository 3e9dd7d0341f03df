"""Where areas run: in this process or on Dask workers."""
