"""`python -m benchmarks [NAME]...`"""

import importlib
import os
import platform
import signal
import sys

from controller.support.logs import quiet_libraries

SPEED = ("step", "cycle", "startup", "load")
OTHERS = (
    "quality",
    "predictive",
    "faults",
    "sources",
    "endurance",
    "link",
    "station",
    "station_memory",
    "identify",
    "real_records",
    "browse",
    "tennessee",
)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    quiet_libraries()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the processes that it started are ended too
    names = [*SPEED, *OTHERS] if sys.argv[1:] == ["all"] else sys.argv[1:] or SPEED
    if not set(names) <= {*SPEED, *OTHERS}:
        sys.exit(f"choose from: all, {', '.join((*SPEED, *OTHERS))}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, {platform.system()}, Python {platform.python_version()}\n")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    main()
