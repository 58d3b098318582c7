"""Runs a module until standard input closes, which it also does when the test's process is killed."""

import os
import runpy
import signal
import sys
import threading
import time

GRACE_S = 10.0


def _stop_at_end_of(pipe: int) -> None:
    while os.read(pipe, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_S)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_stop_at_end_of, args=[os.dup(0)], daemon=True).start()
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__")
