"""Whose request it is, behind a reverse proxy and with a users file that has changed."""

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from controller.settings.files import validate
from controller.settings.station import StationSettings
from controller.station.users import ANONYMOUS, Users
from controller.station.web.auth import Auth
from controller.support.errors import BadInput

OWN, PUBLIC = "127.0.0.1:8080", "https://plant.example"


async def status(tmp_path, settings, headers):
    """Of a change by somebody without a login."""
    auth = Auth(validate(StationSettings, settings), OWN, Users(tmp_path / "users.toml", "operate"))

    async def handler(request):
        try:
            assert (await auth.viewer(request)).name == ANONYMOUS
        except web.HTTPUnauthorized:
            return web.Response(status=401)
        return web.Response()

    headers = {"Host": OWN, "Content-Type": "application/json", **headers}
    return (await auth.guard(make_mocked_request("POST", "/api/change", headers=headers), handler)).status


@pytest.mark.parametrize(
    ("settings", "headers", "answer"),
    [
        ({}, {"Origin": f"http://{OWN}"}, 200),
        ({}, {"Origin": PUBLIC, "Sec-Fetch-Site": "same-origin"}, 401),
        ({}, {"Origin": PUBLIC}, 403),
        ({}, {"Origin": PUBLIC, "Sec-Fetch-Site": "same-origin", "Host": "plant.example"}, 403),
        ({"proxy": "https://Plant.example:443/r1/"}, {"Origin": PUBLIC, "Host": "plant.example"}, 401),
        ({"proxy": PUBLIC, "allow_insecure": True}, {"Origin": PUBLIC, "Host": "plant.example"}, 200),
        ({"proxy": PUBLIC}, {}, 401),
        ({"proxy": PUBLIC}, {"Origin": "https://elsewhere.example"}, 403),
        ({"proxy": PUBLIC}, {"Origin": PUBLIC, "Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
async def test_a_proxy_lets_users_in_but_not_everybody(tmp_path, settings, headers, answer):
    assert await status(tmp_path, settings, headers) == answer


@pytest.mark.parametrize("text", ["plant.example", "ftp://plant.example", "https://", "https://plant.example:port"])
def test_a_proxy_needs_a_web_address(text):
    with pytest.raises(BadInput, match="proxy: "):
        validate(StationSettings, {"proxy": text})


@pytest.mark.parametrize(("users", "answer"), [("version = 1", 401), ("[users.", 200)])
async def test_a_scraper_whose_password_cannot_be_checked_is_anybody(tmp_path, users, answer):
    (tmp_path / "users.toml").write_text(users)
    assert await status(tmp_path, {}, {"Authorization": aiohttp.encode_basic_auth("scraper", "secret")}) == answer
