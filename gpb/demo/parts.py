"""The demo's spacecraft, ground station and dashboard, each a `gpb` command in its own process."""

import logging
import os
import subprocess
import sys
from functools import partial
from typing import Self

from gpb.runtime.foreground import STOP_WITH_INPUT, warning_in
from gpb.runtime.guard import Guard
from gpb.runtime.processes import Child, wait_or_kill
from protocol.errors import GpbError

log = logging.getLogger(__name__)

STOP_PATIENCE_S = 5  # for a part to stop by itself; within the limit on the demo's own stop


class Parts:
    """A context manager for the child processes. It stops them all, and raises `GpbError` if one ends uncleanly."""

    def __init__(self, broker_url: str, craft: str, guard: Guard) -> None:
        self._guard = guard
        self._shared = [f"--broker={broker_url}", f"--craft={craft}"]
        self._children: dict[str, Child] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        processes = [child.process for child in self._children.values()]
        for process in processes:
            assert process.stdin
            process.stdin.close()
        wait_or_kill(processes, STOP_PATIENCE_S)
        for child in self._children.values():
            child.drain()
        if not isinstance(error, Exception):  # an earlier error is the likelier cause
            for command, child in self._children.items():
                if child.process.returncode:
                    raise self._failure(command)

    def start(self, command: str, **options: object) -> None:
        """Start a part. An option that is None is left out, and one that is True is a flag."""
        given = {"--" + name.replace("_", "-"): value for name, value in options.items() if value is not None}
        arguments = [name if value is True else f"{name}={value}" for name, value in given.items()]
        # The user's GPB_* variables have had their say in the demo's own options.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("GPB_")}
        self._children[command] = child = Child(
            [sys.executable, "-P", "-m", "gpb", command, *self._shared, *arguments],
            partial(_pass_on_warning, command),
            stdin=subprocess.PIPE,
            env=environment | {STOP_WITH_INPUT: "1"},
        )
        self._guard.watch(child.process)

    def has_ended(self, command: str) -> bool:
        return self._children[command].process.poll() == 0

    def check(self) -> None:
        """Raise `GpbError` if a part has stopped. Only the spacecraft may, and only with status 0."""
        for command, child in self._children.items():
            status = child.process.poll()
            if status is not None and (status or command != "spacecraft"):
                raise self._failure(command)

    def _failure(self, command: str) -> GpbError:
        child = self._children[command]
        last_line = child.last_line().removeprefix("gpb: ")
        return GpbError(f"the {command} stopped with status {child.process.returncode}: {last_line}")


def _pass_on_warning(command: str, line: str) -> None:
    if warning := warning_in(line):
        log.warning("%s: %s", command, warning)
