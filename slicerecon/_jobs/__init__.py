"""Planning a reconstruction and running it on a Dask cluster."""
