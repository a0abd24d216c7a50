"""The command that runs the test fixture's mission for tests in any language."""

import json
import os
import stat
from contextlib import suppress
from typing import Annotated

import typer

from gpb.cli import options as o
from gpb.runtime.foreground import run_service, stop_with_input
from gpb.runtime.network import LOOPBACK, claim, host_and_port, reachable


def mission(
    scenario: o.Scenario = "default",
    seed: o.Seed = 0,
    faults: Annotated[str, o.option("faults", 'The link\'s faults, such as {"loss": 0.1}.', metavar="JSON")] = "{}",
    gyro: Annotated[list[int] | None, o.gyro_option("Only this gyroscope; repeat for more.")] = None,
    start_hours: Annotated[float, o.option("start-hours", "Begin this far in, with no earlier packets.")] = 0,
    flown_hours: Annotated[float, o.option("flown-hours", "Begin with this much flown and archived.")] = 0,
    own_broker: o.OwnBroker = "embedded",
    # It has no variable, since GPB_BROKER is often set to a running demo's.
    broker: Annotated[str | None, typer.Option(help="Join this broker, and start none.", metavar="URL")] = None,
    ground: Annotated[bool, typer.Option(help="Run our ground station.")] = True,
    http: Annotated[bool, typer.Option(help="Serve its history and metrics.")] = True,
    host: o.Host = LOOPBACK,
    host_name: Annotated[
        list[str] | None, o.option("host-name", "Another name that the control answers to; repeat for more.")
    ] = None,
    port: Annotated[int, o.port_option("GPB_MQTT_PORT", "For MQTT. Each port is any free one unless given.")] = 0,
    websocket_port: Annotated[
        int, o.named_port_option("websocket-port", "For MQTT over WebSocket, subscribe-only.")
    ] = 0,
    http_port: Annotated[int, o.named_port_option("http-port", "For the history and the metrics.")] = 0,
    control_port: Annotated[
        int, o.named_port_option("control-port", "For moving the clock and the rest. It has no login.")
    ] = 0,
) -> None:
    """Run a mission whose clock a test moves over HTTP."""
    try:
        link_faults = json.loads(faults)
    except ValueError as error:
        raise typer.BadParameter(f"it is not JSON: {error}", param_hint="'--faults'") from None
    with suppress(OSError):  # it may have no input at all
        if stat.S_ISFIFO(mode := os.fstat(0).st_mode) or stat.S_ISSOCK(mode):  # Node's pipes are sockets
            stop_with_input()

    async def main() -> None:
        from gpb.runtime.web import serve_http
        from gpb.testing import Mission
        from gpb.testing.control import application

        flight = Mission(
            scenario=scenario,
            seed=seed,
            faults=link_faults,
            gyros=gyro or None,
            broker=broker,
            ground=ground,
            start_hours=start_hours,
            flown_hours=flown_hours,
            own_broker=own_broker,
            http=http and ground,
            host=host,
            port=port,
            websocket_port=websocket_port,
            http_port=http_port,
        )
        with claim(host, control_port) as listener:
            async with flight:
                ready = {name: getattr(flight, name) for name in ("broker_url", "websocket_url", "http_url")}
                ready["control_url"] = f"http://{host_and_port(reachable(host), listener.getsockname()[1])}"
                print(json.dumps(ready | {"craft": flight.craft, "run": flight.run}), flush=True)
                await serve_http(application(flight, [host, *(host_name or [])]), listener)

    run_service("mission", main())
