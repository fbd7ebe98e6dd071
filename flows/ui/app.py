"""The page's server. It answers on loopback, to its own name, and only to GET."""

import json
import socket
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from flowrec.errors import FlowRecError, InputError
from flowrec.tasks.config.schema import Config
from flowrec.tasks.progress import say
from flowrec.tasks.run.executor import reason
from flowrec.tasks.secrets import redact
from flowrec.tasks.store.files import to_json
from flowrec.tasks.views import attention, network, series
from flowrec.tasks.views.view import View, Viewer

# Plotly styles its charts inline.
POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"
HEADERS = {"Content-Security-Policy": POLICY, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}


def _edge(asked: Any) -> tuple[str, str, int]:
    step = asked.get("step", "0")
    return asked.get("source", ""), asked.get("target", ""), int(step) if step.isdecimal() and len(step) < 9 else -1


QUESTIONS: dict[str, Callable[[View, Any], Any]] = {
    "summary": lambda view, _: attention.summary(view),
    "attention": lambda view, asked: attention.attention(view, asked.get("level", "")),
    "search": lambda view, asked: series.search(view, asked.get("q", "")),
    "series": lambda view, asked: series.describe(view, asked.get("id", ""), asked.get("freq", "")),
    "network": lambda view, asked: network.picture(view, asked.get("node", "")),
    "preview": lambda view, asked: network.preview(view, *_edge(asked)),
    "event": lambda view, asked: network.switch_event(view, *_edge(asked)),
}


def application(viewer: Viewer) -> Starlette:
    def answer(request: Request) -> Response:
        if (name := request.path_params["question"]) not in QUESTIONS:
            return Response(status_code=404)
        try:
            found, status = to_json(QUESTIONS[name](viewer(), request.query_params)), 200
        except Exception as error:  # the page shows it
            found, status = (
                json.dumps({"error": redact(reason(error))}).encode(),
                400 if isinstance(error, InputError) else 500,
            )
        saved = (
            {"Content-Disposition": 'attachment; filename="event.jsonl"'} if name == "event" and status == 200 else {}
        )
        return Response(found + b"\n", status, saved, "application/json")

    async def guarded(request: Request, call: Any) -> Response:
        """Another site's page may link here, and may not ask for anything."""
        foreign = request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        response = Response(status_code=403) if foreign and request.url.path != "/" else await call(request)
        response.headers.update(HEADERS)
        return response

    plotly = str(resources.files("plotly") / "package_data/plotly.min.js")
    routes = [
        Route("/api/{question}", answer),
        Route("/plotly.js", lambda _: FileResponse(plotly, media_type="text/javascript")),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
    ]
    hosts = Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"], www_redirect=False)
    return Starlette(routes=routes, middleware=[hosts, Middleware(BaseHTTPMiddleware, dispatch=guarded)])


def serve_page(config: Config, port: int) -> None:
    """Until it is interrupted."""
    warnings.simplefilter("ignore")
    if not 0 <= port < 2**16:
        raise InputError(f"--port must be from 0 to 65535, not {port}")
    viewer = Viewer(config)
    viewer()  # so that the first lookup is as quick as the others
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise FlowRecError(f"port {port} cannot be had ({error.strerror}); name another with --port") from None
    say(f"The forecast is at http://127.0.0.1:{listener.getsockname()[1]}/ until Ctrl-C")
    settings = uvicorn.Config(application(viewer), log_level="error", access_log=False, timeout_graceful_shutdown=2)
    with listener, suppress(KeyboardInterrupt):
        uvicorn.Server(settings).run([listener])
