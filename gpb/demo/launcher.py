"""Starting, watching and stopping the demo's processes."""

import asyncio
import logging
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console
from rich.live import Live

from gpb.broker.embedded import embedded_broker
from gpb.demo.parts import Parts
from gpb.demo.watcher import Watcher
from gpb.runtime.network import LOOPBACK, free_port, reserved_port
from protocol.errors import GpbError
from protocol.link.address import DEFAULT_URL, BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import first_of
from spacecraft_sim.simulator import Simulator

_REFRESH_S = 0.25  # as often as the spacecraft sends its status
_HEADING_LINES = 7  # the addresses above the live view, and the cursor's line below it
_LAST_VIEW_COLUMNS = 96  # with fewer, the table would cut digits off
_FAILURE_PATIENCE_S = 20.0  # after the run's end; time for the ground to try a failed fit three times more
_PLAIN_REFRESH_S = 10.0  # when the output is not a terminal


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
        live = (
            stack.enter_context(Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False))
            if console.is_terminal
            else None
        )

        async def session(connection: Connection) -> None:
            await connection.subscribe(watcher.filters)
            await asyncio.Future()

        try:
            await first_of(
                _fly(parts, spacecraft, archive, watcher),
                _show(watcher, console, live, is_brief=json or spacecraft["hours"] is not None),
                stay_connected(BrokerAddress.parse(broker.url), name="demo", session=session, on_message=watcher.hear),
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
