"""A nightly run and a backfill from start to end: the cluster, the pipeline, and the report of the outcome.

The Prefect flows call these functions, and so do the commands when `services.prefect` is `none`.
"""

from flowrec.errors import FlowRecError, InputError
from flowrec.flows.cluster import Cluster
from flowrec.tasks import pipeline
from flowrec.tasks.config.schema import Config
from flowrec.tasks.health.reporting import reporting
from flowrec.tasks.progress import counted, warn
from flowrec.tasks.store.versions import Version


def run_nightly(config: Config, as_of: str | None) -> Version:
    """Publishes the forecast as of a time, by default the end of the history."""
    with reporting(config, "nightly") as report, Cluster(config) as cluster:
        version = pipeline.nightly(config, cluster, as_of)
        report.published(version)
    return version


def run_backfill(config: Config, start: str, end: str, every: int) -> list[int]:
    """Publishes every `every`-th as-of from `start` to `end`, and returns the numbers of the new versions.

    It prints one line for each as-of. If some fail, it raises once the others are published.
    """
    new_versions: list[int] = []
    failures: dict[str, FlowRecError] = {}
    as_of_count = 0
    with reporting(config, "backfill") as report, Cluster(config) as cluster:
        for as_of, outcome in pipeline.backfill(config, cluster, start, end, every):
            as_of_count += 1
            if isinstance(outcome, FlowRecError):
                failures[as_of] = outcome
                warn(f"{as_of}: {outcome}")
            elif outcome is not None:
                new_versions.append(outcome.number)
            print(f"{as_of}  {_describe(outcome)}", flush=True)
        if failures:
            raise _combined_error(failures, as_of_count)
        report.message = f"{counted(as_of_count, 'date')} from {start} to {end}"
    return new_versions


def _describe(outcome: Version | FlowRecError | None) -> str:
    if isinstance(outcome, FlowRecError):
        return "failed"
    if outcome is None:
        return "skipped, already done"
    if outcome.degraded:
        return f"published as version {outcome.number}, degraded"
    return f"published as version {outcome.number}"


def _combined_error(failures: dict[str, FlowRecError], as_of_count: int) -> FlowRecError:
    """Lists the failed as-ofs in one error, which counts as bad input only if every failure does."""
    lines = [f"{len(failures)} of {as_of_count} dates failed; the others are published"]
    lines += [f"{as_of}: {error}" for as_of, error in failures.items()]
    message = "\n".join(lines)
    if all(isinstance(error, InputError) for error in failures.values()):
        return InputError(message)
    return FlowRecError(message)
