"""What is known of a run at its start."""

from dataclasses import dataclass

from flowrec.tasks.events.timeline import Timeline
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.run.cache import STEPS, cache_folder
from flowrec.tasks.run.context import Run


@dataclass(frozen=True)
class Plan:
    run: Run
    models: dict[str, Model]  # By name, in the config's order.
    coarser_models: list[dict[str, Model]]  # Likewise, for each frequency of `temporal`.
    timeline: Timeline  # The events that had been filed by the run's cutoff.
    fingerprint: str  # It is equal for two runs that would publish the same, given the same events.

    @property
    def every_model(self) -> list[Model]:
        return [model for models in (self.models, *self.coarser_models) for model in models.values()]

    @property
    def cache_folders(self) -> list[str]:
        """Lists the folders of the cache that the run reads and writes."""
        groups = [STEPS, *(model.key for model in self.every_model)]
        folders = [cache_folder(group, cutoff) for group in groups for cutoff in self.run.cutoffs]
        return [*folders, *self.run.inputs.tiles]
