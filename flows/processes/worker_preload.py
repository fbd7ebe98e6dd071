"""Importing this module loads what nearly every worker needs. The fork server imports it, and nothing else should."""

import gc
import warnings
from contextlib import suppress
from importlib import import_module


def preload(*modules: str) -> None:
    """Imports modules for the workers to inherit. None may start a thread, or the process could not be forked."""
    gc.disable()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for module in modules:
            with suppress(Exception):  # a worker that needs the module then meets the fault itself, and reports it
                import_module(module)
    gc.freeze()  # the workers' collections then pass over what they inherit
    gc.enable()


preload("distributed", "flowrec.flows.cluster", "flowrec.tasks.pipeline", "statsforecast.models", "lightgbm")
