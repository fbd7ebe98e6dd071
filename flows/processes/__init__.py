"""The other processes that a command starts: the Prefect server, Dask's workers, and scheduled runs."""
