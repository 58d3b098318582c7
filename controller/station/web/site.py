"""The routes."""

import contextlib
import math
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, get_args

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from controller.opcua.pki import Pki
from controller.station.commands import PAGE, Commands
from controller.station.web import events, views
from controller.station.web.auth import Auth
from controller.station.web.metrics import Metrics
from controller.station.web.tls import tls_context
from controller.support.addresses import split_address
from controller.unit.messages import Refused, Subject

_LONGEST_SPAN_S = 400 * 86400
_OLDEST_VIEW_S = 10.0  # of the values on which the page made a change; it sends none on values over 2.5 s old
_LATEST_END = 2.0**33
_USUAL_SERIES = ".PV", ".Setpoint", ".Predicted", ".Output"
_EVENTS_SHOWN, _MOST_EVENTS, _MOST_WORDS = 30, 500, 20


def _files() -> dict[str, Path]:
    static, plotly = Path(__file__).parent / "static", find_spec("plotly")  # found, not imported: it is large
    files = {f"/{path.name}": path for path in static.iterdir()} | {"/": static / "index.html"}
    package = Path(plotly.origin if plotly and plotly.origin else "").parent
    return files | {"/plotly.js": package / "package_data/plotly.min.js"}


def _epoch(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= _LATEST_END:
            return float(text)
    raise Refused("out_of_range", "end must be a time in seconds since 1970")


def _whole_number(key: str, text: str, most: int) -> int:
    if not (text.isdecimal() and len(text) < 20 and 0 < int(text) <= most):
        raise Refused("out_of_range", f"{key} must be a whole number from 1 to {most}")
    return int(text)


async def _fields(request: web.Request, *texts: str) -> dict[str, Any]:
    try:
        body = await request.json()
    except (ValueError, LookupError, RecursionError):
        body = None
    if not isinstance(body, dict) or not all(isinstance(body.setdefault(key, ""), str) for key in texts):
        raise Refused("wrong_type", f"send a JSON object with {', '.join(texts)} as text")
    return body


class Site:
    def __init__(self, commands: Commands, address: str) -> None:
        self._commands, self._control, self._address = commands, commands.control, address
        self._auth, self._metrics = Auth(commands.control.greeting.settings, address, commands.users), Metrics(commands)
        self._started = time.time()

    async def listen(self) -> None:
        greeting = self._control.greeting
        app = web.Application(middlewares=[self._auth.guard], client_max_size=10_000)
        for route, path in _files().items():
            app.router.add_get(route, partial(self._file, path))
        app.add_routes(
            [
                web.get("/healthz", self._health),
                web.get("/metrics", self._scrape),
                web.get("/api/unit", self._unit),
                web.get("/api/state", self._state),
                web.get("/api/trend", self._trend),
                web.get("/api/plan", self._plan),
                web.get("/api/events", self._events),
                web.post("/api/change", self._change),
                web.post("/api/acknowledge", self._acknowledge),
                web.post("/api/shelve", self._shelve),
                web.post("/api/inject", self._inject),
                web.post("/api/login", self._log_in),
                web.post("/api/logout", self._log_out),
            ]
        )
        runner = web.AppRunner(app, access_log=None, keepalive_timeout=30)
        await runner.setup()
        tls = tls_context(greeting.settings, Pki(greeting.pki))
        await web.TCPSite(runner, *split_address(self._address), ssl_context=tls).start()

    async def _file(self, path: Path, _request: web.Request) -> web.FileResponse:
        return web.FileResponse(path)

    async def _health(self, _request: web.Request) -> web.Response:
        if self._control.stale:
            return web.Response(status=503, text="the cycle has stopped\n")
        return web.Response(text="ok\n")

    async def _scrape(self, request: web.Request) -> web.Response:
        await self._auth.viewer(request)
        return web.Response(body=generate_latest(self._metrics), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _unit(self, request: web.Request) -> web.Response:
        await self._auth.viewer(request)
        return web.json_response(views.unit(self._control.greeting) | {"started": self._started})

    async def _state(self, request: web.Request) -> web.Response:
        login = await self._auth.viewer(request)
        return web.json_response(views.state(self._commands, login) | {"started": self._started})

    def _series(self, asked: str | None) -> list[str]:
        recorded = self._commands.recorder.names
        if asked is None:
            return [name for name in recorded if name.endswith(_USUAL_SERIES) and not name.startswith("Estimates.")]
        names = list(dict.fromkeys(filter(None, asked.split(","))))
        if unknown := [name for name in names if name not in recorded]:
            raise Refused("out_of_range", f"{unknown[0]!r:.70} is not recorded; name series such as {recorded[0]}")
        return names

    async def _trend(self, request: web.Request) -> web.Response:
        await self._auth.viewer(request)
        span = _whole_number("span", request.query.get("span", "300"), _LONGEST_SPAN_S)
        names = self._series(request.query.get("names"))
        end = _epoch(request.query["end"]) if "end" in request.query else time.time()
        start, trend = end - span, {"width": 0.0, "times": [], "series": {}}
        if names:
            trend = await self._commands.recorder.read(lambda reader: reader.trend(names, start, end))
        return web.json_response(trend | {"start": start, "end": end})

    async def _plan(self, request: web.Request) -> web.Response:
        await self._auth.viewer(request)
        return web.json_response(views.plan(self._control))

    async def _events(self, request: web.Request) -> web.Response:
        await self._auth.viewer(request)
        query = request.query
        before = _whole_number("before", query["before"], 10**18 - 1) if "before" in query else None
        count = _whole_number("count", query.get("count", str(_EVENTS_SHOWN)), _MOST_EVENTS)
        kinds, words = (query.get(key, "").split()[:_MOST_WORDS] for key in ("kinds", "text"))
        found = await self._commands.recorder.read(lambda reader: reader.latest_events(count, before, kinds, words))
        return web.json_response([events.event(*it) for it in found.items()])

    async def _change(self, request: web.Request) -> web.Response:
        login, body = await self._auth.viewer(request), await _fields(request, "subject", "name")
        if body["subject"] not in get_args(Subject):
            raise Refused("out_of_range", f"subject must be one of {', '.join(get_args(Subject))}")
        if type(as_of := body.get("as_of")) is float and time.monotonic() - as_of > _OLDEST_VIEW_S:
            raise Refused("unavailable", "it was held up on its way, and has lapsed; look at the values and try again")
        insisted = body.get("insist") is True
        await self._commands.change(login, PAGE, body["subject"], body["name"], body.get("value"), insisted)
        return web.json_response({})

    async def _acknowledge(self, request: web.Request) -> web.Response:
        login, body = await self._auth.viewer(request), await _fields(request, "name")
        if (names := body.get("names")) is None:
            self._commands.acknowledge(login, PAGE, body["name"])
        elif isinstance(names, list) and all(isinstance(name, str) for name in names):
            seen = body["seen"] if type(body.get("seen")) is int else math.inf
            self._commands.acknowledge_together(login, PAGE, names, seen)
        else:
            raise Refused("wrong_type", "send names as a list of the alarms' names")
        return web.json_response({})

    async def _shelve(self, request: web.Request) -> web.Response:
        login, body = await self._auth.viewer(request), await _fields(request, "name")
        self._commands.shelve(login, PAGE, body["name"], body.get("seconds"))
        return web.json_response({})

    async def _inject(self, request: web.Request) -> web.Response:
        await self._commands.inject(await self._auth.viewer(request), PAGE, await _fields(request, "kind", "name"))
        return web.json_response({})

    async def _log_in(self, request: web.Request) -> web.Response:
        body = await _fields(request, "name", "password")
        return await self._auth.log_in(partial(self._commands.log_in, body["name"], body["password"], PAGE))

    async def _log_out(self, request: web.Request) -> web.Response:
        if login := self._auth.log_out(request):
            self._commands.note_login(login.name, PAGE, "logged out")
        return web.json_response({})
