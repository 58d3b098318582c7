"""`loopwright cert`"""

import contextlib
import os
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.browse import plc_settings
from controller.support.commands import ControllerPath, new_app, print_table
from controller.support.errors import BadInput, LoopwrightError
from controller.support.outputs import Kind, head, require_kind
from controller.support.storage import writing

app = new_app("Make this controller's certificate, and keep the trust lists.")
Which = Annotated[str, typer.Argument(metavar="THUMBPRINT", help="At least its first eight digits.")]


def _holds(label: bytes, path: Path) -> bool:
    """As DER, or as PEM with this label. It need not be whole, since a damaged one is a reason to renew."""
    return head(path).startswith(b"\x30\x82") or label + b"-----" in head(path)


_CERTIFICATE = Kind("a certificate", partial(_holds, b"CERTIFICATE"))
_KEY = Kind("a private key", partial(_holds, b"PRIVATE KEY"))


def _pki(file: Path) -> Any:
    from controller.opcua.pki import Pki

    return Pki(plc_settings(str(file), [])[1])


@app.command()
def create(
    file: ControllerPath,
    host: Annotated[
        list[str] | None, typer.Option(help="Another name or address that clients use for this machine.")
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
    replace: Annotated[bool, typer.Option("--replace", help="Renew it; peers must then trust the new one.")] = False,
) -> None:
    """Make the certificate and key for both the PLC link and the station."""
    from controller.opcua.pki import thumbprint
    from controller.settings.files import read_toml

    pki = _pki(file)
    for path, kind in (pki.certificate_path, _CERTIFICATE), (pki.key_path, _KEY):
        require_kind(path, kind, f"set pki in {file} to another folder")
        if os.path.exists(path) and not replace:
            raise BadInput(f"{path}: it exists already; add --replace to renew it")
    try:
        hosts = ["localhost", "127.0.0.1", *(host or [])]
        certificate = pki.create(str(read_toml(file).get("name", "unit")), hosts, days)
    except ValueError:
        raise BadInput("--host: give a host name or an IP address") from None
    print(f"Made {pki.certificate_path}, thumbprint {thumbprint(certificate)}. Add it to the PLC's trust list.")


@app.command("list")
def show(file: ControllerPath) -> None:
    """Show the own, trusted and rejected certificates."""
    from controller.opcua.pki import SIDES, common_name, expiry_warning, thumbprint

    pki = _pki(file)
    entries = [("own", pki.identity().certificate)] if pki.certificate_path.exists() else []
    for side in SIDES:
        entries += [(f"{side}, {state}", it) for state in ("trusted", "rejected") for _, it in pki.listed(side, state)]
    rows = [
        (place, common_name(it), thumbprint(it), expiry_warning(it) or f"{it.not_valid_after_utc:%Y-%m-%d}")
        for place, it in entries
    ]
    print_table(("List", "Name", "Thumbprint", "Valid until"), rows)


def _digits(which: str) -> str:
    digits = which.lower().replace(":", "").replace(" ", "")
    if len(digits) < 8 or digits.strip("0123456789abcdef"):
        raise BadInput(f"{which}: give at least eight digits of a thumbprint from `loopwright cert list`")
    return digits


def _move(pki: Any, which: str, source: str, target: str) -> int:
    from controller.opcua.pki import SIDES, common_name, thumbprint

    found = [(side, path, it) for side in SIDES for path, it in pki.listed(side, source)]
    found = [entry for entry in found if thumbprint(entry[2]).startswith(_digits(which))]
    if len({thumbprint(certificate) for _, _, certificate in found}) > 1:
        raise BadInput(f"{which}: several certificates begin so; give the whole thumbprint")
    for side, path, certificate in found:
        pki.file(side, target, certificate)
        with writing(path):
            path.unlink()
        print(f"{common_name(certificate)} ({thumbprint(certificate)}) is now {target} among {side}.")
    return len(found)


def _fetch_from_plc(file: Path) -> None:
    """`check` writes nothing, so the certificate that it names may not be among the rejected ones yet."""
    from controller.opcua.pki import first_of_chain
    from controller.plc.security import Credentials
    from controller.plc.session import Session
    from controller.support.process import run_loop

    settings, pki = plc_settings(str(file), [])[0], _pki(file)
    for endpoint in settings.endpoints:
        with contextlib.suppress(LoopwrightError, ValueError):
            offers = run_loop(Session(settings, Credentials(settings, pki), endpoint=endpoint).endpoints())
            for certificate in {first_of_chain(it.ServerCertificate) for it in offers if it.ServerCertificate}:
                if not pki.trusts("plc", certificate):
                    pki.reject("plc", certificate)


@app.command()
def trust(
    file: ControllerPath,
    which: Annotated[
        str, typer.Argument(metavar="THUMBPRINT|FILE", help="A rejected certificate, or a DER or PEM file.")
    ],
    plc: Annotated[
        bool, typer.Option("--plc", help="The file is a PLC's (or its authority's), not a client's.")
    ] = False,
) -> None:
    """Trust a certificate. A running controller needs no restart."""
    from controller.opcua.pki import common_name, read_certificate

    pki, side = _pki(file), "plc" if plc else "clients"
    if Path(which).suffix or Path(which).is_file():
        certificate = read_certificate(Path(which))
        pki.file(side, "trusted", certificate)
        print(f"{common_name(certificate)} is now trusted among {side}.")
    elif not _move(pki, _digits(which), "rejected", "trusted"):
        _fetch_from_plc(file)
        if not _move(pki, which, "rejected", "trusted"):
            raise BadInput(f"{which}: no rejected certificate has this thumbprint; see `loopwright cert list`")


@app.command()
def distrust(file: ControllerPath, which: Which) -> None:
    """Refuse a certificate from its next connection on."""
    if not _move(_pki(file), _digits(which), "trusted", "rejected"):
        raise BadInput(f"{which}: no trusted certificate has this thumbprint; see `loopwright cert list`")
