"""Runs our commands without what Windows lacks. Each argument is a JSON list: a program and its arguments.

After each it prints a line of `exit` and the code. This is no Windows: its paths, event loop and console are not here.
"""

import asyncio
import importlib
import json
import os
import pkgutil
import signal
import socket
import sys
import time

MODULES = "fcntl grp posix pty pwd readline resource syslog termios tty uvloop"
NAMES = {
    os: "O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK chown fchmod fchown fdatasync fork getegid geteuid getgid "
    "getgrouplist getgroups getloadavg getpgid getuid getxattr killpg listxattr mkfifo nice sched_getaffinity "
    "sched_setaffinity sched_setscheduler setsid setxattr statvfs",
    signal: "SIGALRM SIGCONT SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGTSTP SIGTTOU SIGUSR1 SIGUSR2 alarm pthread_kill "
    "pthread_sigmask setitimer",
    socket: "SO_REUSEPORT",
    time: "clock_gettime tzset",
}
_open, _utime = os.open, os.utime


def open_no_folder(path, flags, *more, **options):
    if os.path.isdir(path) and flags & os.O_ACCMODE == os.O_RDONLY:
        raise PermissionError(13, "Permission denied", path)
    return _open(path, flags, *more, **options)


def utime_of_no_link(*arguments, follow_symlinks=True, **options):
    return _utime(*arguments, **options) if follow_symlinks else missing()


def missing(*_):
    raise NotImplementedError


def hide():
    # These choose by the system's name, and have code of their own for Windows.
    for library in ("getpass", "joblib", "psutil"):
        importlib.import_module(library)
    sys.modules.update(dict.fromkeys(MODULES.split()))
    for module, names in NAMES.items():
        for name in names.split():
            vars(module).pop(name, None)
    os.open, os.utime = open_no_folder, utime_of_no_link
    asyncio.SelectorEventLoop.add_signal_handler = asyncio.SelectorEventLoop.add_reader = missing
    for name in list(os.environ):
        os.environ[name.upper()] = os.environ.pop(name)


def import_all():
    for package in map(importlib.import_module, ("controller", "plant_sim")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)


def run(program, *arguments):
    sys.argv = [program, *arguments]
    try:
        if program == "import":
            return import_all() or 0
        importlib.import_module({"loopwright": "controller.cli", "plant-sim": "plant_sim.cli"}[program]).main()
    except SystemExit as end:
        return end.code


if __name__ == "__main__":
    hide()
    for command in sys.argv[1:]:
        print(f"\nexit {run(*json.loads(command))}", flush=True)
