"""Starting, watching and stopping the demo's spacecraft, ground station and dashboard, each a `gpb` process."""

import asyncio
import logging
import os
import sys
import time
from collections.abc import Callable, Container, Mapping
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console
from rich.live import Live

from gpb.broker.embedded import embedded_broker
from gpb.demo.watcher import Watcher
from gpb.runtime.foreground import STOP_WITH_INPUT, warning_in
from gpb.runtime.network import LOOPBACK, free_port, reserved_port
from gpb.runtime.processes import Child, Children
from protocol.errors import GpbError
from protocol.link.address import DEFAULT_URL, BrokerAddress
from protocol.link.connection import stay_connected
from protocol.link.tasks import first_of
from spacecraft_sim.simulator import Simulator

log = logging.getLogger(__name__)

STOP_PATIENCE_S = 5  # for a part to stop by itself; within the limit on the demo's own stop
_REFRESH_S = 0.25  # as often as the spacecraft sends its status
_HEADING_LINES = 7  # the addresses above the live view, and the cursor's line below it
_LAST_VIEW_COLUMNS = 96  # with fewer, the table would cut digits off
_FAILURE_PATIENCE_S = 20.0  # after the run's end; time for the ground to try a failed fit three times more
_PLAIN_REFRESH_S = 10.0  # when the output is not a terminal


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


async def run_demo(
    simulator: Simulator,
    ports: tuple[int, int | None, int, int],
    archive: Path | None,
    ground: Mapping[str, object],
    spacecraft: Mapping[str, object],
    *,
    json: bool,
    own_broker: str,
) -> None:
    """Run the demo on ports for MQTT, WebSocket, the page and the history, with these options for two of its parts."""
    # Logging's last resort prints bare warnings on whatever standard error is now, which puts them above the live view.
    logging.getLogger().handlers.clear()
    console, watcher = Console(stderr=json, highlight=False), Watcher(simulator, echo_json=json)
    port, websocket_port, page_port, http_port = ports
    with ExitStack() as stack:
        port = _port_for("the broker", port, console)
        websocket_port = websocket_port and _port_for("WebSocket", websocket_port, console)
        broker = stack.enter_context(embedded_broker(port, websocket_port, kind=own_broker))
        parts = stack.enter_context(Parts(broker.url, simulator.craft))
        page_port, http_port = (stack.enter_context(reserved_port(one)) for one in (page_port, http_port))
        parts.run("ground", archive=archive or parts.folder / "gpb.sqlite", http_port=http_port, **ground)
        parts.run("dashboard", port=page_port, controls=True)
        console.print(f"Dashboard  http://{LOOPBACK}:{page_port}")
        console.print(f"History    http://{LOOPBACK}:{http_port}/api/v1/runs, and /metrics")
        console.print(f"Topics     gpb/{simulator.craft}/# on {broker.url} and {broker.websocket_url}")
        if broker.port != BrokerAddress.parse(DEFAULT_URL).port:
            console.print(f"For other commands: export GPB_BROKER={broker.url}")
        console.print(f"Simulated data, seed {simulator.seed}. Ctrl-C stops.\n")
        live = None
        if console.is_terminal:
            live = stack.enter_context(Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False))
        address = BrokerAddress.parse(broker.url)
        try:
            await first_of(
                _fly(parts, spacecraft, archive, watcher),
                _show(watcher, console, live, is_brief=json or spacecraft["hours"] is not None),
                stay_connected(address, name="demo", session=watcher.session, on_message=watcher.hear),
                broker.wait(),
            )
        finally:
            if live:
                live.stop()
            if estimates := watcher.estimates():
                console.width = max(console.width, _LAST_VIEW_COLUMNS)
                console.print(watcher.view(live=False))
                for e in (e for e in estimates if e.reason):
                    console.print(f"G{e.gyro} {e.stage}: {e.reason}", markup=False)


def _port_for(purpose: str, wanted: int, console: Console) -> int:
    port = free_port(wanted)
    if port != wanted and wanted:
        console.print(f"Port {wanted} is taken, so {purpose} uses {port}.")
    return port if wanted else 0


async def _fly(parts: Parts, options: Mapping[str, object], archive: Path | None, watcher: Watcher) -> None:
    """Run the spacecraft, and return once the whole run is in the fits. Raises `GpbError` if a part fails first."""

    async def until(condition: Callable[[], object]) -> None:
        while not condition():
            await asyncio.sleep(_REFRESH_S)
            parts.check()

    await until(lambda: watcher.ground)
    # A kept archive can be carried on only with the commands that it was made under.
    journal = f"{archive}.commands" if archive else parts.folder / "commands.sqlite"
    parts.run("spacecraft", journal=journal, wait_for_ground=True, **options)
    await until(lambda: parts.has_ended("spacecraft"))
    # Only a status from after the end can say that the last packets are in the fits.
    last_status = watcher.ground
    await until(lambda: watcher.ground is not last_status)
    if not (watcher.spacecraft and watcher.spacecraft.finished):  # a signal also ends it with status 0
        raise GpbError("the spacecraft was stopped before the end of its run")
    well_at_s = time.monotonic()
    # An archive that is kept must have the surveys too.
    while (ground := watcher.ground) and (not ground.settled or (archive and ground.surveys_due)):
        if not ground.failures:
            well_at_s = time.monotonic()
        elif time.monotonic() - well_at_s > _FAILURE_PATIENCE_S:
            failure = ground.failures[0]
            raise GpbError(f"{failure.stage} failed on gyroscope {failure.gyro}: {failure.cause}")
        await asyncio.sleep(_REFRESH_S)
        parts.check()


async def _show(watcher: Watcher, console: Console, live: Live | None, *, is_brief: bool) -> None:
    printed_s = time.monotonic()
    while True:
        sys.stdout.flush()
        if live:
            live.update(watcher.view(live=True, lines=console.height - _HEADING_LINES), refresh=True)
        elif time.monotonic() - printed_s > _PLAIN_REFRESH_S:
            printed_s = time.monotonic()
            console.print(watcher.headline() if is_brief else watcher.view(live=True))
        await asyncio.sleep(_REFRESH_S)
