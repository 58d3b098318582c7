"""`loopwright user`"""

import stat
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.support.commands import ControllerPath, new_app, print_table
from controller.support.errors import BadInput, require_known
from controller.support.system import IS_POSIX

app = new_app("Keep the station's users. A running controller needs no restart.")
_SHORTEST_PASSWORD = 8


def _users_path(file: Path) -> Path:
    from controller.settings.controller import ENV_PREFIX, ControllerFile
    from controller.settings.files import load

    return load(ControllerFile, file, ENV_PREFIX).station.users


@app.command()
def add(
    file: ControllerPath, name: str, role: Annotated[str, typer.Option(help="viewer, operator or engineer.")]
) -> None:
    """Add a user, or set a new role and password. Asks for the password, or reads it from standard input."""
    from controller.settings.files import decode
    from controller.station.users import ROLES, Account, check_user_name, hash_password, read_users, write_users

    require_known(role, ROLES, "role", "--role")
    try:
        check_user_name(name)
    except ValueError as error:
        raise BadInput(str(error)) from None
    path = _users_path(file)
    users = read_users(path)
    if sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True)
    elif IS_POSIX:
        password = sys.stdin.readline().rstrip("\r\n")
    else:  # what a Windows shell pipes in is seldom in the locale's code page
        password = decode(sys.stdin.buffer.readline()).rstrip("\n")
    if len(password) < _SHORTEST_PASSWORD:
        raise BadInput(f"the password is too short; use at least {_SHORTEST_PASSWORD} characters")
    is_new = not path.exists()
    write_users(path, users | {name: Account.model_validate({"role": role, "password_hash": hash_password(password)})})
    print(f"{name} is now {role} in {path}")
    if is_new and IS_POSIX and path.stat().st_uid == 0 and not path.stat().st_mode & stat.S_IRGRP:
        print(f"Only root can read it. If the controller runs as another user: chown USER {path}", file=sys.stderr)


@app.command()
def remove(file: ControllerPath, name: str) -> None:
    """Remove a user, whose open sessions can then change nothing."""
    from controller.station.users import read_users, write_users

    path = _users_path(file)
    users = read_users(path)
    require_known(name, users, "user", str(path))
    write_users(path, {other: account for other, account in users.items() if other != name})
    print(f"{name} is removed from {path}")


@app.command("list")
def show(file: ControllerPath) -> None:
    """Show the users and their roles."""
    from controller.station.users import read_users

    print_table(("User", "Role"), [(name, account.role) for name, account in read_users(_users_path(file)).items()])
