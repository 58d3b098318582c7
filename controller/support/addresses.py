"""Network addresses as people write them."""

import ipaddress
from typing import NamedTuple
from urllib.parse import urlsplit


def split_address(text: str) -> tuple[str, int]:
    """Host and port of `host:port` or of a URL."""
    try:
        parts = urlsplit(text if "://" in text else f"//{text}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise ValueError(f'{text!r} needs a host and a port from 1 to 65535, such as "127.0.0.1:4840"')
    return host, port


def is_loopback(address: str) -> bool:
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Origin(NamedTuple):
    text: str  # as a browser sends it
    host: str
    is_secure: bool


def parse_origin(url: str) -> Origin:
    parts = urlsplit(url.strip())
    usual_port = {"http": 80, "https": 443}.get(parts.scheme)
    if not (usual_port and parts.hostname) or parts.username is not None:
        raise ValueError(
            f'{url!r} is not a web address; write it as the browser shows it, like "https://plant.example"'
        )
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    port = "" if parts.port in (None, usual_port) else f":{parts.port}"
    return Origin(f"{parts.scheme}://{host}{port}", parts.hostname, parts.scheme == "https")
