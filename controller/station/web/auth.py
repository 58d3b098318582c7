"""Who is asking, and whether the request comes from our own page."""

import asyncio
import base64
import contextlib
import ipaddress
import secrets
import socket
import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from controller.settings.station import StationSettings
from controller.station.users import ANONYMOUS, Login, Users
from controller.support.addresses import is_loopback, split_address
from controller.unit.messages import Refused

_IDLE_S, _MAX_SESSIONS, _FAILED_LOGIN_PAUSE_S = 12 * 3600, 200, 0.5
_MONITORING = "/healthz", "/metrics"
_STATUS = {"not_permitted": 403, "unavailable": 503, "wrong_state": 409}
_HEADERS = {
    # plotly writes style attributes, so those are let through; scripts are not.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Auth:
    def __init__(self, settings: StationSettings, address: str, users: Users) -> None:
        self._users, self._secure = users, settings.uses_tls
        self._anonymous = is_loopback(address) or settings.allow_insecure
        self._cookie = f"loopwright-{split_address(address)[1]}"  # cookies are shared among a host's ports
        own_hosts = (split_address(it)[0] for it in (settings.endpoint, address))
        self._hosts = {"localhost", socket.gethostname().lower(), *own_hosts}
        self._sessions: dict[str, tuple[Login, float]] = {}
        self._one_at_a_time = asyncio.Lock()

    def _is_our_name(self, host: str) -> bool:
        """Without TLS, another site could point its own name at this address and pass for our page."""
        with contextlib.suppress(ValueError):
            return bool(ipaddress.ip_address(host))
        return self._secure or host in self._hosts

    def _check_origin(self, request: web.Request) -> None:
        if request.path not in _MONITORING and not self._is_our_name(request.url.host or ""):
            raise Refused("not_permitted", "use this machine's address, or the name in station.endpoint")
        ours = f"{request.scheme}://{request.host}"
        foreign = request.headers.get("Origin", ours) != ours
        foreign |= request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
        could_be_a_form = request.method == "POST" and request.content_type != "application/json"
        if (foreign and request.path != "/") or could_be_a_form:
            raise Refused("not_permitted", "requests must come from this page, and send application/json")

    @web.middleware
    async def guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        try:
            self._check_origin(request)
            response = await handler(request)
        except Refused as refusal:
            more = {"may_insist": True} if refusal.kind == "must_insist" else {}
            response = web.json_response({"error": str(refusal), **more}, status=_STATUS.get(refusal.kind, 400))
        response.headers.update(_HEADERS)
        return response

    async def _verify(self, name: str, password: str) -> Login | None:
        async with self._one_at_a_time:  # a hash takes a tenth of a second and 16 MB
            login = await asyncio.to_thread(self._users.log_in, name, password)
            await asyncio.sleep(0 if login else _FAILED_LOGIN_PAUSE_S)
        return login

    async def log_in(self, name: str, password: str) -> web.Response:
        if (login := await self._verify(name, password)) is None:
            raise Refused("not_permitted", "the name or the password is wrong")
        token, response = secrets.token_urlsafe(32), web.json_response({})
        self._sessions[token] = login, time.monotonic()
        if len(self._sessions) > _MAX_SESSIONS:
            del self._sessions[min(self._sessions, key=lambda token: self._sessions[token][1])]
        response.set_cookie(self._cookie, token, httponly=True, samesite="Strict", secure=self._secure)
        return response

    def log_out(self, request: web.Request) -> None:
        self._sessions.pop(request.cookies.get(self._cookie, ""), None)

    async def viewer(self, request: web.Request) -> Login:
        """By the page's cookie, by HTTP Basic as a scraper does, or anonymous where that is allowed."""
        token, login = request.cookies.get(self._cookie, ""), Login(ANONYMOUS) if self._anonymous else None
        if token in self._sessions and time.monotonic() - self._sessions[token][1] < _IDLE_S:
            login = self._sessions[token][0]
            self._sessions[token] = login, time.monotonic()
        elif "Authorization" in request.headers:
            with contextlib.suppress(ValueError):
                pair = base64.b64decode(request.headers["Authorization"].removeprefix("Basic ")).decode()
                login = await self._verify(*pair.partition(":")[::2])
        if login is None or not self._users.may(login, "viewer"):
            raise web.HTTPUnauthorized(text='{"error": "log in"}', content_type="application/json")
        return login
