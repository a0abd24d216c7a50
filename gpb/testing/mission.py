"""A whole mission inside a test, with a clock that moves only when told."""

import asyncio
import secrets
import tempfile
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from gpb.commanding import new_command, send_command
from gpb.runtime.file_kinds import SCENARIO
from gpb.runtime.files import check_output
from gpb.runtime.login import broker_address
from gpb.runtime.network import LOOPBACK, host_and_port, reachable
from gpb.scenarios import scenario_for, write_scenario
from gpb.shadowing import check_packages
from gpb.testing.clock import check_clock, watch_clock
from gpb.testing.listener import Listener, matcher
from gpb.testing.past import Past, flown_once
from gpb.testing.services import OwnBroker, OwnGround
from gpb.testing.subscriber import Subscriber, check_event_loop
from protocol.errors import GpbError
from protocol.instrument import DAY_S, MAX_SAMPLE, SAMPLE_RATE_HZ
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import cancel, first_of
from protocol.messages import (
    STAGES,
    Anomaly,
    CommandResult,
    Estimate,
    Event,
    GroundStatus,
    Message,
    SpacecraftStatus,
    Spin,
    Stage,
)
from protocol.streams import count_packets
from protocol.topics import DEFAULT_CRAFT, Publication, Topics
from spacecraft_sim.clock import MissionClock, RunUntil
from spacecraft_sim.service import transmit
from spacecraft_sim.simulator import Simulator, samples_in
from spacecraft_sim.spacecraft import Spacecraft

M = TypeVar("M", bound=Message)
T = TypeVar("T")
Service: TypeAlias = Literal["broker", "ground"]

_START_TIMEOUT_S = 30  # also for any other wait on the services that involves no fit; generous, for a busy machine
_TIMEOUT_S_PER_DAY = 120  # every orbit is fitted, so the work grows with the advance
_END_S = MAX_SAMPLE / SAMPLE_RATE_HZ


class Mission:
    """A broker, spacecraft and ground station, for `async with`. The two services run on the test's event loop."""

    host: str
    port: int
    broker_url: str
    websocket_url: str | None = None  # only with a broker of its own
    http_url: str | None = None  # only with `http`
    archive_path: Path

    def __init__(
        self,
        *,
        scenario: str | Path | Mapping[str, Any] = "default",
        seed: int = 0,
        faults: Mapping[str, Any] | None = None,
        gyros: Sequence[int] | None = None,
        broker: str | None = None,
        ground: bool = True,
        start_hours: float = 0,
        flown_hours: float = 0,
        own_broker: str = "embedded",
        http: bool = False,
        host: str = LOOPBACK,
        port: int = 0,
        websocket_port: int = 0,
        http_port: int = 0,
    ) -> None:
        if not 0 <= 3600 * start_hours < _END_S:
            raise GpbError(f"start_hours must be from 0 to a century, and not {start_hours}")
        if not 0 <= 3600 * flown_hours < _END_S - 3600 * start_hours:
            raise GpbError(f"flown_hours must be from 0 to a century, and not {flown_hours}")
        if not ground and (flown_hours or http):
            raise GpbError(f"{'http' if http else 'flown_hours'} needs the mission's own ground station")
        # On a shared broker, a name of its own keeps this mission apart from every other.
        self.craft = f"test-{secrets.token_hex(6)}" if broker else DEFAULT_CRAFT
        simulator, start = Simulator(scenario_for(scenario, faults, gyros), seed, self.craft), samples_in(start_hours)
        self.run, self._named_broker, self._has_ground = simulator.run, broker, ground
        self._start_hours, self._flown_hours = start_hours, flown_hours
        self._listen_on, self._http_port = host, http_port if http else None
        self._clock = MissionClock(None, start, start, is_open_ended=True)
        name = None if isinstance(scenario, Mapping) else Path(scenario).name
        self._spacecraft = Spacecraft(simulator, self._clock, scenario_name=name)
        self._listener, self._wake, self._stack = Listener(), asyncio.Event(), AsyncExitStack()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._broker = None if broker else OwnBroker(own_broker, host, port, websocket_port)
        self._ground: OwnGround | None = None
        self._ground_stopped_s = 0.0

    async def __aenter__(self) -> Self:
        check_event_loop()
        check_clock()
        check_packages()
        async with AsyncExitStack() as stack:
            stack.enter_context(threadpool_limits(1))
            address = self._address = self._join_a_broker(stack)
            self.host, self.port, self.broker_url = address.host, address.port, str(address)
            self.archive_path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gpb-test-")), "gpb.sqlite")
            subscriber = self._subscriber = Subscriber(Topics(self.craft), self._simulator.gyros, self._listener)
            spacecraft = stack.enter_context(self._spacecraft)
            if self._flown_hours:
                await self._take_up_the_past()
            while not spacecraft.source.catch_up(self._clock.sample):  # so that no timeout counts it
                await asyncio.sleep(0)
            fly = transmit(spacecraft, address, until=lambda: False, wake=self._wake, around_publish=subscriber.pace)
            self._services = asyncio.ensure_future(first_of(subscriber.run(address), fly))
            stack.push_async_callback(cancel, self._services)
            self._clock_watch = asyncio.ensure_future(watch_clock())
            stack.push_async_callback(cancel, self._clock_watch)
            if self._has_ground:
                ground = OwnGround(address, self.craft, self.archive_path, subscriber, self._listen_on, self._http_port)
                stack.push_async_callback(ground.stop)
                ground.start()
                self._ground = ground
                self.http_url = self._url("http", ground.http_port) if ground.http_port else None
            awaited = f"the mission to start on {address}"
            await self._wait(SpacecraftStatus, lambda s: s.ground_stations or not self._ground, awaited)
            if self._flown_hours:
                await self._catch_up(fits=True, timeout_s=_timeout_s(3600 * self._flown_hours))
            self._stack, self._loop = stack.pop_all(), asyncio.get_running_loop()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._loop:
            self._check_loop()
        self._loop = None
        await self._stack.aclose()

    @property
    def time_s(self) -> float:
        return self._clock.time_s

    def topic(self, rest: str = "#") -> str:
        """Return the topic `rest` under this mission's `gpb/<craft>/`."""
        return Topics(self.craft).under(rest)

    async def advance(
        self, seconds: float = 0, *, hours: float = 0, fits: bool = True, timeout_s: float | None = None
    ) -> None:
        """Move the clock on exactly. Returns when every packet is stored and, with `fits`, in the published fits.

        If the clock stops inside an outage or between passes, it returns then, with those packets still to come.
        So it does while the ground station is held down.
        """
        self._check_link()
        clock = self._clock
        if not 0 <= (step_s := seconds + 3600 * hours) <= _END_S - self.time_s:
            raise GpbError(f"the clock only moves forward, for up to a century, and not by {step_s} s")
        if clock.paused:
            raise GpbError("the spacecraft is paused; send the command 'resume' first")
        timeout_s = _timeout_s(step_s) if timeout_s is None else timeout_s
        clock.obey(RunUntil(clock.end_sample + round(step_s * SAMPLE_RATE_HZ)))
        self._wake.set()

        def has_stopped(status: SpacecraftStatus) -> bool:  # a `pause` that was waiting brings the end forward
            return status.finished and status.mission_time_s == clock.end_sample / SAMPLE_RATE_HZ

        awaited = f"the mission to reach {clock.end_sample / SAMPLE_RATE_HZ:g} s"
        await self._wait(SpacecraftStatus, has_stopped, awaited, timeout_s)
        await self._catch_up(fits, timeout_s)

    async def command(self, name: str, /, at_s: float | None = None, **args: Any) -> CommandResult:
        """Send a command, and return once it is executed, or accepted if it has `at_s` or waits for a pass.

        A refusal raises `GpbError`.
        """
        self._check_link()
        order = new_command(self.craft, name, args, at_s=at_s)
        result = await self._await_or_fail(send_command(self._address, order))
        result = await self._wait(CommandResult, lambda r: (r.id, r.state) == (result.id, result.state), "the result")
        await self._drain_messages()
        return result

    async def stop(self, service: Service) -> None:
        """Kill "broker" or "ground", and hold it down until `start`. Returns when its going has been noticed."""
        if not (own := self._own(service)).is_up:
            return
        since = self._listener.mark()
        if isinstance(own, OwnBroker):
            own.stop()
            await self._await_or_fail(self._subscriber.connection_lost.wait())
        else:
            self._ground_stopped_s = self.time_s
            await own.kill()
            if self._has_link:
                await self._wait(GroundStatus, lambda s: s.last_will, "the ground station to go", since=since)

    async def start(self, service: Service, *, fits: bool = True, timeout_s: float | None = None) -> None:
        """Start a service that is held down. Returns when the mission has recovered, as `advance` does."""
        if not (own := self._own(service)).is_up:
            own.start()
            if self._has_link and self._ground and self._ground.is_starting:
                missed_s = self.time_s - self._ground_stopped_s
                await self._catch_up(fits, _timeout_s(missed_s) if timeout_s is None else timeout_s)
            elif self._has_link:
                await self._drain_messages()

    async def restart_broker(self) -> None:
        """Kill the broker and start it again. Returns when the mission's own services are back on it."""
        await self.stop("broker")
        await self.start("broker")

    async def restart_ground(self, *, fits: bool = True, timeout_s: float | None = None) -> None:
        """Kill the ground station and start it again on its archive. Returns as `advance` does."""
        await self.stop("ground")
        await self.start("ground", fits=fits, timeout_s=timeout_s)

    def wait_for(
        self,
        /,
        model: type[M],
        where: Callable[[M], object] | None = None,
        *,
        timeout_s: float = 10,
        fresh: bool = False,
        **fields: object,
    ) -> Coroutine[Any, Any, M]:
        """Await the newest message of this type so far that has these field values and satisfies `where`, or the next.

        With `fresh`, only messages that come after this call can match, however much later it is awaited.
        """
        self._check_loop()
        matches, awaited = matcher(model, where, fields, self._simulator.gyros)
        return self._wait(model, matches, awaited, timeout_s, self._listener.mark() if fresh else 0)

    def latest(self, /, model: type[M], **fields: object) -> M | None:
        """Return the last message of this type that has these field values, or None if none has come."""
        return self._listener.latest(model, matcher(model, None, fields, self._simulator.gyros)[0])

    def messages(self, /, model: type[M], **fields: object) -> list[M]:
        """Return those of this type with these field values, oldest first, from the last 100,000 of all types."""
        return list(filter(matcher(model, None, fields, self._simulator.gyros)[0], self._listener.messages(model)))

    def truth_hz(self, gyro: int, time_s: ArrayLike | None = None, stage: Stage = "coherent") -> Any:
        """Return the true value of what `stage` measures: a float now or at one time, and an array for several."""
        if stage not in STAGES:
            raise GpbError(f"no stage {stage!r}")
        times_s = np.asarray(self.time_s if time_s is None else time_s, float)
        if not np.all((times_s >= 0) & (times_s <= _END_S)):
            raise GpbError("time_s must be from 0 to a century")
        in_order_s, places = np.unique(times_s, return_inverse=True)  # the simulator is slow to go back in time
        true_hz = np.array([self._simulator.true_frequency_hz(gyro, stage, at_s) for at_s in in_order_s.tolist()])
        return true_hz[places].reshape(times_s.shape) if times_s.ndim else true_hz.item()

    def error_hz(self, estimate: Estimate | Spin) -> float:
        """Return the estimate or the spin less the truth at its own instant."""
        stage = estimate.stage if isinstance(estimate, Estimate) else "coherent"
        return estimate.frequency_hz - float(self.truth_hz(estimate.gyro or 0, estimate.time_s, stage))

    def save_scenario(self, path: str | Path, *, force: bool = False) -> None:
        """Write the scenario with the commands so far in it, which gives the same data from the same seed.

        Raises `GpbError` if `path` holds a file of another kind, unless `force` is true.
        """
        check_output(Path(path), SCENARIO, force=force, force_name="force=True")
        write_scenario(Path(path), self._simulator.scenario.settings(), self._simulator.seed)

    @property
    def _simulator(self) -> Simulator:
        return self._spacecraft.source.simulator

    def _check_loop(self) -> None:
        if not self._loop:
            raise GpbError("the mission is not running; use it inside `async with`")
        if asyncio.get_running_loop() is not self._loop:
            raise GpbError(
                "the mission runs on another event loop than this call. Give the test and the fixture the same"
                " loop_scope, or share a SyncMission"
            )

    @property
    def _has_link(self) -> bool:
        return not self._broker or self._broker.is_up

    def _check_link(self) -> None:
        self._check_loop()
        if not self._has_link:
            raise GpbError("the broker is held down, so the spacecraft cannot be reached; start it first")

    def _own(self, service: Service) -> OwnBroker | OwnGround:
        self._check_loop()
        if service not in get_args(Service):
            raise GpbError(f"no service {service!r}; choose broker or ground")
        if own := self._broker if service == "broker" else self._ground:
            return own
        if service == "broker":
            raise GpbError(f"the broker {self.broker_url} is not this mission's own, so it cannot stop or restart it")
        raise GpbError("this mission has no ground station of its own, since ground=False")

    def _url(self, scheme: str, port: int) -> str:
        return f"{scheme}://{host_and_port(reachable(self._listen_on), port)}"

    def _join_a_broker(self, stack: AsyncExitStack) -> BrokerAddress:
        if not self._broker:
            address = broker_address(self._named_broker or "")
            stack.push_async_callback(self._clear_retained, address)
            return address
        stack.callback(self._broker.stop)
        self._broker.start()
        self.websocket_url = self._url("ws", self._broker.websocket_port) + "/mqtt"
        return BrokerAddress.parse(self._url("mqtt", self._broker.port))

    async def _take_up_the_past(self) -> None:
        """Begin where a mission like this one has got to, with a copy of its archive and its results."""
        scenario, seed, hours = self._simulator.scenario.settings(), self._simulator.seed, self._flown_hours

        async def fly() -> Past:
            async with Mission(scenario=scenario, seed=seed, start_hours=self._start_hours) as flight:
                await flight.advance(hours=hours)
                status, timeout_s = await flight._next_status(), _timeout_s(3600 * hours)
                await flight._ground_catches_up(
                    status, lambda s: not s.surveys_due, "the surveys", timeout_s, fits=True
                )
                await flight.stop("ground")
                return Past(flight.archive_path, flight._listener.received((Estimate, Spin, Anomaly, Event)))

        past = await flown_once((repr(scenario), seed, self._start_hours, hours), fly)
        past.copy_archive(self.archive_path, self.craft)
        for message in past.results(self.craft):
            self._listener.hear(message)
        self._clock.obey(RunUntil(self._clock.end_sample + round(3600 * hours * SAMPLE_RATE_HZ)))
        self._spacecraft.start_again_at(self._clock.end_sample)

    async def _catch_up(self, fits: bool, timeout_s: float) -> None:
        """Wait until the link has carried all that it can, and the ground has said all that follows from it."""
        spacecraft, sender = self._spacecraft, self._spacecraft.sender
        has_passes = self._simulator.scenario.contact is not None
        awaited = f"{'the' if self._ground else 'your'} ground station to acknowledge every packet"
        if not self._ground and not spacecraft.has_ground:  # one that has only just connected gets a moment
            await self._wait(SpacecraftStatus, lambda _: True, awaited, timeout_s, self._listener.mark())
        status = await self._next_status()
        while not (self._ground or sender.is_at_rest or sender.in_outage):
            status = await self._wait(
                SpacecraftStatus, lambda _: sender.is_at_rest, awaited, timeout_s, self._listener.mark()
            )
        made = count_packets(sender.made)

        def has_caught_up(ground: GroundStatus) -> object:
            if has_passes:  # it is never `settled` while the recorder holds anything, if only an ephemeris
                return sender.is_at_rest and spacecraft.has_ground and ground.recorded == spacecraft.recorded
            if (ground.received or 0) >= made:
                return ground.settled or ground.failures or not fits or not made
            has_noticed = any(alarm.alarm == "stale_data" for alarm in ground.alarms) or ground.data_age_s is None
            return sender.in_outage and has_noticed

        awaited = f"the ground to store and {'fit' if fits else 'analyse'} {made - spacecraft.recorded} packets"
        await self._ground_catches_up(status, has_caught_up, awaited, timeout_s, fits=fits)

    async def _drain_messages(self) -> None:
        """Wait until all that the spacecraft and the ground have published so far is in `messages`."""
        await self._next_status()
        status = await self._next_status()  # the truth follows the first
        if self._clock.finished:  # or else an advance is under way, and does this at its end
            await self._ground_catches_up(status, lambda _: True, "the ground station", _START_TIMEOUT_S, fits=False)

    async def _next_status(self) -> SpacecraftStatus:
        self._spacecraft.report_at_once(truth=False)
        self._wake.set()
        return await self._wait(SpacecraftStatus, lambda s: s.online, "the spacecraft", since=self._listener.mark())

    async def _ground_catches_up(
        self,
        status: SpacecraftStatus,
        where: Callable[[GroundStatus], object],
        awaited: str,
        timeout_s: float,
        *,
        fits: bool,
    ) -> None:
        if self._ground and self._ground.is_up:
            try:
                async with asyncio.timeout(timeout_s):
                    ground = await self._await_or_fail(self._ground.catch_up(status, where, fits=fits))
            except TimeoutError:
                awaited = f"{awaited} at mission time {self.time_s:g} s"
                raise self._listener.timeout(GroundStatus, awaited, timeout_s) from None
            if fits and (failure := next(iter(ground.failures), None)):
                raise GpbError(f"{failure.stage} failed on gyroscope {failure.gyro}: {failure.cause}")

    async def _wait(
        self,
        model: type[M],
        where: Callable[[M], object],
        awaited: str,
        timeout_s: float = _START_TIMEOUT_S,
        since: int = 0,
    ) -> M:
        awaited = f"{awaited} at mission time {self.time_s:g} s"
        return await self._await_or_fail(self._listener.wait_for(model, where, awaited, timeout_s, since))

    async def _await_or_fail(self, job: Awaitable[T]) -> T:
        """Await a job, but raise the error of a service that fails meanwhile, in place of a timeout."""
        task = asyncio.ensure_future(job)
        services: list[asyncio.Future[Any]] = [self._clock_watch, self._services]
        services += [self._ground.task] if self._ground else []
        try:
            while not task.done():
                # A ground station that is being restarted is cancelled, which is no failure.
                services = [service for service in services if not service.cancelled()]
                await asyncio.wait([task, *services], return_when=asyncio.FIRST_COMPLETED)
                for service in services:
                    if service.done() and not service.cancelled():
                        service.result()
            return task.result()
        finally:
            await cancel(task)

    async def _clear_retained(self, address: BrokerAddress) -> None:
        async def session(connection: Connection) -> None:
            await connection.publish([Publication(topic, b"", retain=True, qos=1) for topic in self._listener.topics])

        with suppress(TimeoutError, GpbError):
            async with asyncio.timeout(3):
                await stay_connected(address, name="tidy", session=session, on_message=lambda _: None)


def _timeout_s(mission_s: float) -> float:
    return _TIMEOUT_S_PER_DAY * max(mission_s / DAY_S, 1)
