"""What the models of one cutoff are fitted on. This is the result of the step `prepare`."""

from dataclasses import dataclass
from typing import Any

from flowrec.tasks.forecast.cached_forecasts import CachedForecasts
from flowrec.tasks.forecast.jobs import Job
from flowrec.tasks.forecast.model import Model
from flowrec.tasks.forecast.plan import Plan
from flowrec.tasks.prepare.prepared import PreparedData
from flowrec.tasks.run.cache import Key


@dataclass(frozen=True)
class ModelInput:
    """A model, and the series that it forecasts at one cutoff."""

    model: Model
    series_key: Key  # This cache entry lists the digest of each series, and its key is made from those.


@dataclass(frozen=True)
class CoarserData:
    """What the models of one frequency of `temporal` are fitted on."""

    profile_key: Key  # This entry has the columns `profile` and `long_enough` of `coarser.Rates`.
    models: list[ModelInput]  # There are none if no series is long enough.


@dataclass(frozen=True)
class TrainingData:
    prepared: PreparedData
    models: list[ModelInput]
    coarser: list[CoarserData]
    jobs: tuple[Job, ...] = ()  # The batches whose forecasts the cache lacked.

    @property
    def every_model(self) -> list[ModelInput]:
        return [*self.models, *(model for data in self.coarser for model in data.models)]

    def forecasts_of(self, model_input: ModelInput) -> CachedForecasts:
        """Gives access to a model's forecasts, which are all there once the jobs have run."""
        cache = self.prepared.run.cache
        digests = cache.read_table(model_input.series_key)["digest"].combine_chunks()
        return CachedForecasts(cache, model_input.model, self.prepared.cutoff, digests)

    def to_record(self) -> dict[str, Any]:
        coarser = [{"profile": data.profile_key.name, "series": _series_names(data.models)} for data in self.coarser]
        return {"prepared": self.prepared.to_record(), "series": _series_names(self.models), "coarser": coarser}

    @classmethod
    def from_record(cls, plan: Plan, cutoff: int, record: dict[str, Any]) -> "TrainingData":
        def model_inputs(models: dict[str, Model], series_names: dict[str, str]) -> list[ModelInput]:
            return [ModelInput(models[name], Key(series, cutoff)) for name, series in series_names.items()]

        coarser = [
            CoarserData(Key(data["profile"], cutoff), model_inputs(models, data["series"]))
            for models, data in zip(plan.coarser_models, record["coarser"], strict=True)
        ]
        prepared = PreparedData.from_record(plan.run, cutoff, record["prepared"])
        return cls(prepared, model_inputs(plan.models, record["series"]), coarser)


def _series_names(models: list[ModelInput]) -> dict[str, str]:
    return {model_input.model.name: model_input.series_key.name for model_input in models}
