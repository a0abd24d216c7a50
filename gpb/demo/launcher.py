"""Starting, watching and stopping the demo's processes."""

import asyncio
import logging
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.live import Live

from gpb.broker.embedded import embedded_broker, usual_websocket_port
from gpb.demo.parts import STOP_PATIENCE_S, Parts
from gpb.demo.watcher import Watcher
from gpb.runtime.guard import guarded
from gpb.runtime.processes import LOOPBACK, free_port, reserved_port
from protocol.errors import GpbError
from protocol.link.address import DEFAULT_URL, BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import first_of
from spacecraft_sim.simulator import Simulator

TEMPORARY_ARCHIVE_MB = 300  # a demo may be left running for days
_REFRESH_S = 0.25  # as often as the spacecraft sends its status
_HEADING_LINES = 7  # the addresses above the live view, and the cursor's line below it
_LAST_VIEW_COLUMNS = 96  # with fewer, the table would cut digits off
_FAILURE_PATIENCE_S = 20.0  # after the run's end; time for the ground to try a failed fit three times more
_PLAIN_REFRESH_S = 10.0  # when the output is not a terminal


@dataclass(frozen=True)
class Plan:
    """The options of `gpb demo`."""

    simulator: Simulator
    scenario: str
    speed: str
    hours: float | None
    start_hours: float
    json: bool
    port: int
    websocket_port: int | None
    dashboard_port: int
    http_port: int
    archive: Path | None
    max_archive_mb: float | None
    workers: int | None
    fit_orbits: int
    survey_hours: float


async def run_demo(plan: Plan) -> None:
    # Logging's last resort prints bare warnings on whatever standard error is now, which puts them above the live view.
    logging.getLogger().handlers.clear()
    console, watcher = (Console(stderr=plan.json, highlight=False), Watcher(plan.simulator, echo_json=plan.json))
    with ExitStack() as stack:
        guard = stack.enter_context(guarded("gpb-demo-", STOP_PATIENCE_S))
        port = _port_for("the broker", plan.port, console)
        websocket_port = usual_websocket_port(port) if plan.websocket_port is None else plan.websocket_port
        broker = stack.enter_context(embedded_broker(port, _port_for("WebSocket", websocket_port, console)))
        parts = stack.enter_context(Parts(broker.url, plan.simulator.craft, guard))
        page_port, http_port = (stack.enter_context(reserved_port(p)) for p in (plan.dashboard_port, plan.http_port))
        parts.start(
            "ground",
            archive=plan.archive or guard.folder / "gpb.sqlite",
            max_archive_mb=plan.max_archive_mb or (None if plan.archive else TEMPORARY_ARCHIVE_MB),
            http_port=http_port,
            workers=plan.workers,
            fit_orbits=plan.fit_orbits,
            survey_hours=plan.survey_hours,
        )
        parts.start("dashboard", port=page_port, controls=True)
        console.print(f"Dashboard  http://{LOOPBACK}:{page_port}")
        console.print(f"History    http://{LOOPBACK}:{http_port}/api/v1/runs, and /metrics")
        console.print(f"Topics     gpb/{plan.simulator.craft}/# on {broker.url} and {broker.websocket_url}")
        if broker.port != BrokerAddress.parse(DEFAULT_URL).port:
            console.print(f"For other commands: export GPB_BROKER={broker.url}")
        console.print(f"Simulated data, seed {plan.simulator.seed}. Ctrl-C stops.\n")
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
                _fly(plan, guard.folder, parts, watcher),
                _show(plan, watcher, console, live),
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


async def _fly(plan: Plan, folder: Path, parts: Parts, watcher: Watcher) -> None:
    """Run the spacecraft, and return once the whole run is in the fits. Raises `GpbError` if a part fails first."""

    async def until(condition: Callable[[], object]) -> None:
        while not condition():
            await asyncio.sleep(_REFRESH_S)
            parts.check()

    await until(lambda: watcher.ground)
    parts.start(
        "spacecraft",
        scenario=plan.scenario,
        seed=plan.simulator.seed,
        speed=plan.speed,
        hours=plan.hours,
        start_hours=plan.start_hours,
        # A kept archive can be carried on only with the commands that it was made under.
        journal=f"{plan.archive}.commands" if plan.archive else folder / "commands.sqlite",
        wait_for_ground=True,
    )
    await until(lambda: parts.has_ended("spacecraft"))
    # Only a status from after the end can say that the last packets are in the fits.
    last_status = watcher.ground
    await until(lambda: watcher.ground is not last_status)
    if not (watcher.spacecraft and watcher.spacecraft.finished):  # a signal also ends it with status 0
        raise GpbError("the spacecraft was stopped before the end of its run")
    well_at_s = time.monotonic()
    # An archive that is kept must have the surveys too.
    while (ground := watcher.ground) and (not ground.settled or (plan.archive and ground.surveys_due)):
        if not ground.failures:
            well_at_s = time.monotonic()
        elif time.monotonic() - well_at_s > _FAILURE_PATIENCE_S:
            failure = ground.failures[0]
            raise GpbError(f"{failure.stage} failed on gyroscope {failure.gyro}: {failure.cause}")
        await asyncio.sleep(_REFRESH_S)
        parts.check()


async def _show(plan: Plan, watcher: Watcher, console: Console, live: Live | None) -> None:
    printed_s = time.monotonic()
    while True:
        sys.stdout.flush()
        if live:
            live.update(watcher.view(live=True, lines=console.height - _HEADING_LINES), refresh=True)
        elif time.monotonic() - printed_s > _PLAIN_REFRESH_S:
            printed_s = time.monotonic()
            console.print(watcher.view(live=True) if plan.hours is None and not plan.json else watcher.headline())
        await asyncio.sleep(_REFRESH_S)
