"""The page's server. It listens on loopback, answers only requests for its own host name, and only GET."""

import json
import socket
import warnings
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import QueryParams
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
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

# Inline styles are allowed because Plotly styles its charts that way.
CONTENT_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"
HEADERS = {"Content-Security-Policy": CONTENT_POLICY, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
MAX_STEP_DIGITS = 8
NO_SUCH_STEP = -1  # stands for a step that is not a number, and which the views then refuse
MAX_PORT = 65_535
SHUTDOWN_SECONDS = 2  # how long open requests may take after Ctrl-C


class EdgeAtStep(NamedTuple):
    """An edge that the user switches off or on, and the step of the horizon from which that holds."""

    source: str
    target: str
    step: int


def _edge_at_step(query: QueryParams) -> EdgeAtStep:
    step_text = query.get("step", "0")
    is_number = step_text.isdecimal() and len(step_text) <= MAX_STEP_DIGITS
    step = int(step_text) if is_number else NO_SUCH_STEP
    return EdgeAtStep(query.get("source", ""), query.get("target", ""), step)


# The page asks these as /api/<name>?<query>, and gets each answer as JSON.
QUESTIONS: dict[str, Callable[[View, QueryParams], object]] = {
    "summary": lambda view, query: attention.summary(view),
    "attention": lambda view, query: attention.attention(view, query.get("level", "")),
    "search": lambda view, query: series.search(view, query.get("q", "")),
    "series": lambda view, query: series.describe(view, query.get("id", ""), query.get("freq", "")),
    "network": lambda view, query: network.picture(view, query.get("node", "")),
    "preview": lambda view, query: network.preview(view, *_edge_at_step(query)),
    "event": lambda view, query: network.switch_event(view, *_edge_at_step(query)),
}


def application(viewer: Viewer) -> Starlette:
    """Builds the web application. Calling `viewer` gives the view of the forecast that stands at that moment."""
    plotly_script = str(resources.files("plotly") / "package_data/plotly.min.js")
    routes = [
        Route("/api/{question}", lambda request: _answer(viewer, request)),
        Route("/plotly.js", lambda request: FileResponse(plotly_script, media_type="text/javascript")),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
    ]
    middleware = [
        Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"], www_redirect=False),
        Middleware(BaseHTTPMiddleware, dispatch=_refuse_other_sites),
    ]
    return Starlette(routes=routes, middleware=middleware)


def _answer(viewer: Viewer, request: Request) -> Response:
    question = request.path_params["question"]
    if question not in QUESTIONS:
        return Response(status_code=HTTPStatus.NOT_FOUND)
    try:
        answer = to_json(QUESTIONS[question](viewer(), request.query_params))
    except Exception as error:  # the page shows it
        status = HTTPStatus.BAD_REQUEST if isinstance(error, InputError) else HTTPStatus.INTERNAL_SERVER_ERROR
        return _json_response(json.dumps({"error": redact(reason(error))}).encode(), status)
    response = _json_response(answer, HTTPStatus.OK)
    if question == "event":  # the browser saves it as a file, which `flowrec update` takes
        response.headers["Content-Disposition"] = 'attachment; filename="event.jsonl"'
    return response


def _json_response(content: bytes, status: HTTPStatus) -> Response:
    return Response(content + b"\n", status, media_type="application/json")


async def _refuse_other_sites(request: Request, call_next: RequestResponseEndpoint) -> Response:
    """Lets another site's page link to the front page, but ask for nothing else. Adds `HEADERS` to every response."""
    from_other_site = request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    if from_other_site and request.url.path != "/":
        response = Response(status_code=HTTPStatus.FORBIDDEN)
    else:
        response = await call_next(request)
    response.headers.update(HEADERS)
    return response


def serve_page(config: Config, port: int) -> None:
    """Serves the page until it is interrupted. Port 0 takes any that is free."""
    warnings.simplefilter("ignore")
    if not 0 <= port <= MAX_PORT:
        raise InputError(f"--port must be from 0 to {MAX_PORT}, not {port}")
    viewer = Viewer(config)
    viewer()  # this loads the forecast, so that the first lookup is as quick as the others
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise FlowRecError(f"port {port} cannot be had ({error.strerror}); name another with --port") from None
    server_config = uvicorn.Config(
        application(viewer), log_level="error", access_log=False, timeout_graceful_shutdown=SHUTDOWN_SECONDS
    )
    with listener, suppress(KeyboardInterrupt):
        say(f"The forecast is at http://127.0.0.1:{listener.getsockname()[1]}/ until Ctrl-C")
        uvicorn.Server(server_config).run([listener])
