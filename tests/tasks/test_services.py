"""Where we must agree with fsspec's file systems, the GPUs and a container's limits."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from flowrec import InputError
from flowrec.tasks.forecast.families import neural_models, registry
from flowrec.tasks.forecast.families.devices import free_gpu
from flowrec.tasks.ingest.check import check
from flowrec.tasks.publish.prune import prune
from flowrec.tasks.reconcile import memory
from tests.projects import close


class Azure(MemoryFileSystem):
    """Lists files as adlfs does."""

    protocol, stamp = "memory", "last_modified"

    def find(self, *given, **more):
        found = super().find(*given, **more)
        return (
            {name: {"name": name, "size": one["size"], self.stamp: datetime.now(UTC)} for name, one in found.items()}
            if more.get("detail")
            else found
        )

    def modified(self, path):
        raise NotImplementedError


class Ageless(Azure):
    stamp = "other"


class LikeSftp(MemoryFileSystem):
    pipe_file = fsspec.AbstractFileSystem.pipe_file


class Careless(MemoryFileSystem):
    def pipe_file(self, path, value, mode="overwrite"):
        super().pipe_file(path, value)


@pytest.fixture
def on(project, monkeypatch, tmp_path):
    def use(kind):
        monkeypatch.setattr(fsspec, "url_to_fs", lambda *_, **__: (kind(), f"/{tmp_path.name}"))
        return project.set(store="remote://store")

    return use


@pytest.mark.parametrize("kind", [Azure, Ageless])
def test_prune_spares_a_running_command_wherever_the_times_are(kind, on):
    project = on(kind)
    assert project.run(publish=lambda: prune(project.config)) and project.first_step()


@pytest.mark.parametrize("kind", [LikeSftp, Careless])
def test_a_file_system_without_atomic_creation(kind, on):
    with pytest.raises(InputError, match="cannot create a file atomically"):
        on(kind).run()
    on(MemoryFileSystem).run()
    assert "cannot create a file atomically" in on(kind).run()["warnings"][0]


def test_brackets_and_a_missing_bucket_on_s3(project, s3):
    project.set(store="s3://bucket/[1]/store").run()
    project.deliver(close("A", "B"), name="events[1].jsonl")
    assert project.update().version and not project.store.list("inbox") and not project.store.details("work", True)
    assert "no bucket 'buckte'" in check(project.set(store="s3://buckte/store").config)[1][0]


def test_each_gpu_has_one_training_at_a_time(monkeypatch, project):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", f"a{os.getpid()},b{os.getpid()}")
    busy, both = set(), threading.Barrier(2, timeout=60)

    def train(_):
        with free_gpu(2) as gpu:
            assert gpu not in busy
            busy.add(gpu)
            both.wait()
            time.sleep(0.02)
            busy.remove(gpu)
        return gpu

    assert sorted(ThreadPoolExecutor(4).map(train, range(4))) == [0, 0, 1, 1]
    model = registry.spec(project.set(models=["DLinear"]).config, "DLinear")
    assert neural_models.network_settings(model, 2, 1).items() >= {"accelerator": "gpu", "devices": [1]}.items()


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": 900, "memory.current": 500, "memory.stat": "anon 400\ninactive_file 100"},
        {"memory/memory.limit_in_bytes": 900, "memory/memory.usage_in_bytes": 400, "memory/memory.stat": "rss 400"},
    ],
)
def test_a_containers_memory_limit_counts(files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.free_memory() > 2**20
    (tmp_path / "memory").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.free_memory() == 500
