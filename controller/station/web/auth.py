"""Who is asking, and whether the request comes from our own page."""

import asyncio
import base64
import contextlib
import ipaddress
import secrets
import socket
import time
from collections.abc import Awaitable, Callable
from functools import partial

from aiohttp import web

from controller.settings.station import StationSettings
from controller.station.users import ANONYMOUS, Login, Users
from controller.support.addresses import is_loopback, split_address
from controller.unit.messages import Refused

_IDLE_S, _MAX_SESSIONS, _FAILED_LOGIN_PAUSE_S = 12 * 3600, 200, 0.5
_PROXY_CURE = "behind a reverse proxy, set station.proxy to the address that the browser shows"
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
        self._users, self._secure, self._proxy = users, settings.uses_tls, settings.proxy_origin
        self._anonymous = (is_loopback(address) and not self._proxy) or settings.allow_insecure
        self._cookie = f"loopwright-{split_address(address)[1]}"  # cookies are shared among a host's ports
        own_hosts = (split_address(it)[0] for it in (settings.endpoint, address))
        self._hosts = {"localhost", socket.gethostname().lower(), *own_hosts}
        self._hosts |= {self._proxy.host} if self._proxy else set()
        self._sessions: dict[str, tuple[Login, float]] = {}
        self._one_at_a_time = asyncio.Lock()

    def _is_our_name(self, host: str) -> bool:
        """Without TLS, another site could point its own name at this address and pass for our page."""
        with contextlib.suppress(ValueError):
            return bool(ipaddress.ip_address(host))
        return self._secure or host in self._hosts

    def _check_origin(self, request: web.Request) -> None:
        if request.path not in _MONITORING and not self._is_our_name(request.url.host or ""):
            raise Refused(
                "not_permitted", f"use this machine's address, or the name in station.endpoint; {_PROXY_CURE}"
            )
        # Where the browser says whose page is asking, that holds whatever a proxy has done to the address.
        site = request.headers.get("Sec-Fetch-Site")
        ours = site == "same-origin" or (site in (None, "none") and self._names_us(request))
        if not ours and request.path != "/":
            raise Refused("not_permitted", f"requests must come from this page; {_PROXY_CURE}")
        if request.method == "POST" and request.content_type != "application/json":  # as another site's form would
            raise Refused("not_permitted", "requests must send application/json")

    def _names_us(self, request: web.Request) -> bool:
        ours = f"{request.scheme}://{request.host}"
        return request.headers.get("Origin", ours) in (ours, self._proxy and self._proxy.text)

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

    async def _verify(self, check: Callable[[], Login | None]) -> Login | None:
        async with self._one_at_a_time:  # a hash takes a tenth of a second and 16 MB
            login = await asyncio.to_thread(check)
            await asyncio.sleep(0 if login else _FAILED_LOGIN_PAUSE_S)
        return login

    async def log_in(self, check: Callable[[], Login | None]) -> web.Response:
        if (login := await self._verify(check)) is None:
            why = "the users file cannot be read; tell an engineer" if self._users.problem() else ""
            raise Refused("not_permitted", why or "the name or the password is wrong")
        token, response = secrets.token_urlsafe(32), web.json_response({})
        self._sessions[token] = login, time.monotonic()
        if len(self._sessions) > _MAX_SESSIONS:
            del self._sessions[min(self._sessions, key=lambda token: self._sessions[token][1])]
        secure = self._proxy.is_secure if self._proxy else self._secure
        response.set_cookie(self._cookie, token, httponly=True, samesite="Strict", secure=secure)
        return response

    def log_out(self, request: web.Request) -> Login | None:
        return self._sessions.pop(request.cookies.get(self._cookie, ""), (None,))[0]

    async def viewer(self, request: web.Request) -> Login:
        """By the page's cookie, by HTTP Basic as a scraper does, or anonymous where that is allowed."""
        token = request.cookies.get(self._cookie, "")
        # A proxy that the file does not name may let in the whole network.
        login = Login(ANONYMOUS) if self._anonymous and self._names_us(request) else None
        if token in self._sessions and time.monotonic() - self._sessions[token][1] < _IDLE_S:
            user = self._sessions[token][0]
            self._sessions[token] = user, time.monotonic()
            login = user if self._users.role(user) else login  # a user may be removed, or the users file damaged
        elif "Authorization" in request.headers and not self._users.problem():
            with contextlib.suppress(ValueError):
                pair = base64.b64decode(request.headers["Authorization"].removeprefix("Basic ")).decode()
                login = await self._verify(partial(self._users.log_in, *pair.partition(":")[::2]))
        if login is None or not self._users.may(login, "viewer"):
            raise web.HTTPUnauthorized(text='{"error": "log in"}', content_type="application/json")
        return login
