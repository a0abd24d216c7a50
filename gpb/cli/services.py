"""The commands that run the demo, the broker and the services on the ground."""

from pathlib import Path
from typing import Annotated

from gpb.cli import options as o
from gpb.runtime.foreground import run_service
from gpb.runtime.network import LOOPBACK, claim, host_and_port, origin_of
from protocol.link.address import BrokerAddress
from protocol.topics import DEFAULT_CRAFT, check_name

_TEMPORARY_ARCHIVE_MB = 300  # a demo may be left running for days
_WebsocketPort = Annotated[
    int | None,
    o.named_port_option("websocket-port", "Subscribe-only. By default 9001 beside 1883, else any."),
]
_AllowOrigin = Annotated[
    list[str] | None,
    o.option(
        "allow-origin", "Let pages from here read the history, as local ones may; repeat for more.", metavar="URL"
    ),
]
_Workers = Annotated[int | None, o.option("workers", "The most fits at once. [default: one for each core]", min=1)]


def demo(
    hours: o.Hours = None,
    speed: o.Speed = "1000",
    seed: o.Seed = 0,
    scenario: o.Scenario = "default",
    craft: o.Craft = DEFAULT_CRAFT,
    json: o.Json = False,
    port: Annotated[int, o.port_option("GPB_MQTT_PORT", "The broker's port; another is used if it is taken.")] = 1883,
    dashboard_port: Annotated[int, o.named_port_option("dashboard-port", "Likewise for the page.")] = 8050,
    archive: Annotated[Path | None, o.option("archive", "Keep the archive in this file.")] = None,
    max_archive_mb: Annotated[
        float | None,
        o.positive_option(
            "max-archive-mb", "Prune old raw packets above this size. [default: never with --archive, else 300]"
        ),
    ] = None,
    start_hours: o.StartHours = 0,
    websocket_port: _WebsocketPort = None,
    http_port: Annotated[int, o.named_port_option("http-port", "For the history and the metrics.")] = 8051,
    workers: _Workers = None,
    fit_orbits: o.FitOrbits = 1,
    survey_hours: o.SurveyHours = 24,
    own_broker: o.OwnBroker = "embedded",
    allow_origin: _AllowOrigin = None,
) -> None:
    """Run broker, spacecraft, ground station and dashboard, each in its own process."""
    o.parse_speed(speed)
    simulator = o.simulator(scenario, seed, craft)
    from gpb.demo.launcher import run_demo

    ground: dict[str, object] = {
        "max_archive_mb": max_archive_mb or (None if archive else _TEMPORARY_ARCHIVE_MB),
        "workers": workers,
        "fit_orbits": fit_orbits,
        "survey_hours": survey_hours,
        "allow_origin": [origin_of(url) for url in allow_origin or ()],
    }
    spacecraft = {"scenario": scenario, "seed": seed, "speed": speed, "hours": hours, "start_hours": start_hours}
    ports = port, websocket_port, dashboard_port, http_port
    run_service("demo", run_demo(simulator, ports, archive, ground, spacecraft, json=json, own_broker=own_broker))


def broker(
    port: Annotated[int, o.port_option("GPB_MQTT_PORT", "For MQTT; 0 takes any free port.")] = 1883,
    websocket_port: _WebsocketPort = None,
    host: o.Host = LOOPBACK,
    own_broker: o.OwnBroker = "embedded",
) -> None:
    """Run an MQTT broker."""
    from gpb.broker.embedded import embedded_broker

    async def main() -> None:
        with embedded_broker(port, websocket_port, host, own_broker) as running:
            print(f"MQTT on {running.url}, and subscribe-only on {running.websocket_url}", flush=True)
            await running.wait()

    run_service("broker", main())


@o.on_a_broker
def ground(
    address: BrokerAddress,
    archive: Annotated[Path, o.option("archive", "The SQLite file; made if it is not there.")] = Path("gpb.sqlite"),
    craft: Annotated[
        list[str] | None, o.option("craft", "Serve this spacecraft; repeat for more. [default: gpb1]")
    ] = None,
    gyro: Annotated[list[int] | None, o.gyro_option("Serve only this gyroscope; repeat for more.")] = None,
    name: Annotated[str, o.option("name", "Report on status/ground-NAME.")] = "",
    max_archive_mb: Annotated[
        float | None, o.positive_option("max-archive-mb", "Prune old raw packets above this size.")
    ] = None,
    max_age_hours: Annotated[
        float | None,
        o.positive_option("max-age-hours", "Prune raw packets older than this, in mission time.", max=o.MAX_HOURS),
    ] = None,
    workers: _Workers = None,
    fit_orbits: o.FitOrbits = 1,
    survey_hours: o.SurveyHours = 24,
    http_port: Annotated[
        int | None,
        o.named_port_option("http-port", "Serve the history and the metrics; 0 takes any free port."),
    ] = None,
    http_host: Annotated[str, o.option("http-host", "The address that they listen on. They have no login.")] = LOOPBACK,
    http_host_name: Annotated[
        list[str] | None, o.option("http-host-name", "Answer only to this name and the local ones; repeat for more.")
    ] = None,
    allow_origin: _AllowOrigin = None,
) -> None:
    """Run the ground station."""
    from loky import cpu_count  # it allows for affinity and for a container's quota

    from gpb.api.companion import keep_serving
    from ground_station.archive.database import Archive
    from ground_station.archive.pruning import Limits
    from ground_station.pipeline.orbits import Cadence
    from ground_station.scheduling.pool import FitPool
    from ground_station.service import serve
    from ground_station.station import Station
    from protocol.instrument import GYROS
    from protocol.link.tasks import first_of

    crafts = [check_name(one, "craft name") for one in dict.fromkeys(craft or [DEFAULT_CRAFT])]
    limits = Limits(None if max_archive_mb is None else round(max_archive_mb * 1e6), max_age_hours)
    pool_size = min(workers or cpu_count(), len(crafts) * len(gyro or GYROS))  # a gyroscope has one fit at a time

    access = http_host_name or [], [origin_of(url) for url in allow_origin or ()]
    if http_port is not None:
        with claim(http_host, http_port) as listener:  # so that a port that is taken is refused at once
            http_port = listener.getsockname()[1]
        print(f"History and metrics on http://{host_and_port(http_host, http_port or 0)}", flush=True)

    async def main() -> None:
        with Archive(archive, writable=True) as opened, FitPool(pool_size) as pool:
            cadence = Cadence(fit_orbits, survey_hours)
            stations = [Station(opened, one, gyro or GYROS, name, limits, cadence, http_port) for one in crafts]
            servers = [keep_serving(stations, archive, http_host, http_port, *access)] if http_port else []
            await first_of(serve(stations, address, pool), *servers)

    run_service("ground", main())


@o.on_a_broker
def dashboard(
    address: BrokerAddress,
    craft: o.Craft = DEFAULT_CRAFT,
    port: Annotated[int, o.port_option("GPB_DASHBOARD_PORT", "For the page; 0 takes any free port.")] = 8050,
    host: o.Host = LOOPBACK,
    controls: Annotated[bool, o.option("controls", "Let the page send commands. It has no login.")] = False,
    host_name: Annotated[
        list[str] | None, o.option("host-name", "Another name that browsers may use for the controls; repeat for more.")
    ] = None,
    history_host: Annotated[
        str, o.option("history-host", "The ground station's machine, whose history the charts use if it serves one.")
    ] = LOOPBACK,
) -> None:
    """Serve the live web page."""
    from gpb.dashboard.controls import Controls
    from gpb.dashboard.server import serve_dashboard

    sender = Controls(address, [host, *(host_name or [])]) if controls else None
    run_service("dashboard", serve_dashboard(address, craft, host, port, sender, history_host))


@o.on_a_broker
def bridge(
    address: BrokerAddress,
    craft: o.Craft = DEFAULT_CRAFT,
    port: Annotated[int, o.port_option("GPB_BRIDGE_PORT", "For the packets; 0 takes any free port.")] = 10015,
    host: o.Host = LOOPBACK,
) -> None:
    """Serve the raw packets on a TCP port, for Yamcs and its like."""
    from gpb.broker.bridge import serve_bridge

    run_service("bridge", serve_bridge(address, craft, host, port))
