"""The `gpb` command."""

import gc
import io
import os
import sys

from gpb.runtime.foreground import STOP_WITH_INPUT, stop_with_input
from ground_station.threads import ONE_THREAD


def main() -> None:
    if os.environ.pop(STOP_WITH_INPUT, None):
        stop_with_input()
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale has no µ or ±
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(10_000)  # at the usual 700, collecting takes a good part of the time that the imports do
    from gpb.cli import run  # only now, since it imports NumPy

    run()


if __name__ == "__main__":
    main()
