"""What a config that names no models or reconcilers gets. docs/accuracy.md measures this set."""

from typing import Any

MODELS: dict[str, dict[str, Any]] = {"SeasonalNaive": {}}
RECONCILERS: dict[str, dict[str, Any]] = {"flowrec": {"lower": "auto"}}
