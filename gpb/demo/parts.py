"""The demo's spacecraft, ground station and dashboard, each a `gpb` command in its own process."""

import logging
import os
import sys
from collections.abc import Container

from gpb.runtime.foreground import STOP_WITH_INPUT, warning_in
from gpb.runtime.processes import Child, Children
from protocol.errors import GpbError

log = logging.getLogger(__name__)

STOP_PATIENCE_S = 5  # for a part to stop by itself; within the limit on the demo's own stop


class Parts(Children):
    """The processes, by their commands. Leaving this stops them all, and raises `GpbError` if one ends uncleanly."""

    def __init__(self, broker_url: str, craft: str) -> None:
        super().__init__("gpb-demo-", STOP_PATIENCE_S)
        self._shared = [f"--broker={broker_url}", f"--craft={craft}"]
        self._parts: dict[str, Child] = {}

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        super().__exit__(None, None, None)
        if not isinstance(error, Exception):  # an earlier error is the likelier cause
            self.check(may_end=self._parts)

    def run(self, command: str, **options: object) -> None:
        """Start a part. An option that is None is left out, one that is True is a flag, and a list repeats it."""
        given = {"--" + name.replace("_", "-"): v if isinstance(v, list) else [v] for name, v in options.items()}
        arguments = [
            name if v is True else f"{name}={v}" for name, values in given.items() for v in values if v is not None
        ]
        # The user's GPB_* variables have had their say in the demo's own options.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("GPB_")}

        def pass_on_warning(line: str) -> None:
            if warning := warning_in(line):
                log.warning("%s: %s", command, warning)

        words = [sys.executable, "-P", "-m", "gpb", command, *self._shared, *arguments]
        self._parts[command] = self.start(words, pass_on_warning, env=environment | {STOP_WITH_INPUT: "1"})

    def has_ended(self, command: str) -> bool:
        return self._parts[command].poll() == 0

    def check(self, may_end: Container[str] = ("spacecraft",)) -> None:
        """Raise `GpbError` if a part has stopped, unless it may and its status is 0."""
        for command, child in self._parts.items():
            status = child.poll()
            if status is not None and (status or command not in may_end):
                raise GpbError(f"the {command} stopped with status {status}: {child.last_line().removeprefix('gpb: ')}")
