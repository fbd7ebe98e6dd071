"""Posts each new problem to a webhook, once. One that has gone and comes back is new again."""

import base64
import html
import json
import time
import urllib.request
from typing import Any
from urllib.parse import unquote, urlsplit

from flowrec.tasks.config.schema import Config
from flowrec.tasks.health import journal
from flowrec.tasks.health.status import status
from flowrec.tasks.progress import warn
from flowrec.tasks.secrets import describe_error, redact
from flowrec.tasks.store.files import Store, digest
from flowrec.tasks.store.locks import machine_lock

POST_SECONDS = 10  # how long to wait for the webhook
LOCK_SECONDS = 60  # how long to wait for another command that is posting
MAX_PROBLEMS_POSTED = 8
MAX_LINE_LENGTH = 400
MAX_ERROR_LENGTH = 200
# Microsoft Teams' workflows have these hosts. They want a card, where its older hooks and Slack want text.
TEAMS_WORKFLOW_HOSTS = (".logic.azure.com", ".powerplatform.com")


def notify(config: Config) -> None:
    """Posts the problems that are new. A post that fails is only a warning, and is tried after the next command."""
    webhook = config.notify.webhook
    if not webhook:
        return
    try:
        with machine_lock("notify", Store.named(config).url, timeout=LOCK_SECONDS):
            _post_new_problems(config, webhook.get_secret_value())
    except Exception as error:
        cause = describe_error(error)[:MAX_ERROR_LENGTH]
        warn(f"the webhook was not told, and is tried again after the next command ({cause})")


def _post_new_problems(config: Config, url: str) -> None:
    problems = {
        digest(problem.name, problem.key): problem
        for problem in status(config, with_size=False).problems
        if problem.name != "unpublished"
    }
    posted_keys = set(journal.read(config, "posted").get("keys", []))
    new_problems = [problem for key, problem in problems.items() if key not in posted_keys]
    if new_problems:
        lines = [f"FlowRec {config.name}"]
        for problem in new_problems[:MAX_PROBLEMS_POSTED]:
            lines.append(redact(f"{problem.name}: {problem.message}")[:MAX_LINE_LENGTH])
        _post(url, lines)
    if set(problems) != posted_keys:
        journal.write(config, "posted", {"at": time.time(), "keys": list(problems)})


def message(host: str, lines: list[str]) -> dict[str, Any]:
    """Returns the JSON that shows these lines in the chat service at this host."""
    if not host.endswith(TEAMS_WORKFLOW_HOSTS):
        return {"text": html.escape("\n".join(lines), quote=False)}  # unescaped, an id could be a link or a mention
    body = [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": line}]} for line in lines]
    card = {"type": "AdaptiveCard", "version": "1.2", "body": body}
    return {
        "type": "message",
        "attachments": [{"contentType": "application/vnd.microsoft.card.adaptive", "content": card}],
    }


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Makes a redirect an error. A redirected POST would arrive as an empty GET, and count as delivered."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _post(url: str, lines: list[str]) -> None:
    """Posts the lines. A `user:password@` in the URL is sent as basic authentication."""
    parts = urlsplit(url)
    login, _, host = parts.netloc.rpartition("@")
    headers = {"Content-Type": "application/json"}
    if login:
        encoded_login = base64.b64encode(unquote(login).encode()).decode()
        headers["Authorization"] = f"Basic {encoded_login}"
    body = json.dumps(message(parts.hostname or "", lines)).encode()
    request = urllib.request.Request(parts._replace(netloc=host).geturl(), body, headers)
    urllib.request.build_opener(_NoRedirects).open(request, timeout=POST_SECONDS).close()
