"""What differs on Windows. It imports little, since every command needs it."""

import os
import shlex

from controller.support.errors import LoopwrightError

# By what the system offers and not by its name, so that a test can take that away.
IS_POSIX = hasattr(os, "geteuid")


def require_posix(command: str) -> None:
    """The service needs file locks, process groups and a socket that its station inherits."""
    if not IS_POSIX:
        raise LoopwrightError(f"`{command}` does not work on Windows itself; start it under WSL or in Docker")


def command_line(*words: object) -> str:
    """To be pasted into this system's shell. cmd.exe knows no single quotes."""
    if IS_POSIX:
        return shlex.join(map(str, words))
    from subprocess import list2cmdline

    return list2cmdline(map(str, words))
