"""What an update would publish."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from flowrec.tasks.config.schema import Config
from flowrec.tasks.events import inbox
from flowrec.tasks.export.frame import as_frame
from flowrec.tasks.publish.update import outcome, try_out
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import read_forecasts
from flowrec.tasks.store.versions import despite_pruning
from flowrec.tasks.views.report.prices import binding_limits
from flowrec.tasks.views.versions import differences

BINDING = ["name", "limit", "periods", "shadow_price", "dearest"]


@dataclass(frozen=True, eq=False)
class WhatIf:
    """What events would do to the standing forecast.

    Attributes:
        forecast: the whole result, with the export's columns.
        changes: `unique_id`, `level`, `ds`, `before`, `after` and `change`, wherever they differ.
        stranded: the flow that would have no route or no room over the horizon, by path.
        binding: the limits that would be reached: `name`, `limit`, `periods`, `shadow_price` and the `dearest` time.
        rejected: why each bad event would be set aside.
        warnings: what else the update would say.
    """

    forecast: pd.DataFrame
    changes: pd.DataFrame
    stranded: dict[str, float]
    binding: pd.DataFrame
    rejected: list[str]
    warnings: list[str]


def what_if(config: Config, events: inbox.Events | None = None) -> WhatIf:
    """Those that are given, or else those that wait in the inbox."""
    store = Store.of(config)
    return despite_pruning(
        store, partial(_tried, store, config, inbox.peek(store, config) if events is None else inbox.given(events))
    )


def _tried(store: Store, config: Config, deliveries: list[inbox.Delivery]) -> WhatIf:
    trial = try_out(store, config, deliveries)
    before, receipt = read_forecasts(store, trial.parent.file("forecast.parquet")), trial.applied.receipt
    now, warnings = outcome(store, trial) if trial.applied.events else (before, [])
    live, run = trial.applied.live, trial.parent.run_manifest(store)
    states = "is applied already", "was revoked, and needs a new id"
    return WhatIf(
        as_frame(now, run["model"], run["reconciler"]),
        differences(before, now),
        dict(
            sorted(((path, float(steps.sum())) for path, steps in live.stranded.items()), key=lambda one: -abs(one[1]))
        ),
        pd.DataFrame(binding_limits(live, now, run), columns=BINDING),
        [f"{line.where}: {line.problem}" for line in receipt.rejected],
        [*warnings, *(f"the event {name!r} {states[name in receipt.revoked]}" for name in receipt.repeats)],
    )
