"""Trains one neuralforecast model on all series, on a GPU if there is one."""

import contextlib
import inspect
import io
import logging
import math
import os
import tempfile
import warnings
from collections.abc import Collection, Iterator
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from flowrec.arrays import Floats
from flowrec.errors import InputError, nearest
from flowrec.tasks.forecast.families.arguments import constructor_parameters, require_known
from flowrec.tasks.forecast.families.devices import free_gpu
from flowrec.tasks.forecast.families.fallback import fall_back, implausibility
from flowrec.tasks.forecast.families.family import BaseForecast, Batch, Dependence, Family, ModelSpec, SeriesForecast

# HINT wraps another model, TimeLLM downloads and runs a model that its arguments name, and options are no models.
EXCLUDED = ("HINT", "AutoHINT", "TimeLLM", "RayOptions", "OptunaOptions")
RESERVED = {"h", "n_series", "alias", "optimizer", "lr_scheduler", "dataloader_kwargs"}
RESERVED |= {f"{kind}_exog_list" for kind in ("futr", "hist", "stat")}
TUNING = {"trials", "num_samples", "search"}
RESIDUAL_STEPS = 48


@cache
def classes() -> dict[str, type]:
    with _quiet():
        from neuralforecast import auto, models

    found = {name: getattr(module, name) for module in (models, auto) for name in module.__all__}
    return {name: kind for name, kind in found.items() if name not in EXCLUDED and name.removeprefix("Auto") in found}


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    names = ("pytorch_lightning", "lightning", "lightning_fabric", "optuna", "ray")
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        for name in names:
            logging.getLogger(name).disabled = True
        for name in list(logging.root.manager.loggerDict):
            if name.startswith(names):
                logging.getLogger(name).setLevel(logging.ERROR)
        yield


def _settings(model: ModelSpec, count: int, gpu: int | None) -> dict[str, Any]:
    """The arguments of the underlying model: the user's, over ours."""
    from neuralforecast.losses import pytorch as losses

    known = constructor_parameters(classes()[model.kind.removeprefix("Auto")])
    given = {key: value for key, value in model.arguments.items() if not (_tuned(model) and key in TUNING)}
    require_known([*given, *model.arguments.get("search", ())], known - RESERVED, model.kind)
    for key in {"loss", "valid_loss"} & set(given):
        options = {n: c for n, c in inspect.getmembers(losses, inspect.isclass) if issubclass(c, losses.BasePointLoss)}
        if str(given[key]) not in options:
            raise InputError(f"unknown {key} {given[key]!r}{nearest(given[key], options)}")
        given[key] = options[given[key]]()
    ours: dict[str, Any] = {"n_series": count, "random_seed": model.seed, "start_padding_enabled": True}
    if not _tuned(model):
        # Nodes and paths differ in size by orders of magnitude, so each window is scaled.
        ours |= {"input_size": 2 * max(model.season, model.horizon), "scaler_type": "standard"}
    if model.horizon == 1 and model.kind.removeprefix("Auto") in ("NBEATS", "NBEATSx"):
        ours["stack_types"] = ["identity"] * 3  # their trend and seasonality stacks need several steps
    if model.kind == "TimeXer":  # it alone does not cut its patch to the input
        ours["patch_len"] = min(16, given.get("input_size", ours["input_size"]))
    trainer = {"accelerator": "cpu", "devices": 1} if gpu is None else {"accelerator": "gpu", "devices": [gpu]}
    trainer |= {"logger": False, "deterministic": "warn"}
    trainer |= dict.fromkeys(("enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False)
    return {key: value for key, value in ours.items() if key in known} | given | trainer


def _tuned(model: ModelSpec) -> bool:
    return model.kind.startswith("Auto") and model.kind != "Autoformer"


def _build(model: ModelSpec, count: int, gpu: int | None, exogenous: dict[str, list[str]]) -> Any:
    kind, settings = classes()[model.kind], _settings(model, count, gpu) | exogenous
    if not _tuned(model):
        return kind(h=model.horizon, **settings)
    import optuna

    trials, search = (
        model.arguments.get("trials", model.arguments.get("num_samples", 10)),
        model.arguments.get("search", {}),
    )
    if type(trials) is not int or trials < 1 or not all(isinstance(one, list) and one for one in search.values()):
        raise InputError("`trials` must be a whole number above zero, and `search` must map arguments to lists")
    size = {"n_series": count} if "n_series" in constructor_parameters(kind) else {}
    usual = kind.get_default_config(h=model.horizon, backend="optuna", **size)  # type: ignore[attr-defined]
    losses = {key: settings.pop(key) for key in ("loss", "valid_loss") if key in settings}

    def space(trial: Any) -> dict[str, Any]:
        own = {key: trial.suggest_categorical(f"own_{key}", choices) for key, choices in search.items()}
        return {key: value for key, value in usual(trial).items() if key not in ("h", "loss")} | settings | own

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=model.seed)
    return kind(
        h=model.horizon, config=space, backend="optuna", num_samples=trials, search_alg=sampler, **size, **losses
    )


class Neural(Family):
    install_hint = "neural models need `pip install 'flowrec[neural]'`"
    wants_gpu = True

    def kinds(self) -> Collection[str]:
        return classes() if find_spec("neuralforecast") else ()

    def validate(self, model: ModelSpec) -> None:
        with _quiet():
            _build(model, 2, None, {})

    def dependence(self, model: ModelSpec) -> Dependence:
        kind = classes()[model.kind.removeprefix("Auto") if _tuned(model) else model.kind]
        known, past = (bool(getattr(kind, flag, False)) for flag in ("EXOGENOUS_FUTR", "EXOGENOUS_HIST"))
        return Dependence(seed=True, other_series=True, known_regressors=known or past, past_regressors=past)

    def device(self) -> str:
        import torch

        return "GPU" if torch.cuda.is_available() else "CPU"

    def forecast(self, model: ModelSpec, batch: Batch) -> BaseForecast:
        import torch

        with free_gpu(torch.cuda.device_count()) if self.device() == "GPU" else contextlib.nullcontext() as gpu:
            return BaseForecast.of_series(_train(model, batch, gpu))


def _frame(model: ModelSpec, batch: Batch, usable: list[int]) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Through the horizon, and which of its columns are regressors. A model that takes no future has all as past."""
    lengths, h = [len(batch.series[k]) for k in usable], model.horizon
    columns = {"y": batch.series} | {
        f"x{k}": one for k, one in enumerate((*batch.known.values(), *batch.past.values()))
    }
    frame = pd.DataFrame({"unique_id": np.repeat(usable, np.add(lengths, h))})
    frame["ds"] = np.concatenate([np.arange(max(lengths) - length, max(lengths) + h) for length in lengths])
    for name, rows in columns.items():
        frame[name] = np.concatenate(
            [np.resize(rows[k], length + h) for k, length in zip(usable, lengths, strict=True)]
        )
    kind = classes()[model.kind.removeprefix("Auto") if _tuned(model) else model.kind]
    names, count = list(columns)[1:], len(batch.known) * getattr(kind, "EXOGENOUS_FUTR", False)
    return frame, {
        key: own for key, own in {"futr_exog_list": names[:count], "hist_exog_list": names[count:]}.items() if own
    }


def _train(model: ModelSpec, batch: Batch, gpu: int | None) -> list[SeriesForecast]:
    """Tuning holds out the last horizon before the cutoff."""
    classes()
    import torch
    from neuralforecast import NeuralForecast

    series = batch.series
    h, least = model.horizon, model.horizon * (2 if _tuned(model) else 1) + max(model.season, 6)
    usable = [k for k, y in enumerate(series) if len(y) >= least and np.ptp(y) > 0]
    # A constant needs no model, and would only teach the others nothing.
    fits = [fall_back(model, y, f"it has fewer than {least} values") for y in series]
    fits = [
        SeriesForecast(one.point, one.residuals) if np.ptp(y) == 0 else one for one, y in zip(fits, series, strict=True)
    ]
    if not usable:
        return fits
    lengths = [len(series[k]) for k in usable]
    whole, exogenous = _frame(model, batch, usable)
    frame, ahead = whole[whole["ds"] < max(lengths)], ["unique_id", "ds", *exogenous.get("futr_exog_list", ())]
    torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS", "1")))
    with _quiet(), tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        engine = NeuralForecast([_build(model, len(usable), gpu, exogenous)], freq=1)
        engine.fit(frame, val_size=h if _tuned(model) or model.arguments.get("early_stop_patience_steps", 0) > 0 else 0)

        def predict(back: int) -> Floats:
            torch.manual_seed(model.seed)
            seen = frame[frame["ds"] < (end := max(lengths) - back)]
            future = whole[whole["ds"].between(end, end + h - 1) & whole["unique_id"].isin(seen["unique_id"])]
            found = engine.predict(seen, futr_df=future[ahead] if ahead[2:] else None).sort_values(["unique_id", "ds"])
            values = np.full((len(series), h), np.nan)
            values[found["unique_id"].unique()] = found.iloc[:, 2].to_numpy(float).reshape(-1, h)
            return values

        forecasts = predict(0)
        # In-sample forecasts from a few earlier origins give the residuals.
        origins = min(math.ceil(RESIDUAL_STEPS / h), 24, max((max(lengths) - model.season) // h, 1))
        fitted = np.hstack([predict(back * h) for back in range(origins, 0, -1)])
    for k in usable:
        y, reason = series[k], implausibility(forecasts[k], series[k], model)
        residuals = y[-fitted.shape[1] :] - fitted[k, -len(y) :]
        fits[k] = fall_back(model, y, reason) if reason else SeriesForecast(forecasts[k], residuals)
    return fits
