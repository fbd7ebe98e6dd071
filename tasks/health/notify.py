"""Posts each new problem to a webhook, once. One that has gone and comes back is new again."""

import base64
import html
import json
import tempfile
import time
import urllib.request
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from filelock import FileLock

from flowrec.tasks.config.schema import Config
from flowrec.tasks.health import journal
from flowrec.tasks.health.status import status
from flowrec.tasks.progress import warn
from flowrec.tasks.secrets import describe, redact
from flowrec.tasks.store.files import Store, digest

TIMEOUT = 10  # seconds
TEAMS = (
    ".logic.azure.com",
    ".powerplatform.com",
)  # its workflows want a card, where its older hooks and Slack want text


def notify(config: Config) -> None:
    """A post that fails is tried again after the next command, and never fails this one."""
    if not config.notify.webhook:
        return
    try:
        with FileLock(
            Path(tempfile.gettempdir()) / f"flowrec-{digest('notify', Store.named(config).url)[:16]}.lock", 60
        ):
            found = [one for one in status(config, sized=False).problems if one.name != "unpublished"]
            now, told = (
                {digest(one.name, one.key): one for one in found},
                journal.read(config, "posted").get("keys", []),
            )
            if new := [one for key, one in now.items() if key not in told]:
                lines = [redact(f"{one.name}: {one.message}")[:400] for one in new[:8]]
                _post(config.notify.webhook.get_secret_value(), [f"FlowRec {config.name}", *lines])
            if set(now) != set(told):
                journal.write(config, "posted", {"at": time.time(), "keys": list(now)})
    except Exception as error:
        warn(f"the webhook was not told, and is tried again after the next command ({describe(error)[:200]})")


def message(host: str, lines: list[str]) -> dict[str, Any]:
    if not host.endswith(TEAMS):
        return {"text": html.escape("\n".join(lines), quote=False)}  # or an id could be a link or a mention
    body = [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": line}]} for line in lines]
    card = {"type": "AdaptiveCard", "version": "1.2", "body": body}
    return {
        "type": "message",
        "attachments": [{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}],
    }


class _Stay(urllib.request.HTTPRedirectHandler):
    """A redirected POST would arrive as an empty GET, and count as delivered."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _post(url: str, lines: list[str]) -> None:
    parts, headers = urlsplit(url), {"Content-Type": "application/json"}
    login, _, host = parts.netloc.rpartition("@")
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
    body = json.dumps(message(parts.hostname or "", lines)).encode()
    request = urllib.request.Request(parts._replace(netloc=host).geturl(), body, headers)
    urllib.request.build_opener(_Stay).open(request, timeout=TIMEOUT).close()
