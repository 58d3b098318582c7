"""Who may do what: the users file, with its roles and hashed passwords."""

import hashlib
import hmac
import secrets
import threading
import time
import unicodedata
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import structlog
from pydantic import AfterValidator, Field

from controller.settings.fields import Section, Version
from controller.settings.files import load
from controller.support.errors import BadInput
from controller.support.storage import write_atomically, writing

log = structlog.get_logger()
Role = Literal["viewer", "operator", "engineer"]
ROLES: tuple[Role, ...] = ("viewer", "operator", "engineer")
ANONYMOUS = "(anonymous)"
_COST = 2**14, 8, 5  # scrypt's N, r and p: OWASP's choice for 16 MB
_RETRY_S = 2.0


def check_user_name(name: str) -> str:
    if not (0 < len(name) <= 64 and name[0].isalnum() and all(letter.isalnum() or letter in "._-@" for letter in name)):
        raise ValueError(f"{name!r} is not a usable name; use up to 64 letters, digits and . _ - @")
    return name


def _check_hash(text: str) -> str:
    parts = text.split("$")
    hexadecimal = all(part and len(part) % 2 == 0 and not part.strip("0123456789abcdef") for part in parts[-2:])
    if len(parts) != 6 or parts[:4] != ["scrypt", *map(str, _COST)] or not hexadecimal:
        raise ValueError("it is not a hash made by `loopwright user add`; set the password with that command")
    return text


class Account(Section):
    role: Role = Field(description="What the user may do.")
    password_hash: Annotated[str, AfterValidator(_check_hash)] = Field(description="Salted scrypt.")


class UsersFile(Section):
    version: Version = 1
    users: dict[Annotated[str, AfterValidator(check_user_name)], Account] = {}


class Login(NamedTuple):
    name: str
    password_hash: str = ""  # so that a changed password ends the sessions opened with the old one


def hash_password(password: str, salt: bytes | None = None) -> str:
    salt, (n, r, p) = salt or secrets.token_bytes(16), _COST
    text = unicodedata.normalize("NFKC", password).encode(errors="replace")
    return f"scrypt${n}${r}${p}${salt.hex()}${hashlib.scrypt(text, salt=salt, n=n, r=r, p=p, dklen=32).hex()}"


def read_users(path: Path) -> dict[str, Account]:
    return dict(load(UsersFile, path).users) if _fingerprint(path) else {}


def _fingerprint(path: Path) -> tuple[int | None, ...]:
    """Empty if there is no file. It changes with the content, the owner and the mode."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return ()
    except OSError as error:
        return (error.errno,)
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


def write_users(path: Path, users: dict[str, Account]) -> None:
    tables = [
        f'[users."{name}"]\nrole = "{it.role}"\npassword_hash = "{it.password_hash}"\n' for name, it in users.items()
    ]
    with writing(path):
        write_atomically(path, "\n".join(["version = 1\n", *tables]).encode(), 0o600)


class Users:
    """Follows the file, so that a user who is removed loses the right at once. A bad file admits no user."""

    def __init__(self, path: Path, anonymous: str, operating_as: Role = "operator") -> None:
        """`operating_as` is the role that `anonymous = "operate"` gives."""
        self._path = path
        self._anonymous: Role | None = {"view": ROLES[0], "operate": operating_as}.get(anonymous)
        self._accounts: dict[str, Account] = {}
        self._read_as: object = None
        self._fault, self._retry_at = "", 0.0
        self._reading = threading.Lock()  # passwords are checked in other threads

    def _current(self) -> dict[str, Account]:
        with self._reading:
            state = _fingerprint(self._path)
            if state != self._read_as or (self._fault and time.monotonic() > self._retry_at):
                self._read_as, self._retry_at, self._accounts = state, time.monotonic() + _RETRY_S, {}
                try:
                    self._accounts, self._fault = read_users(self._path), ""
                except BadInput as error:
                    if str(error) != self._fault:
                        log.error("nobody can log in until the users file is mended", why=str(error))
                    self._fault = str(error)
            return self._accounts

    def problem(self) -> str:
        """Without the fault itself, which may quote the file, since viewers read this."""
        self._current()
        cure = "mend its owner, mode or content, as the log says"
        return f"Nobody can log in: {self._path} cannot be read; {cure}" if self._fault else ""

    def log_in(self, name: str | None, password: str | None) -> Login | None:
        if name is None:
            return Login(ANONYMOUS) if self._anonymous else None
        account = self._current().get(name)
        # An unknown name costs the same time as a wrong password.
        known = account.password_hash if account else "00$00"
        if hmac.compare_digest(hash_password(password or "", bytes.fromhex(known.split("$")[-2])), known):
            return Login(name, known)
        log.warning("login refused", user=name if account else "(unknown)")
        return None

    def has(self, name: str) -> bool:
        return name in self._current()

    def role(self, login: Login) -> Role | None:
        if login.name == ANONYMOUS:
            return self._anonymous
        account = self._current().get(login.name)
        return account.role if account and account.password_hash == login.password_hash else None

    def may(self, login: Login, needed: Role) -> bool:
        role = self.role(login)
        return role is not None and ROLES.index(role) >= ROLES.index(needed)
