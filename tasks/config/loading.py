"""Reads a `Config` from a YAML file or from Python's values, and reports all its problems at once."""

import json
import os
import re
from pathlib import Path

import yaml
from pydantic import ValidationError

from flowrec import limits
from flowrec.errors import InputError
from flowrec.tasks import secrets
from flowrec.tasks.config.databases import RawConfig
from flowrec.tasks.config.problems import find_problems
from flowrec.tasks.config.schema import Config
from flowrec.tasks.config.yaml_syntax import Loader, require_small_document
from flowrec.tasks.ingest.formats.archives import read_bytes
from flowrec.tasks.ingest.formats.text import to_utf8

# The environment variables that fill in for keys which the config lacks.
SERVICE_VARIABLES = {"prefect": "PREFECT_API_URL", "dask": "DASK_SCHEDULER_ADDRESS", "mlflow": "MLFLOW_TRACKING_URI"}
STORE_VARIABLE = "FLOWREC_STORE"
WEBHOOK_VARIABLE = "FLOWREC_WEBHOOK"

WEB_ADDRESS = re.compile(r"https?://[^\s\"',}]+")  # up to whatever may end a value in YAML


def load_config(path: str | Path) -> Config:
    """Reads a config file, and fills it in from the environment. Each problem in the error names its key and row."""
    path = Path(path).absolute()
    content = read_bytes(path, limits.CONFIG_BYTES)
    text = to_utf8(content, path.name, None, "save the config as UTF-8").text.decode()
    _remember_secrets(text)
    root, raw = _parse_yaml(text, path.name)
    _fill_from_environment(raw)
    try:
        config = Config.model_validate(raw)
    except ValidationError as error:
        lines = [f"{path.name}, row {problem.row}: {problem.text}" for problem in find_problems(error, root)]
        raise InputError(secrets.redact("\n".join(lines))) from None
    return config.located(path.parent)


def config_of(keys: RawConfig, folder: Path) -> Config:
    """Builds a config from Python's values, with file names relative to `folder`. It ignores the environment."""
    secrets.remember(str(keys))
    try:
        return Config.model_validate(keys).located(folder)
    except ValidationError as error:
        root = yaml.compose(json.dumps(keys, default=str), Loader)  # JSON is YAML too
        assert root is not None
        lines = [problem.text for problem in find_problems(error, root)]
        raise InputError(secrets.redact("\n".join(lines))) from None


def _remember_secrets(text: str) -> None:
    """Notes the passwords in the text and the environment. This precedes parsing, whose errors may quote them."""
    variables = (*SERVICE_VARIABLES.values(), STORE_VARIABLE)
    secrets.remember(text, *(os.environ.get(variable, "") for variable in variables))
    _, _, after_notify = text.partition("notify")
    webhook = WEB_ADDRESS.search(after_notify)
    if webhook:
        secrets.remember_webhooks(webhook[0])
    secrets.remember_webhooks(os.environ.get(WEBHOOK_VARIABLE, ""))


def _parse_yaml(text: str, name: str) -> tuple[yaml.Node, RawConfig]:
    """Returns the tree of nodes, which know their rows, and the values."""
    try:
        require_small_document(text, name)
        root = yaml.compose(text, Loader)
        raw = yaml.load(text, Loader)
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", row {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).removeprefix(f"{name}: ")
        raise InputError(secrets.redact(f"{name}{where}: {problem}")) from None
    if root is None or not isinstance(raw, dict):
        raise InputError(f"{name} must hold keys and values; `flowrec init DIR` writes an example")
    return root, raw


def _fill_from_environment(raw: RawConfig) -> None:
    """Adds the services, the webhook and the store that the environment names. The config's own keys win."""
    services = raw.get("services") or {}
    if isinstance(services, dict):
        from_environment = {key: os.environ.get(variable) or None for key, variable in SERVICE_VARIABLES.items()}
        raw["services"] = from_environment | services
    if os.environ.get(WEBHOOK_VARIABLE):
        raw.setdefault("notify", {"webhook": os.environ[WEBHOOK_VARIABLE]})
    if os.environ.get(STORE_VARIABLE):
        raw.setdefault("store", os.environ[STORE_VARIABLE])
