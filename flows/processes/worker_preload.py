"""Importing this loads what nearly every worker needs. It starts no thread, so that the process can be forked."""

import gc
import warnings
from contextlib import suppress
from importlib import import_module

gc.disable()
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    for module in (
        "distributed",
        "prefect.task_engine",
        "flowrec.flows.cluster",
        "flowrec.tasks.pipeline",
        "statsforecast.models",
        "lightgbm",
    ):
        with suppress(Exception):  # a worker that needs it then says why
            import_module(module)
gc.freeze()
gc.enable()
