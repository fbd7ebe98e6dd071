"""What an update would publish."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from flowrec.tasks.config.schema import Config
from flowrec.tasks.events import inbox
from flowrec.tasks.events.admission import Receipt
from flowrec.tasks.export.frame import as_frame
from flowrec.tasks.publish.update import outcome, try_out
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.forecasts import read_forecasts
from flowrec.tasks.store.versions import FORECAST, despite_pruning
from flowrec.tasks.views.report.prices import binding_limits
from flowrec.tasks.views.versions import differences

BINDING_COLUMNS = ["name", "limit", "periods", "shadow_price", "dearest"]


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
    """Previews these events, or else those that wait in the inbox. It writes nothing."""
    store = Store.of(config)
    deliveries = inbox.peek(store, config) if events is None else inbox.given(events)
    return despite_pruning(store, partial(_preview, store, config, deliveries))


def _preview(store: Store, config: Config, deliveries: list[inbox.Delivery]) -> WhatIf:
    trial = try_out(store, config, deliveries)
    before = read_forecasts(store, trial.parent.file(FORECAST))
    after, warnings = outcome(store, trial) if trial.new_events else (before, [])
    run = trial.parent.run_manifest(store)
    stranded = {path: float(amounts.sum()) for path, amounts in trial.live.stranded.items()}
    largest_first = sorted(stranded, key=lambda path: -abs(stranded[path]))
    return WhatIf(
        forecast=as_frame(after, run["model"], run["reconciler"]),
        changes=differences(before, after),
        stranded={path: stranded[path] for path in largest_first},
        binding=pd.DataFrame(binding_limits(trial.live, after, run), columns=BINDING_COLUMNS),
        rejected=[f"{line.where}: {line.problem}" for line in trial.receipt.rejected],
        warnings=[*warnings, *_describe_repeats(trial.receipt)],
    )


def _describe_repeats(receipt: Receipt) -> list[str]:
    revoked = set(receipt.revoked)
    sentences = []
    for event_id in receipt.repeats:
        state = "was revoked, and needs a new id" if event_id in revoked else "is applied already"
        sentences.append(f"the event {event_id!r} {state}")
    return sentences
