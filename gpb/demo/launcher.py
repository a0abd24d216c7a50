"""Starting, watching and stopping the demo's processes."""

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.live import Live

from gpb.broker.embedded import MQTT_PORT, WEBSOCKET_PORT, embedded_broker
from gpb.demo.watcher import Watcher
from gpb.runtime.processes import LOOPBACK, free_port, spawn, stop
from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import first_of
from spacecraft_sim.simulator import Simulator

MAX_ARCHIVE_MB = 300
_REFRESH_S = 0.25
_HEADING_LINES = 5  # the addresses above the live view, and the cursor's line below it
_FAILURE_PATIENCE_S = 20.0  # after the run's end; time for the ground to try a failed fit three times more
_PLAIN_REFRESH_S = 10.0  # when the output is not a terminal


@dataclass(frozen=True)
class Plan:
    simulator: Simulator
    scenario: str
    speed: str
    hours: float | None
    json: bool
    port: int
    dashboard_port: int
    archive: Path | None
    start_hours: float = 0.0


class _Children:
    def __init__(self, folder: Path, broker_url: str, craft: str) -> None:
        self.folder, self._shared = folder, [f"--broker={broker_url}", f"--craft={craft}"]
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, command: str, *options: str) -> None:
        # The user's GPB_* variables have had their say in the demo's own options.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("GPB_")}
        with self._log(command).open("wb") as log:
            arguments = [sys.executable, "-P", "-m", "gpb", command, *self._shared, *options]
            self.processes[command] = spawn(arguments, stdout=log, stderr=log, env=environment)

    def last_words(self, command: str) -> str:
        return self._log(command).read_text(errors="replace").strip().rpartition("\n")[2].removeprefix("gpb: ")

    def check(self) -> None:
        for command, process in self.processes.items():
            status = process.poll()
            if status is not None and (status or command != "spacecraft"):
                raise GpbError(f"the {command} stopped with status {status}: {self.last_words(command)}")

    def _log(self, command: str) -> Path:
        return self.folder / f"{command}.log"


async def run_demo(plan: Plan) -> None:
    logging.disable(logging.WARNING)
    console, watcher = (Console(stderr=plan.json, highlight=False), Watcher(plan.simulator, echo_json=plan.json))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gpb-demo-")))
        port = free_port(plan.port)
        if port != plan.port and plan.port:
            console.print(f"Port {plan.port} is taken, so the broker uses {port}.")
        broker = stack.enter_context(embedded_broker(port, free_port(WEBSOCKET_PORT) if port == MQTT_PORT else 0))
        children = _Children(folder, broker.url, plan.simulator.craft)
        stack.callback(lambda: stop(children.processes.values()))
        page_port = free_port(plan.dashboard_port)
        children.start(
            "ground", f"--archive={plan.archive or folder / 'gpb.sqlite'}", f"--max-archive-mb={MAX_ARCHIVE_MB}"
        )
        children.start("dashboard", f"--port={page_port}", "--controls")
        console.print(f"Dashboard  http://{LOOPBACK}:{page_port}")
        console.print(f"Topics     gpb/{plan.simulator.craft}/# on {broker.url} and {broker.websocket_url}")
        console.print(f"Simulated data, seed {plan.simulator.seed}. Ctrl-C stops.\n")
        live = (
            stack.enter_context(Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False))
            if console.is_terminal
            else None
        )

        async def session(connection: Connection) -> None:
            await connection.subscribe(watcher.filters)
            await _watch(plan, children, watcher, console, live)

        async def broker_ends() -> None:
            while broker.process.poll() is None:
                await asyncio.sleep(_REFRESH_S)
            raise GpbError("the embedded broker stopped")

        try:
            address = BrokerAddress.parse(broker.url)
            await first_of(
                stay_connected(address, name="demo", session=session, on_message=watcher.hear), broker_ends()
            )
        finally:
            if live:
                live.stop()
            if estimates := watcher.estimates():
                console.print(watcher.view(live=False), width=max(console.width, 84))
                for e in (e for e in estimates if e.reason):
                    console.print(f"G{e.gyro} {e.stage}: {e.reason}", markup=False)


async def _watch(plan: Plan, children: _Children, watcher: Watcher, console: Console, live: Live | None) -> None:
    printed_s, ended, last_status = time.monotonic(), False, None
    well_at_s = printed_s
    while True:
        children.check()
        spacecraft = children.processes.get("spacecraft")
        if not spacecraft and watcher.ground:
            hours = [] if plan.hours is None else [f"--hours={plan.hours}"]
            options = [f"--scenario={plan.scenario}", f"--seed={plan.simulator.seed}", f"--speed={plan.speed}", *hours]
            # A kept archive can be carried on only with the commands that it was made under.
            journal = f"{plan.archive}.commands" if plan.archive else children.folder / "commands.sqlite"
            options += [f"--start-hours={plan.start_hours}", f"--journal={journal}"]
            children.start("spacecraft", *options, "--wait-for-ground")
        if spacecraft and spacecraft.poll() == 0 and not ended:
            # Only a status from after the end can say that the last packets are in the fits.
            ended, last_status = True, watcher.ground
        if ended and watcher.ground and watcher.ground is not last_status and watcher.ground.settled:
            return
        if not (ended and watcher.ground and watcher.ground.failures):
            well_at_s = time.monotonic()
        elif time.monotonic() - well_at_s > _FAILURE_PATIENCE_S:
            failure = watcher.ground.failures[0]
            raise GpbError(f"{failure.stage} failed on gyroscope {failure.gyro}: {failure.cause}")
        sys.stdout.flush()
        if live:
            live.update(watcher.view(live=True, lines=console.height - _HEADING_LINES), refresh=True)
        elif time.monotonic() - printed_s > _PLAIN_REFRESH_S:
            printed_s = time.monotonic()
            console.print(watcher.view(live=True) if plan.hours is None and not plan.json else watcher.headline())
        await asyncio.sleep(_REFRESH_S)
