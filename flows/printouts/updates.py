"""What events did to the forecast, or would do in a dry run."""

from typing import TYPE_CHECKING, Any

from flowrec.flows.printouts.tables import MAX_ROWS, signed, table
from flowrec.flows.printouts.versions import changes_text
from flowrec.tasks.progress import counted
from flowrec.tasks.store.files import Store
from flowrec.tasks.store.versions import Version
from flowrec.tasks.views.report.numbers import format_number

if TYPE_CHECKING:
    from flowrec.tasks.events.admission import Receipt
    from flowrec.tasks.views.whatif import WhatIf

NOTHING_TO_APPLY = "No events to apply; nothing was published."
MAX_REJECTED_LINES = 50  # bad events that an error lists
MAX_SKIPPED_EVENTS = 20  # events that are listed for each reason to skip one
MAX_IDS_IN_ACTION = 8  # an action of more events gives their count instead of their ids


def receipt_text(store: Store, receipt: "Receipt") -> str:
    """Says which events an update skipped, what it did with the others, and what it published."""
    lines = _skipped_lines(receipt)
    if receipt.version:
        lines += _published_lines(store, receipt.version)
    else:
        lines.append(NOTHING_TO_APPLY)
    return "\n".join(lines)


def _skipped_lines(receipt: "Receipt") -> list[str]:
    lines = []
    if receipt.repeats:
        lines.append(f"Already applied, and skipped: {', '.join(receipt.repeats[:MAX_SKIPPED_EVENTS])}")
    for event_id in receipt.revoked[:MAX_SKIPPED_EVENTS]:
        lines.append(f"{event_id} has been revoked; to apply it again, give it a new id.")
    for line in receipt.held[:MAX_SKIPPED_EVENTS]:
        lines.append(f"Waits for a file that is still being written: {line.where}: {line.problem}")
    return lines


def _published_lines(store: Store, version: Version) -> list[str]:
    manifest = version.manifest(store)
    lines = []
    for action in manifest["actions"]:
        lines += _action_lines(action)
    update_settings = manifest["updates"]
    if "routed" in update_settings and update_settings["reconciler"] != manifest["reconciler"]:
        source = f"the loss, weights and bounds of {update_settings['reconciler']}"
        lines.append(f"The forecast came from {manifest['reconciler']}; updates use {source}.")
    if manifest["intervals"]:
        lines.append("The intervals moved with the forecast, and are stale until the next run.")
    lines.append(f"Published version {version.number} as of {version.as_of}, from version {version.parent}.")
    return lines


def _action_lines(action: dict[str, Any]) -> list[str]:
    """Describes one entry of a manifest's `actions`: its events, its cost, and the series that it moved."""
    event_ids = action["events"]
    events = ", ".join(event_ids) if len(event_ids) <= MAX_IDS_IN_ACTION else f"{len(event_ids):,} events"
    milliseconds = format_number(1000 * action["seconds"])
    size = f"change {format_number(action['change'])} (bound {format_number(float(action['bound']))})"
    lines = [f"{events}: {action['action']} in {milliseconds} ms, {size}"]
    if action["moved"]:
        rows = [[f"  {series}", signed(change)] for series, change in action["moved"].items()]
        lines.append(table(["", ""], rows, text_columns=2))
    return lines


def what_if_text(preview: "WhatIf") -> str:
    """Says what would change, what flow would be stranded, and which limits would bind."""
    paragraphs = [changes_text(preview.changes)]
    closing_sentences = []
    if preview.stranded:
        paragraphs.append(_stranded_text(preview))
    else:
        closing_sentences.append("No flow would be stranded.")
    if preview.binding.empty:
        closing_sentences.append("No capacity would bind.")
    else:
        paragraphs.append(_binding_text(preview))
    closing_sentences.append("This was a dry run: nothing has changed.")
    paragraphs.append(" ".join(closing_sentences))
    return "\n\n".join(paragraphs)


def _stranded_text(preview: "WhatIf") -> str:
    total = format_number(sum(preview.stranded.values()))
    rows = list(preview.stranded.items())[:MAX_ROWS]
    heading = f"{total} of flow would be stranded, on {counted(len(preview.stranded), 'path')}:"
    return heading + "\n" + table(["path", "over the horizon"], rows, text_columns=1)


def _binding_text(preview: "WhatIf") -> str:
    limits = preview.binding[["name", "dearest", "limit", "periods", "shadow_price"]]
    rows = limits.head(MAX_ROWS).to_numpy().tolist()
    header = ["series or constraint", "dearest at", "limit", "periods", "shadow price"]
    heading = f"{counted(len(limits), 'limit')} would bind:"
    return heading + "\n" + table(header, rows, text_columns=2)
