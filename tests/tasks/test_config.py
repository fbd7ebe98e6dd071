from pathlib import Path

import pytest

from flowrec import InputError
from flowrec.tasks import secrets
from flowrec.tasks.config.fields import Section
from flowrec.tasks.config.loading import load_config
from flowrec.tasks.config.reconcilers import METHODS
from flowrec.tasks.config.schema import Config
from flowrec.tasks.forecast.families import neural
from flowrec.tasks.ingest.check import check

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("horzion: 3", r"row \d+: unknown key 'horzion'; did you mean 'horizon'"),
        ("update: {tolerence: 1}", "in `update`: unknown key 'tolerence'; did you mean 'tolerance'"),
        ("horizon: 4", "'horizon' is given twice"),
        ("samples: many", "`samples`.*not 'many'"),
        ("publish: {model: Other}", "`publish.model` is 'Other'"),
        ("name: !!python/object/apply:os.getcwd []", "could not determine a constructor"),
        ("name: " + "[" * 50 + "]" * 50, "levels of nesting"),
        ("name: &a [*a]", "contains itself"),
    ],
)
def test_a_bad_config_is_refused_by_key_and_row(text, cause, project):
    project.path.write_text(f"{project.path.read_text()}{text}\n")
    with pytest.raises(InputError, match=cause):
        load_config(project.path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_in_another_encoding(encoding, project):
    clean = project.config
    project.path.write_bytes(project.path.read_text().replace("\n", "\r\n").encode(encoding))
    assert project.config == clean


def test_a_model_is_never_an_import_path(project):
    with pytest.raises(InputError, match="unknown model 'os.getcwd'"):
        project.set(models={"mine": {"class": "os.getcwd"}}).run()


def test_a_missing_extra_says_what_to_install(project, monkeypatch):
    monkeypatch.setattr(neural, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"pip install 'flowrec\[neural\]'"):
        project.set(models=["DLinear"]).run()


@pytest.mark.parametrize("name", ["example/flowrec.yaml", "demo.yaml", "paper.yaml", "cluster.yaml"])
def test_the_ready_configs_have_no_problems(name, tmp_path):
    config = load_config(ROOT / "configs" / name).model_copy(update={"store": str(tmp_path / "store")})
    lines, problems = check(config)
    assert not problems and "Network(123 node, 348 edge, 438 path)" in lines


def test_every_key_is_documented():
    def sections(kind):
        return [kind, *(found for child in kind.__subclasses__() for found in sections(child))]

    manual = (ROOT / "docs/config.md").read_text()
    keys = {key for kind in sections(Section) for key in kind.model_fields} | set(METHODS) | set(Config.model_fields)
    assert not [key for key in keys if f"{key}`" not in manual and f"{key}." not in manual]


def test_secrets_in_urls_are_hidden():
    text = "postgresql://me:p%40ss@db/x s3://KEY:se/cret@bucket https://h/?token=abc&page=2"
    assert secrets.redact(text) == "postgresql://***@db/x s3://***@bucket https://h/?token=***&page=2"
