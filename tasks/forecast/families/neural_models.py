"""Makes neuralforecast's model objects from a config's plain values."""

import contextlib
import inspect
import io
import logging
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

from flowrec.errors import InputError, did_you_mean
from flowrec.tasks.forecast.families.arguments import constructor_parameters, require_known
from flowrec.tasks.forecast.families.family import ModelSpec

# HINT wraps another model, TimeLLM downloads and runs a model that its arguments name, and options are no models.
EXCLUDED = ("HINT", "AutoHINT", "TimeLLM", "RayOptions", "OptunaOptions")
# We set these arguments ourselves, or they take objects that a config cannot give.
RESERVED = {"h", "n_series", "alias", "optimizer", "lr_scheduler", "dataloader_kwargs"}
RESERVED |= {"futr_exog_list", "hist_exog_list", "stat_exog_list"}
TUNING_ARGUMENTS = {"trials", "num_samples", "search"}
LOSS_ARGUMENTS = ("loss", "valid_loss")
DEFAULT_TRIALS = 10
TIMEXER_PATCH = 16  # This is TimeXer's own default.
NOISY_LOGGERS = ("pytorch_lightning", "lightning", "lightning_fabric", "optuna", "ray")
QUIET_TRAINER = {
    "logger": False,
    "deterministic": "warn",
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
}


@cache
def model_classes() -> dict[str, type]:
    """Returns neuralforecast's models by name, and the `Auto` variant of each, which tunes it."""
    with quiet():
        from neuralforecast import auto, models

    classes = {name: getattr(module, name) for module in (models, auto) for name in module.__all__}
    return {
        name: model_class
        for name, model_class in classes.items()
        if name not in EXCLUDED and name.removeprefix("Auto") in classes
    }


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silences what neuralforecast and its libraries print, warn and log."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        for name in NOISY_LOGGERS:
            logging.getLogger(name).disabled = True
        for name in list(logging.root.manager.loggerDict):
            if name.startswith(NOISY_LOGGERS):
                logging.getLogger(name).setLevel(logging.ERROR)
        yield


def is_tuned(model: ModelSpec) -> bool:
    return model.kind.startswith("Auto") and model.kind != "Autoformer"


def network_kind(model: ModelSpec) -> str:
    """Names the network that is trained. For a tuned model that is the one whose settings are searched."""
    return model.kind.removeprefix("Auto") if is_tuned(model) else model.kind


def takes_regressors(model: ModelSpec) -> tuple[bool, bool]:
    """Tells whether the model takes regressors that are known in advance, and whether it takes past ones."""
    network = model_classes()[network_kind(model)]
    return bool(getattr(network, "EXOGENOUS_FUTR", False)), bool(getattr(network, "EXOGENOUS_HIST", False))


def build(model: ModelSpec, series_count: int, gpu: int | None, regressor_lists: dict[str, list[str]]) -> Any:
    """Makes the model object. `regressor_lists` holds the arguments `futr_exog_list` and `hist_exog_list`, if any."""
    settings = network_settings(model, series_count, gpu) | regressor_lists
    if is_tuned(model):
        return _build_tuned(model, series_count, settings)
    return model_classes()[model.kind](h=model.horizon, **settings)


def network_settings(model: ModelSpec, series_count: int, gpu: int | None) -> dict[str, Any]:
    """Returns the network's arguments: the user's over our defaults, and those of the trainer."""
    parameters = constructor_parameters(model_classes()[network_kind(model)])
    arguments = dict(model.arguments)
    if is_tuned(model):
        arguments = {name: value for name, value in arguments.items() if name not in TUNING_ARGUMENTS}
    require_known([*arguments, *model.arguments.get("search", ())], parameters - RESERVED, model.kind)
    for name in LOSS_ARGUMENTS:
        if name in arguments:
            arguments[name] = _loss(name, arguments[name])

    defaults = {name: value for name, value in _our_defaults(model, series_count).items() if name in parameters}
    device = {"accelerator": "cpu", "devices": 1} if gpu is None else {"accelerator": "gpu", "devices": [gpu]}
    return defaults | arguments | device | QUIET_TRAINER


def _our_defaults(model: ModelSpec, series_count: int) -> dict[str, Any]:
    defaults: dict[str, Any] = {"n_series": series_count, "random_seed": model.seed, "start_padding_enabled": True}
    if not is_tuned(model):
        defaults["input_size"] = 2 * max(model.season, model.horizon)
        defaults["scaler_type"] = "standard"  # Nodes and paths differ in size by orders of magnitude.
    if model.horizon == 1 and network_kind(model) in ("NBEATS", "NBEATSx"):
        defaults["stack_types"] = ["identity"] * 3  # Their trend and seasonality stacks need several steps.
    if model.kind == "TimeXer":  # It alone does not cut its patch to the input's length.
        defaults["patch_len"] = min(TIMEXER_PATCH, model.arguments.get("input_size", defaults["input_size"]))
    return defaults


def _loss(argument: str, name: object) -> Any:
    from neuralforecast.losses import pytorch as losses

    classes = inspect.getmembers(losses, inspect.isclass)
    point_losses = {loss_name: loss for loss_name, loss in classes if issubclass(loss, losses.BasePointLoss)}
    if str(name) not in point_losses:
        raise InputError(f"unknown {argument} {name!r}{did_you_mean(name, point_losses)}")
    return point_losses[str(name)]()


def _build_tuned(model: ModelSpec, series_count: int, settings: dict[str, Any]) -> Any:
    """Makes a model that searches neuralforecast's usual space. What the user fixes or lists replaces parts of that."""
    import optuna

    trials = model.arguments.get("trials", model.arguments.get("num_samples", DEFAULT_TRIALS))
    search = model.arguments.get("search", {})
    has_choices = all(isinstance(choices, list) and choices for choices in search.values())
    if type(trials) is not int or trials < 1 or not has_choices:
        raise InputError("`trials` must be a whole number above zero, and `search` must map arguments to lists")

    tuner: Any = model_classes()[model.kind]
    size = {"n_series": series_count} if "n_series" in constructor_parameters(tuner) else {}
    usual_space = tuner.get_default_config(h=model.horizon, backend="optuna", **size)
    losses = {name: value for name, value in settings.items() if name in LOSS_ARGUMENTS}
    fixed = {name: value for name, value in settings.items() if name not in LOSS_ARGUMENTS}

    def space(trial: Any) -> dict[str, Any]:
        # The prefix keeps these apart from the usual space's suggestions of the same name.
        listed = {name: trial.suggest_categorical(f"own_{name}", choices) for name, choices in search.items()}
        usual = {name: value for name, value in usual_space(trial).items() if name not in ("h", "loss")}
        return usual | fixed | listed

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=model.seed)
    return tuner(
        h=model.horizon, config=space, backend="optuna", num_samples=trials, search_alg=sampler, **size, **losses
    )
