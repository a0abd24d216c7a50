"""The `gpb` command."""

import os

from ground_station.threads import ONE_THREAD


def main() -> None:
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    from gpb.cli import run  # only now, since it imports NumPy

    run()


if __name__ == "__main__":
    main()
