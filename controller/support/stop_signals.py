"""Ctrl-C, SIGTERM and SIGHUP, from a command's first import to its exit. It imports little, since it comes first."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def _present(*names: str) -> tuple[signal.Signals, ...]:
    return tuple(getattr(signal, name) for name in names if hasattr(signal, name))


_HANG_UP, CTRL_Z = _present("SIGHUP"), _present("SIGTSTP")  # Windows has neither, but has Ctrl-Break
_STOP_SIGNALS = signal.SIGTERM, signal.SIGINT, *_HANG_UP, *_present("SIGBREAK")
_exiting = _noted = False


def _handle(handler: Callable[..., object] | signal.Handlers, *more: signal.Signals) -> None:
    for number in (*_STOP_SIGNALS, *more):
        if number not in _HANG_UP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup is obeyed
            signal.signal(number, handler)


def _note(*_: object) -> None:
    global _noted
    _noted = True


def _exit(*_: object) -> None:
    """This raises in whatever code is running, which may swallow the exception or turn it into another."""
    global _exiting
    _handle(_note)  # a second signal must not cut the cleaning up short
    _exiting = True
    sys.unraisablehook = lambda _: None
    sys.exit(0)


@contextmanager
def while_importing() -> Iterator[None]:
    """There is nothing to clean up yet, so Ctrl-C ends the process as the other signals do."""
    before = signal.getsignal(signal.SIGINT)
    if before is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def exit_on_stop() -> None:
    """For a service, until its event loop starts."""
    _handle(_exit)


@contextmanager
def left_to_loop() -> Iterator[None]:
    """Around an event loop. While that is made, and after it, a service only notes a signal."""
    if signal.getsignal(signal.SIGTERM) is _exit:
        _handle(_note)
    before = {number: signal.getsignal(number) for number in (*_STOP_SIGNALS, *CTRL_Z)}
    try:
        yield
    finally:
        for number, handler in before.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, handler)


def call_on_stop(stop: Callable[[], object], *more: signal.Signals) -> None:
    """At once, if a signal has come already."""
    _handle(lambda *_: stop(), *more)
    if _exiting or _noted:
        stop()


@contextmanager
def without_traceback() -> Iterator[None]:
    """Around a whole command."""
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BaseException:
        if not _exiting:
            raise
    finally:
        if signal.getsignal(signal.SIGTERM) in (_exit, _note):
            _handle(signal.SIG_IGN)  # Python drops our handlers as it exits, and a signal would change the exit code
