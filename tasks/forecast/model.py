"""A base model as a run knows it: its settings, its family, and the key that its forecasts are cached under."""

from dataclasses import dataclass

from flowrec.tasks.forecast.families.family import Dependence, Family, ModelSpec
from flowrec.tasks.run.code import code_digest
from flowrec.tasks.store.files import digest

FITTING_MODULE = "flowrec.tasks.forecast.jobs"  # It hands the batches to the family, and caches the answers.


@dataclass(frozen=True)
class Model:
    spec: ModelSpec
    family: Family
    dependence: Dependence  # It is asked once, since asking may load a library as large as torch.
    key: str  # This follows all that the forecasts depend on, besides the data. The entry's name is no part of it.

    @classmethod
    def of(cls, spec: ModelSpec, family: Family) -> "Model":
        dependence = family.dependence(spec)
        seed = spec.seed if dependence.seed else None
        settings = [spec.kind, spec.arguments, spec.season, spec.horizon, seed, spec.adjust, spec.kept_residuals]
        code = code_digest(*code_modules(family))
        return cls(spec, family, dependence, f"{spec.kind}-{digest(code, settings)[:12]}")

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def knows_regressors(self) -> bool:
        """Tells whether its forecast follows the known regressors, by itself or through their estimated effects."""
        return self.spec.adjust or self.dependence.known_regressors


def code_modules(family: Family) -> tuple[str, ...]:
    """Names the modules whose code makes a family's forecasts. Other families' are not among their imports."""
    return FITTING_MODULE, type(family).__module__
