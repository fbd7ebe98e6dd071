"""Importing this module loads all that `worker_preload` does, and what a worker needs to run Prefect tasks."""

from flowrec.flows.processes.worker_preload import preload

preload("prefect.task_engine", "prefect_dask", "flowrec.flows.steps")
